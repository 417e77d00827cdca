"""Solving one group on as few rows as will do: those that its eigenvectors reach, or its sectors.

In a stored matrix the rows are predicted by following couplings outwards. An opaque operator allows
no prediction, but its products show which rows they reach.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.cpu import sparse_residuals
from .._iteration.loop import converge
from .._iteration.policy import LARGEST_MODEL
from .._operators.base import Operator
from .._operators.host import HostSparseMatrix
from .._problem.labels import Labels
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._problem.record import Kept, logger
from .._types import TINY, HostArray
from .growth import Leaks, Round, grow
from .reach import Front, Reach, strongest
from .sectors import solve_by_sectors

# On a smaller block a sweep's time is all Python's, and fewer rows would save nothing.
_SMALLEST_BLOCK = 50_000
# Few eigenvectors reach fewer rows than this, and a chosen model space may add that many.
_ROWS_PER_STATE, _CHOSEN_ROWS = 50, 100
# Beyond this share of the rows, cutting out a smaller matrix no longer pays.
_FULL = 0.4
# Contributions to a residual under this share of the tolerance are left out at first: many of them
# add up. Each time that this proves too coarse, it is divided by the second number.
_CUTOFF, _REFINEMENT = 1 / 200, 5
# Rows are added until those that are left out hold this share of the tolerance.
_OUTER_SHARE = 0.2
# Pruning a vector may add this share of the tolerance to its residual, and move it this far.
_PRUNED_SHARE, _PRUNED_SIZE = 1e-3, 1e-14
# Each round adds the rows, or the eigenvectors, that the last one was short of. More rounds show
# that the prediction fails, or that a label is spread too widely to name any eigenvector.
_ROUNDS = 6
# After a round of leads that finds nothing, the model grows by this factor, from this many rows.
_MODEL_GROWTH, _FIRST_ROWS = 4, 32


def solve_group(problem: Problem) -> Pairs:
    """Solve, and go on while the pairs themselves show room for one that is more wanted."""
    op, target, pairs = problem.op, problem.target, _on_fewest_rows(problem)
    for _ in range(0 if problem.options.bare else _ROUNDS):
        if pairs.failure is not None or pairs.exhaustive or problem.record.exhausted:
            break
        if (leads := target.leads(op, pairs)) is None:
            break
        more = _on_fewest_rows(problem.starting_from(Pairs.joined(op.backend, [pairs, leads])))
        if more.failure is not None:
            break
        known, pairs = len(pairs), more
        if len(more) <= known:
            # The leads have drifted off to other states, which a wider model keeps apart.
            size = min(op.n, _MODEL_GROWTH * max(len(problem.rows), 2 * target.count, _FIRST_ROWS))
            if op.prices.row or size > LARGEST_MODEL or size == len(problem.rows):
                break
            problem = problem._replace(rows=target.nearest_rows(op.backend, op.diagonal, size))
    if problem.options.sparse_output and not sp.issparse(pairs.vectors):
        pairs.vectors = pruned(op, pairs, problem.tol.value)
    problem.kept.keep(pairs)
    return pairs


def _on_fewest_rows(problem: Problem) -> Pairs:
    op, target, graph = problem.op, problem.target, _graph(problem)
    large = op.n * (target.count + 2) >= _SMALLEST_BLOCK
    if graph is not None and large and op.n > _ROWS_PER_STATE * target.count:
        source = _StoredRows(graph, problem)
        ended = grow(source, _reach(graph, target.count), source.first_front(), problem.tol.value)
        if ended and not source.needs_all_rows:
            return source.pairs
        problem = problem.starting_from(source.pairs) if source.pairs else problem
    if problem.start:
        return converge(problem)
    if graph is not None and (pairs := solve_by_sectors(graph, problem)) is not None:
        return pairs
    # Keeping an order costs what it would save on one column. A watcher needs the true order.
    if large and target.count > 1 and not problem.settings.watch and (own := op.reordered()):
        problem.kept.keep(kept := Kept(partial(_in_true_order, own)))
        return _in_true_order(own, converge(problem._replace(op=own, kept=kept)))
    return converge(problem)


def _in_true_order(reordered: Any, pairs: Pairs) -> Pairs:
    reordered.restore_order(pairs.vectors)
    return pairs


def _graph(problem: Problem) -> HostSparseMatrix | None:
    """A model space that the user has chosen must fit in the few rows."""
    size, target = problem.options.model_space, problem.target
    fits = size is None or 0 < size <= min(target.count + _CHOSEN_ROWS, problem.op.n - 1)
    return problem.op.graph if fits and (len(target.rows) or not target.follow) else None


def rows_of_one_state(problem: Problem) -> int:
    """About how many rows the last wanted eigenvector reaches; all, if that is many."""
    op, target = problem.op, problem.target
    if (graph := _graph(problem)) is None:
        return op.n
    row = target.nearest_rows(op.backend, op.diagonal, target.count)[-1:]
    problem.note_scale_of(row)
    distance, reach = Labels(row, op.diagonal[row]).distance(row), _reach(graph, 1)
    front = Front(row, np.ones(1), distance, problem.tol.value * _CUTOFF)
    return reach.size if reach.spread(front) else op.n


def pruned(op: Operator, pairs: Pairs, tol: float, rows: HostArray | None = None) -> Any:
    """The vectors as CSR rows, less the entries that are far too small to affect a residual.

    With `rows`, the vectors have an entry for each of those rows only.
    """
    held = slice(None) if rows is None else rows
    vectors, scale = pairs.vectors, abs(pairs.values).max(initial=0)
    sizes = abs(op.diagonal[held]) + scale + (op.entries.radius[held] if op.entries else 0)
    least = _PRUNED_SHARE * tol / np.sqrt(op.n if rows is None else len(rows)) / (sizes + TINY)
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


class _StoredRows:
    """A source of rows for `grow`. `pairs` are the best so far."""

    def __init__(self, op: HostSparseMatrix, problem: Problem) -> None:
        self._op, self._problem, self._start = op, problem, problem.start
        self.pairs, self.needs_all_rows, self._rounds = problem.nothing(), False, 0

    def first_front(self) -> Front:
        """The rows that may carry a wanted state start with amplitude one."""
        problem, op, target, start = self._problem, self._op, self._problem.target, self._start
        rows = target.nearest_rows(op.backend, op.diagonal, target.count + problem.guards)
        problem.note_scale_of(rows[: target.count])
        distance, self._cutoff = target.distance(op.diagonal[rows]), problem.tol.value * _CUTOFF
        rows = np.concatenate([rows, problem.rows])
        sizes = np.ones(len(rows))
        if start:
            if sp.issparse(start.vectors):
                own, amplitudes = start.vectors.indices, abs(start.vectors.data)
            else:
                own, amplitudes = (
                    np.arange(op.n),
                    op.backend.envelope(start.vectors, np.arange(len(start))),
                )
            scales = abs(op.diagonal[own]) + op.radius[own] + problem.tol.size
            telling = amplitudes * scales > self._cutoff
            rows, sizes = np.hstack([rows, own[telling]]), np.hstack([sizes, amplitudes[telling]])
        return Front(*strongest(rows, sizes), distance, self._cutoff)

    def solve_on(self, rows: HostArray) -> Round:
        problem, op, start, tol = self._problem, self._op, self._start, self._problem.tol
        logger.debug("working on %d of %d rows", len(rows), op.n)
        if start:
            vectors = start.vectors[:, rows]
            vectors = vectors.toarray() if sp.issparse(vectors) else np.ascontiguousarray(vectors)
            start = replace(start, vectors=vectors)
        problem.kept.keep(kept := Kept(partial(self._in_whole_space, rows)))
        part = problem._replace(op=op.restricted_to(rows), target=problem.target.on_rows(rows))
        inner = converge(
            part._replace(start=start, rows=rows.searchsorted(problem.rows), kept=kept)
        )
        self._start = whole = self._in_whole_space(rows, inner)
        last = Round(
            problem.target, whole.values, whole.residuals, whole.weights(op, problem.target.rows)
        )
        # An extra Ritz vector with a truncation error counts only if it could be wanted.
        matters = tol.met(whole.residuals)
        matters[last.short(tol.value)] = True
        self.pairs, self._rounds = whole.where(op, matters), self._rounds + 1
        # A row that the vectors hardly reach could move an ill-conditioned eigenvalue.
        self.needs_all_rows = inner.condition * tol.value > tol.accuracy
        return last

    def _in_whole_space(self, rows: HostArray, inner: Pairs) -> Pairs:
        op, vectors = self._op, pruned(self._op, inner, self._problem.tol.value, rows)
        norms = op.backend.sparse_residual_norms(op.adjoint(rows), vectors, inner.values)
        op.tally.matvecs += len(inner)
        return Pairs(inner.values, vectors, norms, inner.failure, error=inner.error)

    def leaks(self, short: HostArray) -> Leaks | None:
        problem, op, failure = self._problem, self._op, self.pairs.failure
        if self.needs_all_rows or problem.record.exhausted:
            return None
        if failure is Failure.STALLED:
            # The policy has asked for the fallback if there can be one.
            self.needs_all_rows = problem.fallback.price(self.pairs.values) == np.inf
        else:
            self.needs_all_rows = (
                failure is Failure.INEXACT or not failure and self._rounds == _ROUNDS
            )
        if failure or self.needs_all_rows:
            return None
        assert self._start is not None
        pairs, self._cutoff = self._start.taken(op.backend, short), self._cutoff / _REFINEMENT
        adjoint = op.adjoint(np.unique(pairs.vectors.indices))
        residuals = sparse_residuals(adjoint, pairs.vectors, pairs.values)
        sizes = abs(residuals.data)
        ranking, allowed = sizes.argsort(), (_OUTER_SHARE * problem.tol.value) ** 2
        needed = ranking[np.searchsorted(np.cumsum(sizes[ranking] ** 2), allowed) :]
        rows = residuals.indices[needed]
        return Leaks(rows, op.diagonal[rows], sizes[needed], self._cutoff)
