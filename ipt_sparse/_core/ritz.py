"""Rayleigh-Ritz over the steps of the map: the safeguard for columns that stall.

It is a block Davidson method whose preconditioner is the model and the diagonal. A sweep costs
O(n k^2) rather than O(n k), but columns cannot merge and the model need not be close.
"""

import numpy as np

from .._operators.base import not_finite
from .._types import Long, Small, complex_like, double, epsilon
from .block import Block, read_ritz_vectors
from .context import SINGLE_ERROR, TRUSTED_DRIFT, Context
from .model import Model
from .monitor import Patience
from .small import eigenpairs, orthonormalising
from .targets import Span

# Up to this size the basis is as long as is useful; beyond it, as short as is workable.
_SPARE_BYTES = 1 << 24


class Ritz:
    """Improves all columns of a block of Ritz vectors, in place.

    Attributes
    ----------
    stalled
        Whether it gave up.
    """

    name = "ritz"

    def __init__(self, context: Context, model: Model, block: Block, floors: Small) -> None:
        self._context, self._model, self._block = context, model, block
        self._floors = np.full(len(block), np.median(floors))
        op, count = context.op, len(block)
        if not op.hermitian:
            block.widen(np.empty(0, complex_like(op.dtype)))
        dtype = block.vectors.dtype
        self._precision = epsilon(dtype)
        self._capacity = self._choose_capacity(count, dtype.itemsize)
        self._basis = op.backend.empty(self._capacity, dtype=dtype)
        self._images = op.backend.empty(self._capacity, dtype=dtype)
        self._steps = op.backend.empty(count, dtype=op.backend.history_dtype(dtype))
        self._projected = np.zeros((self._capacity, self._capacity), double(dtype))
        self._size = 0
        self._active = np.arange(count)
        # Only at the ends of the spectrum is Rayleigh-Ritz sure to get there in the end.
        window = max(40, context.monitor.maxiter // 20) if context.target.extremal else 20
        self._patience = Patience(1, 0.5, window)
        self._locked = np.zeros(count, bool)
        self._most_locked = 0
        self.stalled = False
        self._single = op.has_single and context.options.method == "auto"
        self._drift = 0.0
        self._stepped = False
        self._start()

    def _choose_capacity(self, count: int, itemsize: int) -> int:
        n, budget = self._context.op.n, self._context.options.max_bytes
        vectors = (_SPARE_BYTES if budget is None else budget) / (n * itemsize) - 4 * count
        contenders = int(np.count_nonzero(self._context.contenders(self._block)))
        least = max(count + 2 * contenders, 2 * count, 8 if budget is None else 4)
        return min(int(np.clip(vectors // 2, least, max(6 * count, 24))), n + count)

    def _start(self) -> None:
        op, block, count = self._context.op, self._block, len(self._block)
        block.open_out(op)
        self._basis[:count], self._images[:count] = block.vectors, block.images
        self._extend_projection(count)
        self._ranked = self._selected = np.eye(count, dtype=self._projected.dtype)
        self._previous = self._selected[:0]

    @property
    def finished(self) -> bool:
        return self.stalled or not len(self._active)

    def read(self) -> tuple[Small, Small]:
        context, block = self._context, self._block
        op, size, count = context.op, self._size, len(block)
        values, weights = eigenpairs(self._with_locked_apart(), op.hermitian)
        ranking = self._rank(values, weights)
        self._previous = self._selected[self._active]
        self._ranked = weights[ranking]
        self._selected = self._ranked[:count]
        block.stale[:] = block.worked[:] = True
        op.backend.mix(self._selected, self._basis[:size], out=block.vectors)
        op.backend.mix(self._selected, self._images[:size], out=block.images)
        block.values[:], block.stale[:] = values[ranking[:count]], False
        read_ritz_vectors(op, self._model, block, context.target.rows, self._floors, self._steps)
        self._retire(block)
        return context.progress(block)

    def _with_locked_apart(self) -> Small:
        """The projected matrix, less the couplings of vectors that have converged.

        Those couplings are within the tolerance. Left in, they would let a spurious Ritz value
        that passes by inside the spectrum spoil a finished vector.
        """
        context, size = self._context, self._size
        projected = self._projected[:size, :size]
        if context.target.extremal or not context.op.hermitian or not self._locked.any():
            return projected
        locked = self._selected[self._locked].T
        locked = np.pad(locked, ((0, size - len(locked)), (0, 0)))
        forces = projected @ locked
        forces -= locked * (locked.conj() * forces).sum(axis=0)
        coupling = (forces - locked @ (locked.conj().T @ forces) / 2) @ locked.conj().T
        return projected - coupling - coupling.conj().T

    def _rank(self, values: Small, weights: Small) -> Small:
        """Inside the spectrum a Ritz value proves nothing, so there the vectors are followed."""
        target = self._context.target
        if isinstance(target, Span) and target.extremal:
            return np.argsort(target.order.key(values), kind="stable")
        span = np.linalg.qr(self._selected.T)[0]
        overlaps = (abs(weights[:, : len(span)] @ span.conj()) ** 2).sum(axis=1)
        ranking = np.argsort(-overlaps, kind="stable")
        chosen, rest = ranking[: len(self._block)], ranking[len(self._block) :]
        gaps = abs(values[rest, None] - values[chosen]).min(axis=1)
        return np.hstack([chosen[np.argsort(values[chosen].real)], rest[np.argsort(gaps)]])

    def _retire(self, block: Block) -> None:
        context = self._context
        contenders = context.contenders(block)
        goal = context.monitor.goal
        if self._single and not self._drift:
            self._drift = SINGLE_ERROR * block.residuals[contenders].max(initial=0)
        if self._drift > TRUSTED_DRIFT * goal:
            goal = max(0.97 * goal, 0.1 * self._drift)
        self._locked = block.residuals <= goal
        self._active = np.flatnonzero(contenders & ~self._locked)
        if len(self._active):
            worst = np.exp(np.log(block.residuals[self._active]).mean(keepdims=True))
            if self._locked.sum() > self._most_locked:
                self._most_locked = self._locked.sum()
                self._patience.forgive()
            self.stalled = self._patience.stalled(np.zeros(1, int), worst, context.rounding)[0]

    def step(self) -> None:
        op, block, active = self._context.op, self._block, self._active
        if self._size + len(active) > self._capacity:
            self._restart()
        first, self._stepped = self._size, True
        added = self._append(self._steps, active)
        if not added:
            # The steps lie in the basis already; the residuals never do.
            values = op.backend.to_device(block.values[:, None], block.vectors.dtype)
            added = self._append(block.images - values * block.vectors, active)
        new = np.arange(first, first + added)
        if self._single:
            self._images[first : first + added] = 0
            op.add_single(self._basis, new, self._images)
        else:
            op.apply(self._basis, new, self._images)
        self._extend_projection(added)
        if not added:
            self.stalled = True

    def _append(self, directions: Long, columns: Small) -> int:
        for place, column in enumerate(columns.tolist(), self._size):
            self._basis[place] = directions[column]
        return self._orthonormalise(self._size, len(columns))

    def _orthonormalise(self, first: int, count: int) -> int:
        """Make the basis vectors from `first` on orthonormal; return how many are left.

        One product gives all the scalar products, and one more applies both the projection and
        the normalisation. That is repeated only if much cancelled.
        """
        backend = self._context.op.backend
        for _ in range(3):
            whole = self._basis[: first + count]
            products = backend.inner(whole, whole[first:])
            scales = 1 / np.sqrt(np.maximum(np.diag(products[first:]).real, 1e-300))
            overlaps = products[:first] * scales
            gram = products[first:] * scales * scales[:, None] - overlaps.conj().T @ overlaps
            weights = orthonormalising(gram, 100 * self._precision)
            count = len(weights)
            if not count:
                return 0
            mixing = np.hstack([-weights @ overlaps.T, weights * scales])
            backend.mix(mixing, whole, out=whole[first : first + count])
            if abs(weights).max() < 5:
                break
        return count

    def _extend_projection(self, added: int) -> None:
        op, first, size = self._context.op, self._size, self._size + added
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

    def _restart(self) -> None:
        """Keep the best Ritz vectors and, as LOBPCG does, the active ones of the sweep before."""
        backend, size = self._context.op.backend, self._size
        room = self._capacity - len(self._active)
        best = self._ranked[: max(len(self._selected), self._capacity // 3)]
        previous = np.pad(self._previous, ((0, 0), (0, size - self._previous.shape[1])))
        weights = np.linalg.qr(np.vstack([best, previous])[:room].T)[0].T
        kept = len(weights)
        for array in (self._basis, self._images):
            backend.mix(weights, array[:size], out=array[:kept])
        self._projected[:kept, :kept] = weights.conj() @ self._projected[:size, :size] @ weights.T
        self._selected = self._selected @ weights.conj().T
        self._size = kept

    def close(self) -> None:
        del self._basis, self._images, self._steps
        block, context = self._block, self._context
        # Images that were only ever updated collect rounding errors of their own.
        drift = max(self._drift, context.rounding)
        if self._stepped and drift > TRUSTED_DRIFT * context.monitor.goal:
            block.stale |= context.contenders(block)
