"""Operators that are known only through their products."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._backends.arrays import Backend
from .._backends.blas import users_blas
from .._types import HostArray, RowArray, double, epsilon, is_single, single
from .base import Operator, Prices, not_finite, not_hermitian
from .products import Products

if TYPE_CHECKING:
    from .reordered import Reordered

# A prime, so that the strides of grids and tensor products seldom give two neighbours one colour.
_COLOURS = 37
_SYMMETRY_CHECKS = 5
_SPARE_BYTES = 1 << 22
# A wider block of long vectors saves no more time a column, and its copies take more memory.
_LONG, _WIDEST_OF_LONG = 100_000, 16
# Entries a row, for the price of a product. Operators that offer exact blocks are many-body
# Hamiltonians.
_ENTRIES_PER_ROW, _MANY_BODY_ENTRIES_PER_ROW = 30, 300


class Opaque(Operator):
    def __init__(
        self,
        backend: Backend,
        products: Products,
        hermitian: bool,
        diagonal: RowArray | None,
        columns: int,
    ) -> None:
        super().__init__(backend, products.dtype, hermitian)
        self.tally.matvecs = products.spent
        self._products = products
        self.has_single = products.single is not None and not is_single(self.dtype)
        if products.submatrix is None:
            # However small the operator, nothing says that the user's product is cheap.
            price = max(_ENTRIES_PER_ROW * self.n, Prices.overhead)
            self._price(price, row=price)
        else:
            self._price(_MANY_BODY_ENTRIES_PER_ROW * self.n)
        self._batch = max(columns + 4, _SPARE_BYTES // (self.n * self.dtype.itemsize))
        self._columns: list[tuple[HostArray, RowArray]] = []
        self._couplings: dict[int, float] = {}
        self._witness: tuple[RowArray, RowArray] | None = None
        self._checks_left = _SYMMETRY_CHECKS
        self._must_check_diagonal = diagonal is not None
        if diagonal is None:
            diagonal = products.diagonal()
        reach = 0.0
        if diagonal is None:
            diagonal, reach = self._probe()
        magnitude = max(backend.largest(abs(diagonal)), reach)
        if not np.isfinite(magnitude):
            raise not_finite("the operator's diagonal")
        self.unit = self._unit_for(magnitude)
        self.diagonal = self.partition = self._as_diagonal(diagonal)
        if self.unit != 1:
            self.diagonal = self.partition = self.diagonal / self.unit
            self._witness, self._checks_left = None, _SYMMETRY_CHECKS

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        is_long = self.n > _LONG and self.prices.row
        batches = (
            np.array_split(active, -(-len(active) // _WIDEST_OF_LONG)) if is_long else [active]
        )
        with users_blas():
            for batch in batches:
                self._products.multiply(block, batch, images)
        if self.unit != 1:
            for column in active.tolist():
                images[column] *= 1 / self.unit
        if self._checks_left:
            self._checks_left -= 1
            self._check_symmetry(block[int(active[0])], images[int(active[0])])

    def _add_single(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        moves = block[self.backend.index(active)].astype(single(self.dtype))
        with users_blas():
            products = self._products.multiply_single(moves)
        for column, move, product in zip(active.tolist(), moves, products, strict=True):
            images[column] += product if self.unit == 1 else product * (1 / self.unit)
            if move.dtype != block.dtype:  # a large diagonal would magnify what was rounded off
                images[column] += self.diagonal * (block[column] - move)

    def _check_symmetry(self, z: RowArray, image: RowArray) -> None:
        """Compare <x, Az> with <Ax, z>, for the first x that the operator was applied to."""
        if not self.hermitian:
            return
        if self._witness is None:
            self._witness = z.copy(), image.copy()
            return
        x, witnessed = self._witness
        with np.errstate(all="ignore"):
            sums = self.backend.dots(
                [x, witnessed, image, witnessed, z], [image, z, image, witnessed, z]
            )
            image_size, witness_size, size = np.sqrt(sums[2:].real)
            limit = (1e-3 if is_single(self.dtype) else 1e-6) * (abs(sums[0]) + image_size)
            limit += 30 * epsilon(self.dtype) * witness_size * size
            skew = abs(sums[0] - sums[1])
        if skew > limit > 0 and image_size > 0:
            raise not_hermitian(f"<x, Ay> and <Ax, y> differ by {skew * self.unit:.1e}")
        if not self._checks_left:
            self._witness = None

    def _probe(self) -> tuple[RowArray, float]:
        """Estimate the diagonal from coloured probes. Also returns the largest entry they met.

        A probe has random signs on the rows of one colour. On those rows its product is the
        diagonal, up to couplings within the colour.
        """
        backend, xp, colours = self.backend, self.backend.xp, min(_COLOURS, self.n)
        signs, colour_of = (
            xp.sign(backend.noise(0)).astype(self.dtype),
            backend.row_numbers() % colours,
        )
        diagonal, largest = xp.zeros_like(signs), 0.0
        for first in range(0, colours, self._batch):
            chosen = xp.arange(first, min(first + self._batch, colours))
            own = colour_of == chosen[:, None]
            images = self.images_of(own * signs)
            size = backend.largest(abs(images).max(axis=0))
            if not np.isfinite(size):
                raise not_finite("the operator's product")
            diagonal, largest = diagonal + (images * own).sum(axis=0) * signs, max(largest, size)
        return diagonal, largest

    def coupling_norm(self, rows: HostArray) -> float:
        return max(self._couplings.get(row, 0.0) for row in rows.tolist())

    def revise_diagonal(self, rows: HostArray) -> bool:
        """Errors within the couplings, or the spread of these levels, do no harm."""
        if not self._must_check_diagonal:
            return False
        self._must_check_diagonal = False
        (given,), true = self.backend.gather(rows, self.diagonal), self.submatrix(rows).diagonal()
        harmless = max(self.coupling_norm(rows), float(abs(given - given[0]).max()))
        if abs(given - true).max() <= harmless + 100 * epsilon(self.dtype) * abs(true).max():
            return False
        self._replace_diagonal()
        return True

    def _replace_diagonal(self) -> None:
        own = self._products.diagonal()
        better = self._probe()[0] if own is None else own / self.unit
        self.diagonal = self.partition = self._as_diagonal(better)

    def submatrix(self, rows: HostArray) -> HostArray:
        if self._products.submatrix is not None:
            return self._products.exact_block(rows) / self.unit
        block = np.empty((len(rows), len(rows)), double(self.dtype))
        missing = np.ones(len(rows), bool)
        for known, images in self._columns:
            used = np.isin(known, rows)
            places = np.searchsorted(rows, known[used])
            block[:, places] = self.backend.gather(rows, images)[0][used].T
            missing[places] = False
        places = np.flatnonzero(missing)
        for first in range(0, len(places), self._batch):
            chosen = places[first : first + self._batch]
            block[:, chosen] = self._read_columns(rows[chosen], rows).T
        return block

    def _read_columns(self, columns: HostArray, rows: HostArray) -> HostArray:
        backend = self.backend
        units = backend.spread(np.eye(len(columns)), columns, self.dtype)
        images = self.images_of(units)
        entries = backend.gather(rows, images)[0]
        own = entries[np.arange(len(columns)), np.searchsorted(rows, columns)]
        with np.errstate(invalid="ignore"):
            norms = backend.residual_norms(units, images, own)
        if not np.isfinite(norms).all():
            raise not_finite("the operator's product")
        self._couplings = self._couplings | dict(zip(columns.tolist(), norms.tolist(), strict=True))
        if sum(len(known) for known, _ in self._columns) + len(columns) <= 3 * self._batch:
            self._columns.append((columns, images))
        return entries

    def images_of_start(self, block: RowArray, rows: HostArray, values: HostArray) -> RowArray:
        """The columns that were read for the model space make the first sweep free."""
        kept = [known for known, _ in self._columns]
        if block.dtype != self.dtype or not kept or not np.isin(rows, np.hstack(kept)).all():
            return self.images_of(block)
        total: Any = None
        for known, images in self._columns:
            places = np.minimum(np.searchsorted(rows, known), len(rows) - 1)
            part = self.backend.mix(values[:, places] * (rows[places] == known), images)
            total = part if total is None else self.backend.xp.add(total, part, out=total)
            del part  # before the next is made
        return total

    def column(self, row: HostArray) -> RowArray:
        if self.prices.row:
            self.submatrix(row)  # so that the model space need not read it again
        return super().column(row)

    def reordered(self) -> "Reordered | None":
        """A stand-in for one group, if the operator suits. Its `restore_order` undoes the order."""
        from .reordered import Reordered

        return Reordered(self) if Reordered.suits(self) else None

    def release(self) -> None:
        self._columns = []
