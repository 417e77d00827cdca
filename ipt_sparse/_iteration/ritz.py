"""Rayleigh-Ritz over the steps of the map: the safeguard for columns that converge slowly.

It is a block Davidson method whose preconditioner is the model and the diagonal. Its basis is
several times the block, so a sweep costs more than the map's, but the model need not be close.
"""

from functools import partial

import numpy as np

from .._algebra import orthonormalising
from .._operators.base import not_finite
from .._problem.problem import Problem
from .._types import TINY, HostArray, RowArray, double, epsilon
from .block import Block
from .model import Model
from .precision import TRUSTED_DRIFT, added_drift, least_residual, mixed_drift
from .series import series_for

# Up to this many bytes the basis is as long as is useful; beyond, as short as is workable.
_BASIS_BYTES = 1 << 24
_USEFUL_BLOCKS, _USEFUL_VECTORS, _WORKABLE_VECTORS = 6, 24, 8
# Columns that share a slow error take nearly the same step. What tells them apart is not worth a
# product while its squared size is under this.
_LEAST_DIFFERENCE = 0.04


class Ritz:
    """Improves the columns of a block that has just been measured."""

    name = "ritz"

    def __init__(self, problem: Problem, model: Model, block: Block) -> None:
        self._problem, self._model, self._block = problem, model, block
        op, count, dtype = problem.op, len(block), block.vectors.dtype
        self._capacity = self._choose_capacity(dtype.itemsize)
        self._basis = op.backend.empty(self._capacity, dtype=dtype)
        self._images = op.backend.empty(self._capacity, dtype=dtype)
        self._projected = np.zeros((self._capacity, self._capacity), double(dtype))
        self._size, self.stuck = 0, False
        self._series = series_for(problem, model, block)
        self._use_single = op.has_single and problem.options.method == "auto"
        # Images that are only ever combined collect rounding errors too.
        self._drift, self.least_residual = TRUSTED_DRIFT * problem.tol.rounding, 0.0
        self._expect_drift(block.residuals[block.contenders])
        self._basis_drift = np.zeros(self._capacity)
        self._basis_drift[:count] = block.drift
        self._basis[:count], self._images[:count] = block.vectors, block.images
        self._extend_projection(count)
        # The columns, the next best vectors, and the columns that moved last, in the basis.
        self._columns = np.eye(count, dtype=self._projected.dtype)
        self._spare = self._previous = self._columns[:0]
        self._measure(block.everyone)

    def _expect_drift(self, residuals: HostArray) -> None:
        """A column that moves on to another state starts again from a large residual."""
        drift = self._use_single * added_drift(residuals.max(initial=0))
        self._drift = max(self._drift, float(drift))
        self.least_residual = max(self.least_residual, float(least_residual(drift)))

    def _choose_capacity(self, itemsize: int) -> int:
        n, budget, count = self._problem.op.n, self._problem.settings.max_bytes, len(self._block)
        fitting = ((_BASIS_BYTES if budget is None else budget) / (n * itemsize) - 4 * count) // 2
        moving = int(np.count_nonzero(self._block.residuals > self._problem.goal))
        fewest = _WORKABLE_VECTORS if budget is None else _WORKABLE_VECTORS // 2
        workable = max(count + 2 * moving, 2 * count, fewest)
        useful = max(_USEFUL_BLOCKS * count, _USEFUL_VECTORS)
        return min(int(np.clip(fitting, workable, useful)), n + count)

    def sweep(self, columns: HostArray) -> None:
        """Add the steps that were last measured to the basis, and find its Ritz vectors."""
        op, block = self._problem.op, self._block
        assert block.steps is not None
        if self._size + len(columns) > self._capacity:
            self._restart(self._capacity - len(columns))
        first, self._previous = self._size, self._columns[columns]
        if self._series is not None:
            self._series.improve(block.steps[0], columns, block.frozen_for(columns))
        added = self._append(block.steps[0], columns)
        if not added:
            # The steps lie in the basis already, and so the residuals have to serve.
            values = op.backend.to_device(block.in_arithmetic(block.values)[:, None])
            added = self._append(block.images - values * block.duals, columns)
        new, self.stuck = np.arange(first, first + added), not added
        if self._use_single:
            self._expect_drift(block.residuals[columns[block.contenders[columns]]])
            self._basis_drift[new] = added_drift(np.zeros(1), self._problem.tol.couplings)
            self._images[first : first + added] = 0
            op.add_single(self._basis, new, self._images)
        else:
            self._basis_drift[new] = 0
            op.apply(self._basis, new, self._images)
        self._extend_projection(added)
        self._read()

    def _read(self) -> None:
        block, size = self._block, self._size
        self._columns = _padded(self._columns, size)
        spare = max(0, self._capacity // 3 - len(block))
        centre = float(block.values[0].real)
        matrix = self._projected[:size, :size] - centre * np.eye(size)
        # A converged column that is no longer wanted has to make way for a better one.
        locked = block.locked() & (block.contenders | (not self._problem.target.extremal))
        new = block.project(
            matrix, centre, self._columns, partial(self._rank, centre), locked, spare
        )
        self._columns[new.live], self._spare = new.weights, new.spare[:spare]
        block.set_columns(new.weights, self._basis[:size], self._images[:size], new.live)
        drift = mixed_drift(new.weights, self._basis_drift[:size])
        block.drift[new.live] = np.maximum(drift, self._drift)
        self._measure(new.live)

    def _measure(self, columns: HostArray) -> None:
        self._block.frozen = None  # Ritz vectors may move on to other states
        self._block.measure(self._model, columns)

    def _rank(self, centre: float, values: HostArray, weights: HostArray) -> HostArray:
        """Inside the spectrum a Ritz value proves nothing, so there the columns are followed."""
        target, backend, values = self._problem.target, self._problem.op.backend, values + centre
        if target.extremal:
            return target.ranking(values, weights)
        overlaps = (abs(weights @ self._columns.conj().T) ** 2).sum(axis=1)
        count = round(overlaps.sum()) if self._problem.op.hermitian else len(self._block)
        chosen, rest = np.split(np.argsort(-overlaps, kind="stable"), [count])
        if not self._problem.op.hermitian:
            (amplitudes,) = backend.gather(target.rows, self._basis[: self._size])
            chosen = chosen[target.ranking(values[chosen], abs(weights[chosen] @ amplitudes) ** 2)]
        gaps = abs(values[rest, None] - values[chosen]).min(axis=1)
        return np.hstack([chosen, rest[np.argsort(gaps, kind="stable")]])

    def _append(self, directions: RowArray, columns: HostArray) -> int:
        """Add these to the basis, orthonormal to it; return how many were independent.

        One product gives all the scalar products, and one more applies both the projection and
        the normalisation. That is Gram-Schmidt against the basis, and SVQB within the block.
        """
        backend, first, count = self._problem.op.backend, self._size, len(columns)
        for place, column in enumerate(columns.tolist(), first):
            self._basis[place] = directions[column]
        for _ in range(3):
            whole = self._basis[: first + count]
            products = backend.inner(whole, self._problem.op.duals(whole[first:]))
            scales = 1 / np.sqrt(np.maximum(np.diag(products[first:]).real, TINY))
            overlaps = products[:first] * scales
            gram = products[first:] * scales * scales[:, None] - overlaps.conj().T @ overlaps
            left = np.diag(gram).real
            units = np.where(left > 100 * epsilon(whole.dtype), left, np.inf) ** -0.5
            weights = orthonormalising(gram * units * units[:, None], _LEAST_DIFFERENCE) * units
            count = len(weights)
            mixing = np.hstack([-weights @ overlaps.T, weights * scales])
            backend.mix(mixing, whole, out=whole[first : first + count])
            # The basis passes on its own loss of orthogonality, times these coefficients.
            if not count or np.linalg.norm(mixing[:, :first], 2) < 1:
                break
        return count

    def _extend_projection(self, added: int) -> None:
        op, first, size = self._problem.op, self._size, self._size + added
        if added:
            with np.errstate(invalid="ignore"):
                columns = op.backend.inner(self._basis[:size], self._images[first:size])
            if not np.isfinite(columns).all():
                raise not_finite("the operator's product")
            self._projected[:size, first:size] = columns
            self._projected[first:size, :first] = (
                columns[:first].conj().T
                if op.hermitian or not first
                else op.backend.inner(self._basis[first:size], self._images[:first])
            )
        self._size = size

    def _restart(self, room: int) -> None:
        """Keep the best vectors and, as LOBPCG does, the moving columns of the sweep before."""
        backend, block, size = self._problem.op.backend, self._block, self._size
        kept = np.vstack([self._columns, self._spare, _padded(self._previous, size)])[:room]
        weights, count = np.linalg.qr(kept.T)[0].T, len(block)
        weights[:count], self._size = self._columns, len(weights)
        for array, columns in ((self._basis, block.vectors), (self._images, block.images)):
            backend.mix(weights[count:], array[:size], out=array[count : self._size])
            array[:count] = columns
        self._basis_drift[: self._size] = mixed_drift(weights, self._basis_drift[:size])
        projected = weights.conj() @ self._projected[:size, :size] @ weights.T
        self._projected[: self._size, : self._size] = projected
        self._columns = np.eye(count, self._size, dtype=weights.dtype)

    def close(self) -> None:
        del self._basis, self._images
        self._block.steps = None


def _padded(weights: HostArray, size: int) -> HostArray:
    return np.hstack([weights, np.zeros((len(weights), size - weights.shape[1]))])
