"""What the solver needs of an operator, whatever form the user gave it in."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backends.arrays import Backend
from .._types import HostArray, RowArray, epsilon, is_single

if TYPE_CHECKING:
    from .host import HostSparseMatrix
    from .stored import Stored


@dataclass(eq=False, repr=False)
class Tally:
    """Counts products. An operator shares it with those cut out of it."""

    matvecs: int = 0


# Prices are measured, and rough; a million is about a millisecond.
# The work of the map on one row of one column, and the time that Python takes for any sweep.
_MAP_WORK, _OVERHEAD = 20, 1e6
# The dense algebra on one row of one column, for each column of the block.
_ROTATION_WORK, _RITZ_WORK = 0.25, 1.2
# Couplings up to this many times the extent of the spectrum are taken at face value. That extent
# is measured over this many products, after as many to settle.
_NEAR_NORMAL, _POWER_STEPS = 10, 4
_SAMPLED_ROWS = 64
# A group of a near-diagonal matrix takes about this many sweeps, and as much Python as so many.
_USUAL_SWEEPS, _USUAL_OVERHEADS = 4, 2.3


@dataclass(frozen=True, eq=False, repr=False)
class Prices:
    """What work on an operator costs. The unit is one multiply-add of a sparse product.

    Attributes
    ----------
    n, length
        The size of the operator, and the rows of it that one process works on.
    product, row
        The price of one product, and of reading one row of a model block.
    dense
        That of diagonalising a block of m rows, over m^3.
    relaxation
        That of a pass of the series for the steps, for one column, if it can be summed.
    """

    n: int
    length: float
    product: float
    row: float = 0.0
    dense: float = 1.0
    relaxation: float = np.inf
    overhead = _OVERHEAD

    def sweep(self, products: float, columns: int, ritz: bool = False) -> float:
        """The price of so many products, with the work that goes with them in a block."""
        algebra = _MAP_WORK + (_RITZ_WORK if ritz else _ROTATION_WORK) * columns
        projection = self.dense * (4 * columns if ritz else columns) ** 3 / max(columns, 1)
        return products * (self.product + algebra * self.length + projection)

    def model(self, size: int) -> float:
        return self.row * size + self.dense * size**3

    def lapack(self, count: int) -> float:
        """That of `count` eigenpairs of the whole matrix: a reduction, and then their vectors."""
        return self.dense * self.n * (self.n**2 / 16 + 15 * self.n + count * (250 + self.n / 12))

    def usual_solve(self, count: int, width: int) -> float:
        """That of IPT on a matrix that suits it, in groups of at most `width`."""
        columns = min(count, width)
        group = _USUAL_SWEEPS * self.sweep(columns, columns) + _USUAL_OVERHEADS * self.overhead
        return group * count / columns

    def rows_within(self, budget: float) -> int:
        """The size of the largest model, neither reading nor diagonalising which costs more."""
        rows = (max(budget, 0) / self.dense) ** (1 / 3)
        return int(min(rows, max(budget, 0) / self.row) if self.row else rows)


class Asymmetric(ValueError):
    """An operator is not Hermitian, or not to the accuracy that was asked for."""


def not_hermitian(evidence: str) -> Asymmetric:
    return Asymmetric(
        f"the operator is not Hermitian ({evidence}); use eigs_near for a general operator, "
        "or pass (A + A^H) / 2 if the difference is only noise"
    )


def not_finite(where: str) -> ValueError:
    return ValueError(f"{where} holds NaN or infinity; every number must be finite")


def asymmetry_limit(dtype: Any) -> float:
    """The relative departure from symmetry that is put down to rounding."""
    return 1e-4 if is_single(dtype) else 1e-9


class Operator:
    """A square operator on the vectors of a backend.

    For Av = λBv, `Pencil` overrides the methods that mention B, which here is the identity.

    Attributes
    ----------
    diagonal
        The best knowledge of the diagonal. It decides where to look for the wanted states.
    partition
        The D of M = D + Delta. It differs from `diagonal` only if the user gave one.
    prices
        What a product and a model block cost.
    has_single
        Whether `add_single` works.
    n_whole
        The size of the user's operator, which exceeds `n` if this one was cut out of it.
    unit
        The user's eigenvalues are ours times `unit`, and the user's residuals at most ours times
        `residual_unit`.
    storable
        Whether the whole matrix may be asked for.
    result_dtype
        That of the user's operator. It may be complex where `dtype` has no need to be.
    """

    diagonal: RowArray
    partition: RowArray
    prices: Prices
    has_single = storable = False
    is_standard = True
    unit = 1.0
    group_width = 48

    def __init__(self, backend: Backend, dtype: np.dtype[Any], hermitian: bool) -> None:
        self.backend = backend
        self.n = self.n_whole = backend.n
        self.dtype = self.result_dtype = dtype
        self.hermitian = hermitian
        self.tally = Tally()

    @property
    def entries(self) -> "Stored | None":
        """What gives its Gershgorin discs and any rows at no product, if anything does."""
        return None

    @property
    def graph(self) -> "HostSparseMatrix | None":
        """What follows its couplings and cuts out rows, if anything does."""
        return None

    @property
    def suits_threaded_groups(self) -> bool:
        """Whether a group's work is so much small algebra that threads had better take one each."""
        return False

    def reordered(self) -> Any:
        """The same with its rows in the order in which products reach them, if that is of use.

        It has `restore_order(block)`.
        """
        return None

    def apply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        """Set `images[active]` to the products with `block[active]`."""
        self._apply_by_parts(self._multiply, block, active, images)

    def add_single(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        """Add the products to `images[active]`, in single precision. Needs `has_single`."""
        self._apply_by_parts(self._add_single, block, active, images, adds=True)

    def _apply_by_parts(
        self,
        product: Callable[[RowArray, HostArray, RowArray], None],
        block: RowArray,
        active: HostArray,
        images: RowArray,
        adds: bool = False,
    ) -> None:
        if not len(active):
            return
        if block.dtype.kind == self.dtype.kind:
            self.tally.matvecs += len(active)
            product(block, active, images)
            return
        # A real operator need not accept complex vectors.
        xp, count, chosen = self.backend.xp, len(active), self.backend.to_device(active)
        parts = xp.concatenate([block.real[chosen], block.imag[chosen]])
        products = xp.zeros(parts.shape, self.dtype)
        self._apply_by_parts(product, parts, np.arange(2 * count), products)
        images[chosen] = products[:count] + 1j * products[count:] + (images[chosen] if adds else 0)

    def images_of(self, block: RowArray) -> RowArray:
        images = self.backend.empty(len(block), dtype=block.dtype)
        self.apply(block, np.arange(len(block)), images)
        return images

    def images_of_start(self, block: RowArray, rows: HostArray, values: HostArray) -> RowArray:
        """The products with a `block` that is known to be `values` on `rows`, else zero."""
        return self.images_of(block)

    def duals(self, block: RowArray) -> RowArray:
        """B times a block, which may be the block itself."""
        return block

    def gram(self, block: RowArray) -> HostArray:
        return self.backend.inner(block, self.duals(block))

    def residual_norms(self, block: RowArray, images: RowArray, values: HostArray) -> HostArray:
        return self.backend.residual_norms(self.duals(block), images, values)

    def without_metric(self, block: RowArray) -> RowArray:
        """The inverse of B times a block."""
        return block

    def standard_images(self, block: RowArray) -> RowArray:
        return self.without_metric(self.images_of(block))

    def scaled(self, block: Any) -> Any:
        """The user's vectors in our basis, up to a factor."""
        return block

    def restored(self, block: Any) -> Any:
        """The user's vectors, from a block or from the rows of a CSR array."""
        return block

    def basis_norms(self, rows: HostArray) -> HostArray | float:
        """The B-norms of these basis states."""
        return 1.0

    def users_residuals(self, block: RowArray, values: HostArray, ours: HostArray) -> HostArray:
        """The norms in the user's basis, over `residual_unit`."""
        return ours

    def metric_block(self, rows: HostArray) -> HostArray | None:
        """B's `submatrix`; None for the identity."""
        return None

    @property
    def residual_unit(self) -> float:
        return self.unit

    def pattern(self) -> Any:
        """A matrix with entries where `shifted` has them. Both need the operator `storable`."""
        raise NotImplementedError

    def shifted(self, shift: complex, dtype: Any) -> Any:
        """A new A - shift B, to factorise."""
        raise NotImplementedError

    def column(self, row: HostArray) -> RowArray:
        """The column of the one basis state in `row`, as a block."""
        one = np.ones((1, 1))
        return self.images_of_start(self.backend.spread(one, row, self.dtype), row, one)

    def couplings_of(self, row: HostArray) -> RowArray:
        """`column` without its diagonal entry. Its norm is that state's spread in energy."""
        column = self.column(row)
        self.backend.assign(column, row, 0.0)
        return column

    def submatrix(self, rows: HostArray) -> HostArray:
        """The exact entries on the sorted `rows` and the same columns, in double precision."""
        raise NotImplementedError

    def coupling_norm(self, rows: HostArray) -> float:
        """The largest norm of the off-diagonal entries of these rows, as far as known for free.

        It is the 1-norm for a stored matrix, and the 2-norm for an opaque operator.
        """
        return 0.0

    def rough_size(self) -> float:
        """The largest entry of the product with a random vector. It costs that product."""
        image = self.images_of(self.backend.noise(0)[None].astype(self.dtype))
        return self.backend.largest(abs(image[0]))

    def least_size(self, tolerance: float) -> float:
        """The size of typical entries, if a `tolerance` is under their rounding; or else zero.

        An empty row has no scale of its own, but its level may tie with one of any other rows.
        """
        return self._typical_size if tolerance <= epsilon(self.dtype) * self.diagonal_reach else 0

    @cached_property
    def _typical_size(self) -> float:
        """Couplings tell it better than the diagonal, in which a wall may stand."""
        backend, couplings = self.backend, self._rough_couplings()
        (sample,) = backend.gather(np.arange(0, self.n, self.n // _SAMPLED_ROWS + 1), couplings)
        if sample.any():
            return float(np.median(sample[sample > 0]))
        sizes = backend.xp.where(self.diagonal != 0, abs(self.diagonal), np.inf)
        least = backend.gather(backend.smallest(sizes, 1), sizes)[0]
        return backend.largest(couplings) or float(least.sum()) or 1.0

    def _rough_couplings(self) -> RowArray:
        noise = self.backend.noise(0)[None].astype(self.dtype)
        return abs(self.images_of(noise)[0] - self.diagonal * noise[0])

    def effective(self, couplings: float) -> float:
        """Couplings, as far as they can move an eigenvalue.

        A mere scaling of the basis can make those of a general matrix dwarf its whole spectrum, as
        with positions and velocities in SI units.
        """
        if self.hermitian or couplings <= _NEAR_NORMAL * self.diagonal_reach:
            return couplings
        return min(
            couplings, _NEAR_NORMAL * max(self.diagonal_reach, self._spectral_reach) or np.inf
        )

    @cached_property
    def _centre(self) -> complex:
        return self.backend.gather(np.zeros(1, np.int64), self.diagonal)[0].item()  # type: ignore[no-any-return]

    @cached_property
    def diagonal_reach(self) -> float:
        return self.backend.largest(abs(self.diagonal))

    @cached_property
    def _spectral_reach(self) -> float:
        """By the power method. Its first steps show only the scaling."""
        vector, growths = self.backend.noise(0)[None].astype(self.dtype), []
        for _ in range(2 * _POWER_STEPS):
            vector = self.images_of(vector) - self._centre * vector
            growths.append(self.backend.largest(abs(vector[0])))
            if not 0 < growths[-1] < np.inf:
                return 0.0
            vector /= growths[-1]
        return float(np.exp(np.log(growths[_POWER_STEPS:]).mean()))

    def revise_diagonal(self, rows: HostArray) -> bool:
        """Check an untrusted diagonal against the block on `rows`; say if it had to change."""
        return False

    def _price(self, product: float, row: float = 0.0) -> None:
        # LAPACK's general solver is about ten times slower, and complex numbers cost three times.
        dense = (1 if self.hermitian else 10) * (3 if self.dtype.kind == "c" else 1)
        sharers = self.backend.processes
        self.prices = Prices(self.n, self.n / sharers, product / sharers, row / sharers, dense)

    def private_copy(self) -> "Operator":
        """One that shares the entries, but no work space, with those of other threads."""
        own = copy.copy(self)
        own.backend, own.tally = copy.copy(self.backend), Tally()
        own.release()
        return own

    def release(self) -> None:
        """Drop whatever was kept to make `images_of_start` cheap."""

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        raise NotImplementedError

    def _add_single(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        raise NotImplementedError

    def _as_diagonal(self, values: RowArray) -> RowArray:
        values = values.real if self.hermitian or self.dtype.kind != "c" else values
        return self.backend.xp.ascontiguousarray(
            values, dtype=np.complex128 if values.dtype.kind == "c" else np.float64
        )

    def _unit_for(self, magnitude: float) -> float:
        """A power of two that keeps squares of entries of this size from over- or underflowing."""
        exponent = int(np.frexp(magnitude)[1])
        safe = 24 if is_single(self.dtype) else 100
        # Scaling down no further than it has to leaves the most room for the smaller entries.
        return 2.0 ** (exponent - (safe if exponent > 0 else 1)) if abs(exponent) > safe else 1.0
