"""Solving on the few rows of a sparse matrix that the wanted eigenvectors reach.

The rows are predicted by following couplings outwards, the problem on them is solved as any
other, and its residual in the whole space is computed. Rows where that is too large are added.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.cpu import sparse_residuals
from .._core.context import Context
from .._core.group import Group
from .._core.monitor import logger
from .._core.pairs import Failure, Pairs
from .._core.targets import Distance, Labels
from .._core.workspace import guard_count
from .._operators.base import Operator
from .._operators.stored import SparseMatrix, Stored, csr_entries
from .._types import HostArray
from .job import Job

_SMALLEST_BLOCK = 50_000
_FULL = 0.25
_ROUNDS = 6
_LEVELS = 150
# The share of the tolerance for the rows that are worked on; the rest is for those left out.
_INNER_SHARE = 0.8


def solve_group(context: Context, job: Job) -> Pairs:
    """Solve one job, on few rows for as long as that is enough."""
    op = context.op
    if (
        type(op) is SparseMatrix
        and not (context.options.bare or job.target.follow)
        and op.n * (job.target.count + 2) >= _SMALLEST_BLOCK
        and op.n > 50 * job.target.count
        and (context.options.model_space or 0) <= job.target.count + 100
    ):
        pairs, finished = _Local(op, context, job).solve()
        if pairs is not None:
            if finished:
                return pairs
            job = replace(job, start=pairs, trusted=True)
    start = None if job.start is None else op.backend.to_device(job.start.dense())
    return Group(context).solve(start, job.rows, job.trusted)


def pruned(op: Operator, pairs: Pairs, tol: float, rows: HostArray | None = None) -> Any:
    """The vectors as CSR rows, less the entries that are far too small to affect a residual.

    With `rows`, the vectors have an entry for each of those rows only.
    """
    held = slice(None) if rows is None else rows
    vectors, scale = pairs.vectors, abs(pairs.values).max(initial=0)
    force = abs(op.diagonal[held]) + scale + (op.radius[held] if isinstance(op, Stored) else 0)
    least = 1e-3 * tol / np.sqrt(op.n if rows is None else len(rows)) / np.maximum(force, 1e-300)
    owners, places = np.nonzero(abs(vectors) > np.minimum(least, 1e-14))
    values, owners, places = op.backend.to_host(vectors[owners, places], owners, places)
    starts = np.searchsorted(owners, np.arange(len(vectors) + 1))
    index = np.int32 if max(op.n, len(places)) < 2**31 else np.int64
    columns = (places if rows is None else rows[places]).astype(index)
    arrays = values, columns, starts.astype(index)
    return sp.csr_array(arrays, shape=(len(vectors), op.backend.n_local))


class _Local:
    def __init__(self, op: SparseMatrix, context: Context, job: Job) -> None:
        self._op, self._context, self._job = op, context, job
        self._amplitudes = np.zeros(op.n, np.float32)
        self._reached: list[HostArray] = []
        self._size = 0
        self._widest = 0.0 if op.hermitian else op.radius.max()  # bounds any entry of a column

    def solve(self) -> tuple[Pairs | None, bool]:
        """The best pairs so far, and whether there is no point in going on to all rows."""
        monitor, tol = self._context.monitor, self._context.tol
        sources, distance = self._sources()
        sizes = np.ones(len(sources))
        start, pairs, cutoff = self._job.start, None, tol.value / 200
        if start is not None:
            sources, sizes = self._with_start(start, sources)
        for _ in range(_ROUNDS):
            if not self._spread(sources, sizes, distance, cutoff):
                break
            rows = np.sort(np.hstack(self._reached))
            inner = self._solve_on(rows, start)
            start, pairs = self._in_whole_space(inner, rows)
            logger.debug("worked on %d of %d rows", len(rows), self._op.n)
            if inner.condition * tol.value > tol.accuracy:
                return pairs, False  # a row that the vectors hardly reach could move an eigenvalue
            short = np.flatnonzero(pairs.residuals > tol.value)
            if not len(short) or monitor.exhausted:
                return pairs, True
            if inner.failure is not None:
                return pairs, inner.failure is not Failure.STALLED
            distance = self._context.target.distance(pairs.values)
            sources, sizes = self._leaks(pairs.taken(self._op.backend, short), distance)
            cutoff /= 5
        return pairs, False

    def _sources(self) -> tuple[HostArray, Distance]:
        """The rows that may carry a wanted state, which all start with amplitude one."""
        context, op, target = self._context, self._op, self._context.target
        size = target.count + guard_count(context)
        rows = target.nearest_rows(op.backend, op.diagonal, size)
        wanted = rows[: target.count]
        context.tol.note(op.coupling(wanted), abs(op.diagonal[wanted]).max())
        return np.union1d(rows, self._job.rows), target.distance(op.diagonal[wanted])

    def _with_start(self, start: Pairs, sources: HostArray) -> tuple[HostArray, HostArray]:
        if sp.issparse(start.vectors):
            rows, sizes = start.vectors.indices, abs(start.vectors.data)
        else:
            rows, sizes = np.arange(self._op.n), abs(start.vectors).max(axis=0)
        force = abs(self._op.diagonal[rows]) + self._op.radius[rows] + self._context.tol.size
        telling = sizes * force > self._context.tol.value / 100
        return _strongest(
            np.hstack([sources, rows[telling]]), np.hstack([np.ones(len(sources)), sizes[telling]])
        )

    def _spread(self, rows: HostArray, sizes: HostArray, distance: Distance, cutoff: float) -> bool:
        """Follow couplings while they pass on more than `cutoff`; False if the rows fill up."""
        op, amplitudes = self._op, self._amplitudes
        for _ in range(_LEVELS):
            known = amplitudes[rows]
            self._reached.append(rows[known == 0])
            self._size += len(self._reached[-1])
            rising = sizes > 2 * known
            rows, sizes = rows[rising], sizes[rising]
            amplitudes[rows] = np.maximum(sizes, 1e-37)
            if self._size > _FULL * op.n:
                return False
            strong = sizes * (op.radius[rows] if op.hermitian else self._widest) > cutoff
            if not strong.any():
                return True
            rows, sizes = rows[strong], sizes[strong]
            if self._will_fill(rows, sizes, cutoff):
                return False
            owners, reached, values = csr_entries(op.adjoint(rows), rows)
            forces = abs(values) * sizes[owners]
            felt = np.flatnonzero((forces > cutoff) & (reached != rows[owners]))
            reached, owners = reached[felt], owners[felt]
            gaps = np.maximum(distance(op.diagonal[reached]), abs(values[felt]))
            rows, sizes = _strongest(reached, forces[felt] / gaps)
        return False

    def _will_fill(self, rows: HostArray, sizes: HostArray, cutoff: float) -> bool:
        """Many rows that are still far above the cutoff will reach the rest in a few levels."""
        op = self._op
        far_above = np.count_nonzero(sizes * op.radius[rows] > 1e5 * cutoff)
        return bool(far_above * op.prices.product / op.n > _FULL * op.n)

    def _solve_on(self, rows: HostArray, start: Pairs | None) -> Pairs:
        context, job = self._context, self._job
        target = context.target
        if isinstance(target, Labels):
            target = replace(target, rows=np.searchsorted(rows, target.rows))
        vectors = None
        if start is not None:
            vectors = start.vectors[:, rows]
            vectors = vectors.toarray() if sp.issparse(vectors) else np.ascontiguousarray(vectors)
        part = replace(context, op=self._op.restricted_to(rows), target=target)
        context.tol.share = _INNER_SHARE
        pairs = Group(part).solve(vectors, np.searchsorted(rows, job.rows), job.trusted)
        context.tol.share = 1.0
        return pairs

    def _in_whole_space(self, inner: Pairs, rows: HostArray) -> tuple[Pairs, Pairs]:
        """All the pairs, with their true residuals; and those of them that matter."""
        op, context = self._op, self._context
        vectors = pruned(op, inner, context.tol.value, rows)
        norms = op.backend.sparse_residual_norms(op.adjoint(rows), vectors, inner.values)
        op.tally.matvecs += len(inner)
        whole = Pairs(inner.values, vectors, norms, inner.failure, error=inner.error)
        # Guards at the rim of the rows only look converged; they count if they could be wanted.
        matters = norms <= context.tol.value
        target = context.target
        if isinstance(target, Labels):
            weights = abs(whole.amplitudes(op.backend, target.rows)) ** 2
            chosen = target.pick(inner.values, weights)
            matters[chosen[chosen >= 0]] = True
        elif len(inner):
            matters |= target.distance(inner.values)(inner.values) <= norms
        return whole, whole.taken(op.backend, np.flatnonzero(matters))

    def _leaks(self, pairs: Pairs, distance: Distance) -> tuple[HostArray, HostArray]:
        """The rows that hold all but a small part of the residuals, and their amplitudes."""
        residuals = sparse_residuals(self._op.adjoint(), pairs.vectors, pairs.values)
        forces, rows = abs(residuals.data), residuals.indices
        ranking = np.argsort(forces)
        allowed = (0.2 * self._context.tol.value) ** 2
        needed = ranking[np.searchsorted(np.cumsum(forces[ranking] ** 2), allowed) :]
        rows, forces = rows[needed], forces[needed]
        gaps = np.maximum(distance(self._op.diagonal[rows]), self._op.radius[rows] / 10)
        return _strongest(rows, np.minimum(1, forces / np.maximum(gaps, forces)))


def _strongest(rows: HostArray, sizes: HostArray) -> tuple[HostArray, HostArray]:
    """Each row once, with the largest of its sizes."""
    distinct, places = np.unique(rows, return_inverse=True)
    largest = np.zeros(len(distinct))
    np.maximum.at(largest, places, sizes)
    return distinct, largest
