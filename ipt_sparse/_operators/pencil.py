"""The generalised problem Av = λBv, in a basis that is scaled to give B a unit diagonal.

The map is then the same as for Av = λv, with the residual Az - λBz.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import HostArray, RowArray, epsilon
from . import factors
from .base import Operator

# Factors that take fewer multiply-adds than this many products are cheaper than iterating with B.
_FACTORS_PAY = 3000
# An opaque B of up to this size is read whole, once it has had as many products as that takes.
_LARGEST_READ = 2000


class Pencil(Operator):
    """Its vectors are the user's times the square roots of B's diagonal. Products are A's."""

    is_standard = False

    def __init__(self, a: Operator, b: Operator) -> None:
        dtype = np.result_type(a.dtype, b.dtype)
        super().__init__(a.backend, dtype, hermitian=True)
        self.result_dtype = np.result_type(a.result_dtype, b.result_dtype)
        self._a, self._b, self.tally.matvecs = a, b, a.tally.matvecs
        self.storable = a.storable and b.storable
        # An estimated diagonal may be off, even in sign. Any positive scales keep the eigenvalues.
        sizes = abs(b.diagonal)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self._largest = float(sizes.max())
        self.unit = a.unit / (b.unit * self._largest)
        self._scales = np.sqrt(self._largest / sizes).astype(np.finfo(dtype).dtype)
        self._is_scaled = bool((self._scales != 1).any())
        self._read_diagonal()
        product, row = a.prices.product + 2 * b.prices.product, a.prices.row + b.prices.row
        self._price(product, row)
        self.prices = replace(self.prices, dense=2 * self.prices.dense)

    def __copy__(self) -> "Pencil":
        """Each thread needs its own work space in both operators."""
        twin = Pencil.__new__(Pencil)
        vars(twin).update(self.__getstate__(), _a=self._a.private_copy(), _b=self._b.private_copy())
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @property
    def residual_unit(self) -> float:
        return float(self.unit * (self._b.unit * self._largest) ** 0.5)

    def _read_diagonal(self) -> None:
        self.diagonal = self.partition = self._a.diagonal * self._scales.astype(float) ** 2

    def _congruent(self, op: Operator, block: RowArray) -> RowArray:
        images = op.images_of(block * self._scales if self._is_scaled else block)
        return np.multiply(images, self._scales, out=images) if self._is_scaled else images

    def _multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        index = self.backend.index(active)
        images[index] = self._congruent(self._a, block[index].astype(self.dtype, copy=False))

    def duals(self, block: RowArray) -> RowArray:
        duals = self._congruent(self._b, block)
        return duals if self._largest == 1 else np.multiply(duals, 1 / self._largest, out=duals)

    def submatrix(self, rows: HostArray) -> HostArray:
        before, block = self._a.tally.matvecs, self._block_of(self._a, rows)
        self.tally.matvecs += self._a.tally.matvecs - before
        return block

    def metric_block(self, rows: HostArray) -> HostArray:
        return self._block_of(self._b, rows) / self._largest

    def basis_norms(self, rows: HostArray) -> HostArray:
        """The B-norms of these basis states: one, unless B's diagonal had to be estimated."""
        if self._b.storable:
            return np.ones(len(rows))
        rows, places = np.unique(rows, return_inverse=True)
        return np.sqrt(self.metric_block(rows).diagonal().real)[places]

    def _block_of(self, op: Operator, rows: HostArray) -> HostArray:
        scales = self._scales[rows].astype(float)
        return op.submatrix(rows) * scales * scales[:, None]

    def column(self, row: HostArray) -> RowArray:
        """With the couplings that count at this row's own level."""
        unit = self.backend.spread(np.ones((1, 1)), row, self.dtype)
        return self.images_of(unit) - float(self.diagonal[row[0]]) * (self.duals(unit) - unit)

    def revise_diagonal(self, rows: HostArray) -> bool:
        before, revised = self._a.tally.matvecs, self._a.revise_diagonal(rows)
        self.tally.matvecs += self._a.tally.matvecs - before
        if revised:
            self._read_diagonal()
        return revised

    def release(self) -> None:
        self._a.release()
        self._b.release()

    def pattern(self) -> Any:
        a, b = self._a.pattern(), self._b.pattern()
        return abs(a.copy()) + abs(b.copy()) if sp.issparse(a) == sp.issparse(b) else _dense(a, b)

    def shifted(self, shift: complex, dtype: Any) -> Any:
        matrix = self._stored(self._a) - shift / self._largest * self._stored(self._b)
        return factors.shifted(matrix, 0, dtype)

    def _stored(self, op: Operator) -> Any:
        scaling = sp.diags_array(self._scales, format="csr")
        return scaling @ op.pattern() @ scaling

    def without_metric(self, block: RowArray) -> RowArray:
        if (self._b.storable or self._b.tally.matvecs > self.n) and self._factors is not None:
            return np.array([self._factors(vector) for vector in block]) * self._largest
        from scipy.sparse.linalg import LinearOperator, cg

        metric = LinearOperator(
            (self.n, self.n), lambda x: self.duals(x[None])[0], dtype=self.dtype
        )
        return np.array([cg(metric, vector, rtol=4 * epsilon(self.dtype))[0] for vector in block])

    @cached_property
    def _factors(self) -> factors.Solver | None:
        b = self._b
        if not b.storable:
            if self.n > _LARGEST_READ:
                return None
            matrix = self._block_of(b, np.arange(self.n)).astype(self.dtype)
            return factors.definite_solver(matrix, factors.estimate(matrix).work)
        work = factors.estimate(b.pattern()).work
        if work > _FACTORS_PAY * b.prices.product:
            return None
        return factors.definite_solver(factors.shifted(self._stored(b), 0, self.dtype), work)

    def scaled(self, block: Any) -> RowArray:
        return (block.toarray() if sp.issparse(block) else block) / self._scales

    def restored(self, block: Any) -> Any:
        scales = self._scales / float(self._b.unit * self._largest) ** 0.5
        return block @ sp.diags_array(scales) if sp.issparse(block) else block * scales

    def users_residuals(self, block: RowArray, values: HostArray, ours: HostArray) -> HostArray:
        if not (self._is_scaled and np.isfinite(ours).all()):
            return ours
        duals, images = self.duals(block) / self._scales, self.images_of(block) / self._scales
        return self.backend.residual_norms(duals, images, values)


def _dense(a: Any, b: Any) -> Any:
    return b if sp.issparse(a) else a
