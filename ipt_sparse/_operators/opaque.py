"""Operators that are known only through their products."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.arrays import Backend
from .._backends.blas import users_blas
from .._types import Long, Small, double, epsilon, is_single, single
from .base import Operator, not_finite, not_hermitian
from .products import Products

# A prime, so that the strides of grids and tensor products seldom give two neighbours one colour.
_COLOURS = 37
_SYMMETRY_CHECKS = 5
_SPARE_BYTES = 1 << 22
_LONG = 100_000
# Operators that offer exact blocks are many-body Hamiltonians, with hundreds of entries a row.
# Our own FCI operators know better, and say so in `_entries`.
_ENTRIES_A_ROW = 300


class Opaque(Operator):
    def __init__(
        self, backend: Backend, products: Products, hermitian: bool, diagonal: Long, columns: int
    ) -> None:
        super().__init__(backend, products.dtype, hermitian)
        self.tally.matvecs = products.spent
        self._products = products
        self.free_entries = products.submatrix is not None
        self.has_single = products.single is not None and not is_single(self.dtype)
        entries = getattr(products.op, "_entries", 0) or _ENTRIES_A_ROW * self.n
        self.cost = entries if self.free_entries else 0.0
        self._batch = max(columns + 4, _SPARE_BYTES // (self.n * self.dtype.itemsize))
        self._columns: list[tuple[Small, Long]] = []
        self._couplings: dict[int, float] = {}
        self._witness: tuple[Long, Long] | None = None
        self._checks_left = _SYMMETRY_CHECKS
        self._trusted = diagonal is None
        if diagonal is None:
            diagonal = products.diagonal()
        if diagonal is None:
            diagonal, self.radius = self._probe()
        magnitude = backend.largest(abs(diagonal) + (0 if self.radius is None else self.radius))
        if not np.isfinite(magnitude):
            raise not_finite("the operator's diagonal")
        self.unit = self._unit_for(magnitude)
        self.diagonal = self.partition = self._as_diagonal(diagonal)
        if self.unit != 1:
            self.diagonal = self.partition = self.diagonal / self.unit
            self.radius = None if self.radius is None else self.radius / self.unit
            self._witness, self._checks_left = None, _SYMMETRY_CHECKS

    def _multiply(self, block: Long, active: Small, images: Long) -> None:
        with users_blas():
            for batch in self._batches(active):
                self._products.multiply(block, batch, images)
        if self.unit != 1:
            for column in active.tolist():
                images[column] *= 1 / self.unit
        if self._checks_left:
            self._checks_left -= 1
            self._check_symmetry(block[int(active[0])], images[int(active[0])])

    def _batches(self, active: Small) -> list[Small]:
        """SciPy multiplies two long vectors faster one at a time than as a block."""
        apart = len(active) == 2 and self.n > _LONG and not self.free_entries
        return np.split(active, 2) if apart else [active]

    def _add_single(self, block: Long, active: Small, images: Long) -> None:
        moves = block[self.backend.to_device(active)].astype(single(self.dtype), copy=False)
        with users_blas():
            products = self._products.multiply_single(moves)
        for column, product in zip(active.tolist(), products, strict=True):
            images[column] += product if self.unit == 1 else product * (1 / self.unit)

    def _check_symmetry(self, z: Long, image: Long) -> None:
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

    def _signs(self) -> Long:
        return self.backend.xp.sign(self.backend.noise(0)).astype(self.dtype)

    def _probe(self) -> tuple[Long, Long]:
        """Estimate the diagonal, and the size of each row's couplings, from coloured probes.

        A probe has random signs on the rows of one colour. On those rows its product is the
        diagonal, up to couplings within the colour; elsewhere it samples the couplings.
        """
        xp, colours = self.backend.xp, min(_COLOURS, self.n)
        signs, colour_of = self._signs(), self.backend.row_numbers() % colours
        diagonal, radius = xp.zeros_like(signs), xp.zeros(len(signs))
        for first in range(0, colours, self._batch):
            chosen = xp.arange(first, min(first + self._batch, colours))
            own = colour_of == chosen[:, None]
            images = self.images_of(own * signs)
            with np.errstate(invalid="ignore"):
                diagonal += (images * own).sum(axis=0) * signs
                radius += (abs(images) * ~own).sum(axis=0)
        if not np.isfinite(self.backend.largest(radius)):
            raise not_finite("the operator's product")
        return diagonal, radius

    def unchecked_coupling(self, rows: Small) -> float:
        return max(self._couplings.get(row, 0.0) for row in rows.tolist())

    def revise_diagonal(self, distance: Callable[[Long], Long], probe: bool = False) -> bool:
        if not (probe and self.radius is None) and (self._trusted or not self._misleads(distance)):
            self._trusted = True
            return False
        self._trusted = True
        estimate, self.radius = self._probe()
        estimate = self._as_diagonal(estimate)
        plausible = abs(estimate - self.diagonal) <= self.radius / 4
        self.diagonal = self.partition = self.backend.xp.where(plausible, self.diagonal, estimate)
        return True

    def _misleads(self, distance: Callable[[Long], Long]) -> bool:
        """Whether the user's diagonal may keep a wanted state out of sight.

        One product with random signs gives every row's diagonal entry, blurred by its couplings.
        A row is suspect if that is off by far more than the couplings seen so far, and by enough
        to bring it near the wanted range. This also exposes strongly coupled far rows.
        """
        signs = self._signs()
        error = abs(self.images_of(signs[None])[0] * signs - self.diagonal)
        rounding = 100 * epsilon(self.dtype) * self.backend.largest(abs(self.diagonal))
        large = error > 6 * max(self._couplings.values(), default=0.0) + rounding
        if not self.backend.count(large):
            return False
        return self.backend.count(large & (distance(self.diagonal) < 4 * error)) > 0

    def block(self, rows: Small) -> Small:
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

    def _read_columns(self, columns: Small, rows: Small) -> Small:
        backend = self.backend
        images = self.images_of(backend.spread(np.eye(len(columns)), columns, self.dtype))
        entries = backend.gather(rows, images)[0]
        squares = backend.dots(images, images).real
        if not np.isfinite(squares).all():
            raise not_finite("the operator's product")
        own = entries[np.arange(len(columns)), np.searchsorted(rows, columns)]
        norms = np.sqrt(abs(squares - abs(own) ** 2))
        self._couplings = self._couplings | dict(zip(columns.tolist(), norms.tolist(), strict=True))
        if sum(len(known) for known, _ in self._columns) + len(columns) <= 3 * self._batch:
            self._columns.append((columns, images))
        return entries

    def images_of_start(self, block: Long, rows: Small, values: Small) -> Long:
        """The columns that were read for the model space make the first sweep free."""
        kept = [known for known, _ in self._columns]
        if block.dtype != self.dtype or not kept or not np.isin(rows, np.hstack(kept)).all():
            return self.images_of(block)
        total: Any = None
        for known, images in self._columns:
            places = np.minimum(np.searchsorted(rows, known), len(rows) - 1)
            part = self.backend.mix(values[:, places] * (rows[places] == known), images)
            total = part if total is None else self.backend.xp.add(total, part, out=total)
        return total

    def release(self) -> None:
        self._columns = []
