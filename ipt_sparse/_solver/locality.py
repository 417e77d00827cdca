"""Solving on the few rows of a sparse operator that the wanted eigenvectors reach.

In a stored matrix the rows are predicted by following couplings outwards, the problem on them is
solved as any other, and its residual in the whole space is computed. Rows where that is too large
are added. An opaque operator allows no prediction, but its products show which rows they reach.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.cpu import sparse_residuals
from .._iteration.context import Context
from .._iteration.group import Group
from .._iteration.monitor import logger
from .._iteration.pairs import Failure, Pairs
from .._iteration.targets import Distance, Labels, Span
from .._iteration.workspace import guard_count
from .._operators.base import Operator
from .._operators.host import HostSparseMatrix
from .._operators.opaque import Opaque
from .._operators.reordered import Reordered
from .._operators.stored import Stored
from .._types import HostArray
from .job import Job
from .reach import Front, Reach, strongest
from .sectors import solve_by_sectors

# On a smaller block a sweep's time is all Python's, and fewer rows would save nothing.
_SMALLEST_BLOCK = 50_000
# Few eigenvectors reach fewer rows than this, and a chosen model space may add that many.
_ROWS_PER_STATE, _CHOSEN_ROWS = 50, 100
# Beyond this share of the rows, cutting out a smaller matrix no longer pays.
_FULL = 0.4
# Forces under this share of the tolerance are left out at first: many of them add up.
_CUTOFF = 1 / 200
# Each time that this proves too coarse, it is divided by this much.
_REFINEMENT = 5
# Pruning a vector may add this share of the tolerance to its residual, and move it this far.
_PRUNED_SHARE, _PRUNED_SIZE = 1e-3, 1e-14
# Each round adds the rows that the last one was short of. More show that the prediction fails.
_ROUNDS = 6
# The share of the tolerance for the rows that are worked on; the rest is for those left out.
_INNER_SHARE = 0.8


def may_localise(context: Context) -> bool:
    """A model space that the user has chosen must fit in the few rows."""
    size, target = context.options.model_space, context.target
    return not target.follow and (size is None or 0 < size <= target.count + _CHOSEN_ROWS)


def _is_large(context: Context) -> bool:
    return context.op.n * (context.target.count + 2) >= _SMALLEST_BLOCK


def _worth_reordering(op: Opaque, context: Context) -> bool:
    """Keeping the order costs what it would save on one column. A watcher needs the true order."""
    wide = context.target.count > 1 and _is_large(context)
    return wide and Reordered.suits(op) and context.settings.watch is None


def solve_group(context: Context, job: Job) -> Pairs:
    """Solve one job, on few rows for as long as that is enough."""
    op, target = context.op, job.target
    if isinstance(op, HostSparseMatrix) and may_localise(context):
        pairs, finished = None, False
        if _is_large(context) and op.n > _ROWS_PER_STATE * target.count:
            pairs, finished = _OnFewRows(op, context, job).solve()
        if pairs is not None:
            if finished:
                return pairs
            job = replace(job, start=pairs, keep_start=True)
        if job.start is None and isinstance(target, Span) and context.options.model_space is None:
            pairs = solve_by_sectors(op, context, target)
            if pairs is not None:
                return pairs
    start = None if job.start is None else op.backend.to_device(job.start.dense())
    if isinstance(op, Opaque) and start is None and _worth_reordering(op, context):
        reordered = Reordered(op)
        pairs = Group(replace(context, op=reordered)).solve(None, job.rows, job.keep_start)
        reordered.backend.restore_order(pairs.vectors)
        return pairs
    return Group(context).solve(start, job.rows, job.keep_start)


def rows_of_one_state(context: Context) -> int:
    """About how many rows the last wanted eigenvector reaches; all, if that is many."""
    op, target = context.op, context.target
    if not (isinstance(op, HostSparseMatrix) and may_localise(context)):
        return op.n
    row = target.nearest_rows(op.backend, op.diagonal, target.count)[-1:]
    level = op.diagonal[row]
    context.note_scale(op.coupling_norm(row), abs(level[0]))
    front = Front(row, np.ones(1), Labels(row, level).distance(level), context.tol.value * _CUTOFF)
    reach = _reach(op, 1)
    return reach.size if reach.spread(front) else op.n


def pruned(op: Operator, pairs: Pairs, tol: float, rows: HostArray | None = None) -> Any:
    """The vectors as CSR rows, less the entries that are far too small to affect a residual.

    With `rows`, the vectors have an entry for each of those rows only.
    """
    held = slice(None) if rows is None else rows
    vectors, scale = pairs.vectors, abs(pairs.values).max(initial=0)
    force = abs(op.diagonal[held]) + scale + (op.radius[held] if isinstance(op, Stored) else 0)
    least = (
        _PRUNED_SHARE
        * tol
        / np.sqrt(op.n if rows is None else len(rows))
        / np.maximum(force, 1e-300)
    )
    owners, places = np.nonzero(abs(vectors) > np.minimum(least, _PRUNED_SIZE))
    values, owners, places = op.backend.to_host(vectors[owners, places], owners, places)
    starts = np.searchsorted(owners, np.arange(len(vectors) + 1))
    index = np.int32 if max(op.n, len(places)) < 2**31 else np.int64
    columns = (places if rows is None else rows[places]).astype(index)
    arrays = values, columns, starts.astype(index)
    return sp.csr_array(arrays, shape=(len(vectors), op.backend.n_local))


def _reach(op: HostSparseMatrix, count: int) -> Reach:
    """A prediction may cost as much as one sweep of `count` columns over all rows."""
    return Reach(op, _FULL * op.n, op.prices.sweep(count + 1, count + 1) + op.prices.overhead)


class _OnFewRows:
    def __init__(self, op: HostSparseMatrix, context: Context, job: Job) -> None:
        self._op, self._context, self._job = op, context, job
        self._start, self._rounds, self._finished = job.start, 0, False
        self._pairs: Pairs | None = None

    def solve(self) -> tuple[Pairs | None, bool]:
        """The best pairs so far, and whether there is no point in going on to all rows."""
        sources, distance = self._sources()
        sizes = np.ones(len(sources))
        if self._start is not None:
            sources, sizes = self._with_start(self._start, sources)
        self._cutoff = self._context.tol.value * _CUTOFF
        front = Front(sources, sizes, distance, self._cutoff)
        _reach(self._op, self._context.target.count).grow(front, self._round)
        return self._pairs, self._finished

    def _round(self, rows: HostArray) -> Front | None:
        context, tol = self._context, self._context.tol
        inner = self._solve_on(rows, self._start)
        self._start, pairs = self._in_whole_space(inner, rows)
        self._pairs, self._rounds = pairs, self._rounds + 1
        logger.debug("worked on %d of %d rows", len(rows), self._op.n)
        if inner.condition * tol.value > tol.accuracy:
            return None  # a row that the vectors hardly reach could move an eigenvalue
        short = np.flatnonzero(pairs.residuals > tol.value)
        self._finished = not len(short) or context.monitor.exhausted
        if inner.failure is Failure.STALLED:
            # The policy has asked for a hand-over if there can be one.
            self._finished |= context.rival.price(inner.values) < np.inf
        else:
            self._finished |= inner.failure is not None
        if self._finished or inner.failure is not None or self._rounds == _ROUNDS:
            return None
        distance = context.target.distance(pairs.values)
        self._cutoff /= _REFINEMENT
        leaks = self._leaks(pairs.taken(self._op.backend, short), distance)
        return Front(*leaks, distance, self._cutoff)

    def _sources(self) -> tuple[HostArray, Distance]:
        """The rows that may carry a wanted state, which all start with amplitude one."""
        context, op, target = self._context, self._op, self._context.target
        size = target.count + guard_count(context)
        rows = target.nearest_rows(op.backend, op.diagonal, size)
        wanted = rows[: target.count]
        context.note_scale(op.coupling_norm(wanted), abs(op.diagonal[wanted]).max())
        return np.union1d(rows, self._job.rows), target.distance(op.diagonal[wanted])

    def _with_start(self, start: Pairs, sources: HostArray) -> tuple[HostArray, HostArray]:
        if sp.issparse(start.vectors):
            rows, sizes = start.vectors.indices, abs(start.vectors.data)
        else:
            rows, sizes = np.arange(self._op.n), abs(start.vectors).max(axis=0)
        force = abs(self._op.diagonal[rows]) + self._op.radius[rows] + self._context.tol.size
        telling = sizes * force > self._context.tol.value * _CUTOFF
        return strongest(
            np.hstack([sources, rows[telling]]), np.hstack([np.ones(len(sources)), sizes[telling]])
        )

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
        pairs = Group(part).solve(vectors, np.searchsorted(rows, job.rows), job.keep_start)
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
        adjoint = self._op.adjoint(np.unique(pairs.vectors.indices))
        residuals = sparse_residuals(adjoint, pairs.vectors, pairs.values)
        forces, rows = abs(residuals.data), residuals.indices
        ranking = np.argsort(forces)
        allowed = ((1 - _INNER_SHARE) * self._context.tol.value) ** 2
        needed = ranking[np.searchsorted(np.cumsum(forces[ranking] ** 2), allowed) :]
        rows, forces = rows[needed], forces[needed]
        # A row whose diagonal entry is in resonance is moved off it by its own couplings.
        gaps = np.maximum(distance(self._op.diagonal[rows]), self._op.radius[rows] / 10)
        return strongest(rows, np.minimum(1, forces / np.maximum(gaps, forces)))
