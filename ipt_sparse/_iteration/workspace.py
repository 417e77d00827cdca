"""The model space and the block of columns: choosing them, and keeping them matched."""

from functools import partial

import numpy as np

from .._algebra import independent_factor, orthonormalising
from .._problem.problem import Problem
from .._types import NO_ROWS, HostArray, RowArray, able_to_hold, among, complex_like, epsilon
from .block import Block
from .convergence import Convergence
from .model import Model
from .policy import Policy
from .projection import LEAST_NOVELTY
from .schur import GeneralBlock

# The blocks that a sweep holds at once: with its usual history, and with the shortest.
_BLOCKS_IN_USE, _FEWEST_BLOCKS = 9, 4
# Start vectors bring the rows on which they are this large into the model.
_HEAVY = 0.1
# A residual above this share of the couplings is one that a model state can be expected to beat.
_WORTH_KEEPING = 0.1
# Rows that are this many times the couplings away hardly slow the map.
_WEAKLY_COUPLED = 30
# Columns for states that might be wanted are worth having up to twice the number asked for, and
# this many more. Beyond that they are a plateau, of which a part is no use.
_SPARE_COLUMNS = 16


class Workspace:
    """Whenever the model or the columns change, it leaves the block orthonormal and measured."""

    model: Model
    judge: Convergence

    def __init__(self, problem: Problem) -> None:
        self._problem, op, target, options = problem, problem.op, problem.target, problem.options
        self.columns, self.keep_start = min(op.n, target.count + problem.guards), problem.keep_start
        complex_shift = isinstance(target.order.sigma, complex)
        self._dtype = complex_like(op.dtype) if complex_shift else op.dtype
        self._new_block = partial(Block if op.hermitian else GeneralBlock, problem)
        self.block = self._new_block(*op.backend.empty(2, 0, dtype=self._dtype))
        usual = _BLOCKS_IN_USE * self.columns * op.n * self._dtype.itemsize
        self.policy = Policy(
            op.prices,
            options.method,
            problem.variational,
            fixed_model=options.model_space is not None,
            crowded=problem.crowded,
            fallback=problem.fallback,
            short_of_memory=usual
            > (np.inf if (most := problem.settings.max_bytes) is None else most),
            spent_before=problem.record.spent,
            whole=not target.follow,
        )

    def open(self) -> None:
        """Make the first model and columns."""
        problem, op = self._problem, self._problem.op
        if problem.start:
            self._take_start(op.backend.to_device(problem.start.dense()))
        if self.keep_start:
            self.policy.prefer_ritz()
        size, nearest = problem.options.model_space, None
        if size is None:
            nearest = self._worth_reading(self._nearest(self.policy.first_model_size(self.columns)))
            size = len(nearest)
        rows = self.choose_rows(size, nearest)
        if not problem.options.bare and op.revise_diagonal(rows):
            rows = self.choose_rows(size)
        self.set_model(rows, self.keep_start)

    def _take_start(self, start: RowArray) -> None:
        op, backend = self._problem.op, self._problem.op.backend
        if start.dtype.kind != self._dtype.kind and not self._problem.target.follow:
            start = (
                backend.xp.concatenate([start.real, start.imag])
                if self._dtype.kind == "f"
                else start
            )
        self._dtype = able_to_hold(self._dtype, start)
        start = start.astype(self._dtype, copy=False)
        self._require_memory(len(start))
        for _ in range(2):  # the eigenvectors of a general matrix can be nearly parallel
            start = backend.mix(orthonormalising(op.gram(start), 1e3 * epsilon(op.dtype)), start)
        self.block = self._new_block(start, op.images_of(start))
        self.block.rotate()

    def _nearest(self, size: int) -> HostArray:
        problem, op = self._problem, self._problem.op
        diagonal = op.partition if problem.options.bare else op.diagonal
        return problem.target.nearest_rows(op.backend, diagonal, max(size, self.columns))

    def _worth_reading(self, rows: HostArray) -> HostArray:
        """Those of the most wanted rows that can be expected to repay their place."""
        op, target, columns = self._problem.op, self._problem.target, self.columns
        if len(rows) in (op.n, columns):
            return rows
        (levels,) = op.backend.gather(rows, op.diagonal)
        if op.prices.row:
            # A row that costs a product has to be as wanted as one of the columns' own.
            return rows[: columns + int(np.isin(levels[columns:], levels[:columns]).sum())]
        reach = _WEAKLY_COUPLED * op.coupling_norm(rows[:columns]) or np.inf
        return rows[: columns + np.count_nonzero(target.distance(levels)(levels[columns:]) < reach)]

    def choose_rows(self, size: int, nearest: HostArray | None = None) -> HostArray:
        """The rows of a model space of about `size` states.

        They are those `nearest` the target on the diagonal, and before most of them, those on which
        the unconverged columns or their steps are largest.
        """
        problem, nearest = self._problem, self._nearest(size) if nearest is None else nearest
        if problem.options.model_space is not None or not (len(self.block) or len(problem.rows)):
            return np.sort(nearest)
        # The columns to follow need not be anywhere near the end of the diagonal.
        first = nearest[: 1 if problem.target.follow else self.columns]
        rows = np.unique(np.hstack([first, problem.target.rows, problem.rows]))
        if hasattr(self, "model"):
            rows = np.union1d(rows, self.model.rows)
            heavy = self._heavy_rows(2 * (size - len(rows)) // 3, rows, 0.0)
        else:
            heavy = self._heavy_rows(max(size // 2, len(self.block)), rows, _HEAVY)
        rows = np.union1d(rows, heavy)
        return np.union1d(rows, nearest[~among(nearest, rows)][: max(0, size - len(rows))])

    def _heavy_rows(self, count: int, known: HostArray, least: float) -> HostArray:
        block, backend = self.block, self._problem.op.backend
        if not len(block):
            return NO_ROWS
        columns = np.flatnonzero(block.residuals > self._problem.goal)
        score = backend.envelope(block.vectors, columns)
        if hasattr(self, "model") and len(columns):
            block.measure(self.model, columns)
            score += backend.envelope(block.steps[0], columns)  # type: ignore[index]
        backend.assign(score, known, 0.0)
        return backend.smallest(-score, count, below=-least)

    def set_model(self, rows: HostArray, keep_start: bool = False) -> None:
        """If a model on all of `rows` would be fragile, fewer have to do."""
        problem, op, size = self._problem, self._problem.op, len(rows)
        self._require_memory(self.columns)
        self.policy.note_model(size)
        self.model = (Model.bare if problem.options.bare else Model.exact)(op, rows)
        automatic = not op.hermitian and problem.options.model_space is None
        while automatic and self.model.fragile and size > self.columns:
            size = (size + self.columns) // 2
            self.model = Model.exact(op, np.sort(self._nearest(size)))
            self.policy.keep_model()
        self.block.frozen = None
        self._begin(keep_start)

    def add_columns(self) -> bool:
        """For states that would be wanted if their levels moved as far as the wanted ones have."""
        problem, block, model, op = self._problem, self.block, self.model, self._problem.op
        if not problem.guards or problem.options.model_space is not None:
            return False
        shifts = abs(block.estimates - model.energies(block.parts))
        reach = np.maximum(shifts, block.gross_corrections)[block.contenders].max(initial=0)
        reach -= problem.tol.least_gap
        distance = problem.target.distance(block.estimates)
        outside = distance(op.diagonal) < reach
        op.backend.assign(outside, model.rows, False)
        size = int(np.count_nonzero(distance(model.levels) < reach)) + op.backend.count(outside)
        if not max(self.columns, len(block)) < size <= 2 * problem.target.count + _SPARE_COLUMNS:
            return False
        self.columns = size
        if len(rows := self.choose_rows(0)) > len(model.rows):
            self.set_model(rows, self.keep_start)
        else:
            self._begin(self.keep_start)
        return True

    def _begin(self, keep_start: bool) -> None:
        self.populate(keep_start)
        method = self._problem.options.method
        whole = self._is_whole and self._problem.op.n == self._problem.op.n_whole
        self.judge.note_sweep("dense" if whole else "model" if method == "auto" else method)

    def populate(self, keep_start: bool) -> int:
        """Give a column to each wanted state of the model that the present ones do not stand for.

        Columns that are no better than such states are dropped first, unless `keep_start` is set.
        Returns the number of new ones.
        """
        problem, op, target = self._problem, self._problem.op, self._problem.target
        self.refresh(self.block.stale)
        weights = abs(self.model.dual_states[:, self.model.places(target.rows)]) ** 2
        needed = target.columns_for(self.model.levels, weights, problem.guards)
        self.columns = max(self.columns, needed)
        states = target.ranking(self.model.levels, weights)[: self.columns]
        self._note_scale(states)
        vectors, images = self._columns_to_keep(keep_start)
        if len(vectors):
            (parts,) = op.backend.gather(self.model.rows, op.duals(vectors))
            states = states[~self.model.represented(parts)[states]]
            states = states[: self.columns - len(vectors)] if target.follow else states
        fresh = self._columns_for(states)
        if len(vectors):
            joined = map(op.backend.xp.concatenate, zip((vectors, images), fresh, strict=True))
            fresh = self._independent(*joined)
        self.block = block = self._new_block(*fresh)
        if len(vectors) or not (op.hermitian or problem.options.bare):
            block.rotate()
        else:
            block.frozen = np.zeros(len(self.model.levels), bool)
            block.frozen[states] = True
        limit = max(self.columns, len(vectors) * keep_start)
        if len(block) > limit and not len(target.rows):
            ranking = target.ranking(block.values, block.weights)
            # Real columns hold a conjugate pair of eigenvalues only together.
            best = np.flatnonzero(block.depths <= block.depths[ranking[:limit]].max())
            best = op.backend.to_device(ranking[:limit] if op.hermitian else best)
            self.block = self._new_block(block.vectors[best], block.images[best])
            self.block.rotate()
        self._first_reading(cold=not len(vectors))
        self.judge = Convergence(problem, self.block)
        self.policy.note_columns(len(self.block))
        return len(states)

    def _note_scale(self, states: HostArray) -> None:
        problem, model, block = self._problem, self.model, self.block
        states = states[: problem.target.count]
        values, parts = model.levels[states], model.states[states]
        if problem.target.follow and len(block):
            values, (parts,) = block.values, problem.op.backend.gather(model.rows, block.vectors)
        model.note_scale(problem, values, parts)

    def _columns_to_keep(self, keep_start: bool) -> tuple[RowArray, RowArray]:
        problem, block, backend = self._problem, self.block, self._problem.op.backend
        kept = np.ones(len(block), bool)
        if problem.target.follow or not len(block):
            pass
        elif self._is_whole:
            kept[:] = False
        elif not (keep_start or problem.variational):
            # Nothing else would rid the block of a poor column.
            residuals = block.residuals
            if not np.isfinite(residuals).all():
                block.measure(self.model, block.everyone)
            kept = residuals <= max(_WORTH_KEEPING * problem.tol.couplings, problem.goal)
        if not block.orthonormal and kept.any():
            gram = problem.op.gram(block.vectors)
            kept &= independent_factor(gram, LEAST_NOVELTY)[0]
        if kept.all():
            return block.vectors, block.images
        chosen = backend.to_device(np.flatnonzero(kept))
        return block.vectors[chosen], block.images[chosen]

    @property
    def _is_whole(self) -> bool:
        return len(self.model.rows) == self._problem.op.n and not self._problem.options.bare

    def _columns_for(self, states: HostArray) -> tuple[RowArray, RowArray]:
        op, model = self._problem.op, self.model
        if not len(states):
            return self.block.vectors[:0], self.block.images[:0]
        parts = model.states[states]
        if not op.hermitian and not self._problem.options.bare:
            if self._dtype.kind != "c":
                levels = model.levels[states]
                upper = (levels.imag > 0) | ((levels.imag < 0) & ~np.isin(levels.conj(), levels))
                parts = np.vstack([parts[upper | (levels.imag == 0)].real, parts[upper].imag])
            parts = np.linalg.qr(parts.T)[0].T
        self._require_memory(len(self.block) + len(parts))
        vectors = op.backend.spread(parts, model.rows, self._dtype)
        return vectors, op.images_of_start(vectors, model.rows, parts)

    def _independent(self, vectors: RowArray, images: RowArray) -> tuple[RowArray, RowArray]:
        """Orthonormal columns, less those that add little to the ones before them."""
        backend = self._problem.op.backend
        gram = self._problem.op.gram(vectors)
        kept, factor = independent_factor(gram, LEAST_NOVELTY)
        weights = np.linalg.solve(factor, np.eye(len(gram))[kept]).conj()
        return backend.mix(weights, vectors), backend.mix(weights, images)

    def _first_reading(self, cold: bool) -> None:
        problem, block, model = self._problem, self.block, self.model
        if not problem.options.bare and not cold:
            (parts,) = problem.op.backend.gather(model.rows, problem.op.duals(block.vectors))
            block.floors = abs(block.values - model.energies(parts))
        block.measure(self.model, block.everyone)
        wanted = block.wanted
        couplings = block.residuals[wanted].max(initial=0) if cold else 0.0
        problem.note_scale(couplings, abs(block.values[wanted]).max(initial=0))
        if not problem.options.bare:
            unheld = abs(block.values - block.in_arithmetic(block.values))
            block.floors = np.maximum(np.maximum(block.floors, block.gross_corrections), unheld)

    def refresh(self, columns: HostArray) -> None:
        """Give the columns of this mask exact images, and read them again."""
        block, chosen = self.block, columns.nonzero()[0]
        if len(chosen):
            self._problem.op.apply(block.vectors, chosen, block.images)
            block.drift[chosen] = 0
            block.measure(self.model, chosen)
            block.steps = None  # the others have none

    def _require_memory(self, columns: int) -> None:
        backend = self._problem.op.backend
        blocks = _BLOCKS_IN_USE if self._problem.settings.max_bytes is None else _FEWEST_BLOCKS
        backend.require_memory(
            blocks * columns * backend.n_local * self._dtype.itemsize,
            f"iterating on {columns} vectors of length {backend.n_local:,}",
            "ask for fewer pairs at a time, use single precision, or spread the rows with comm=",
        )
