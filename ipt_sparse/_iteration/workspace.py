"""The model space and the block of columns: choosing them, and keeping them matched."""

import numpy as np

from .._types import HostArray, RowArray, able_to_hold, among, complex_like, epsilon
from .block import Block
from .context import Context
from .model import Model
from .small import independent_factor, orthonormalising
from .targets import Labels, Span

_NO_ROWS = np.empty(0, np.int64)
# The blocks that a sweep holds at once: with its usual history, and with the shortest.
_BLOCKS_IN_USE, _FEWEST_BLOCKS = 9, 4
# Start vectors bring the rows on which they are this large into the model.
_HEAVY = 0.1
# A residual above this share of the couplings is one that a model state can be expected to beat.
_WORTH_KEEPING = 0.1
# A column is dropped if no more of it than this lies outside the span of those before it.
_LEAST_NOVELTY = 0.02
# Rows that are this many times the couplings away hardly slow the map.
_WEAKLY_COUPLED = 30
# LAPACK's eigenvalues are good to this many eps of the largest.
_LAPACK_ROUNDING = 32


def guard_count(context: Context) -> int:
    """The columns beyond those asked for. They keep the next levels from slowing the last ones.

    Inside the spectrum there are two sides, and a general matrix may need room for a conjugate.
    """
    target = context.target
    if context.options.bare or target.follow or isinstance(target, Labels):
        return 0
    return target.count // 8 + (not target.extremal) + (target.count > 1 or not context.variational)


class Workspace:
    """Whenever the model or the columns change, it leaves the block orthonormal and measured."""

    model: Model

    def __init__(self, context: Context) -> None:
        self._context, op, target = context, context.op, context.target
        self.columns = min(op.n, target.count + guard_count(context))
        complex_shift = isinstance(target, Span) and isinstance(target.order.sigma, complex)
        self._dtype = complex_like(op.dtype) if complex_shift else op.dtype
        self.block = Block(context, *op.backend.empty(2, 0, dtype=self._dtype))

    def take_start(self, start: RowArray) -> None:
        op, backend = self._context.op, self._context.op.backend
        if start.dtype.kind != self._dtype.kind and not self._context.target.follow:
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

    def worth_reading(self, size: int) -> int:
        """How many of the `size` most wanted rows can be expected to repay their place."""
        op, target, columns = self._context.op, self._context.target, self.columns
        if size == op.n or size <= columns:
            return size
        rows = target.nearest_rows(op.backend, op.diagonal, size)
        (levels,) = op.backend.gather(rows, op.diagonal)
        if op.prices.row:
            # A row that costs a product has to be as wanted as one of the columns' own.
            return columns + int(np.isin(levels[columns:], levels[:columns]).sum())
        reach = _WEAKLY_COUPLED * op.coupling_norm(rows[:columns]) or np.inf
        return columns + int((target.distance(levels)(levels[columns:]) < reach).sum())

    def choose_rows(self, size: int, required: HostArray = _NO_ROWS) -> HostArray:
        """The rows of a model space of about `size` states.

        They are those nearest the target on the diagonal, and before most of them, those on which
        the unconverged columns or their steps are largest.
        """
        context, op = self._context, self._context.op
        diagonal = op.partition if context.options.bare else op.diagonal
        nearest = context.target.nearest_rows(op.backend, diagonal, max(size, self.columns))
        if context.options.model_space is not None:
            return np.sort(nearest)
        # The columns to follow need not be anywhere near the end of the diagonal.
        rows = np.union1d(nearest[: 1 if context.target.follow else self.columns], required)
        if hasattr(self, "model"):
            rows = np.union1d(rows, self.model.rows)
            heavy = self._heavy_rows(2 * (size - len(rows)) // 3, rows, 0.0)
        else:
            heavy = self._heavy_rows(max(size // 2, len(self.block)), rows, _HEAVY)
        rows = np.union1d(rows, heavy)
        return np.union1d(rows, nearest[~among(nearest, rows)][: max(0, size - len(rows))])

    def _heavy_rows(self, count: int, known: HostArray, least: float) -> HostArray:
        block, backend = self.block, self._context.op.backend
        if not len(block):
            return _NO_ROWS
        columns = np.flatnonzero(block.residuals > self._context.goal)
        score = backend.envelope(block.vectors, columns)
        if hasattr(self, "model") and len(columns):
            score += backend.envelope(self._measure(columns), columns)
        backend.assign(score, known, 0.0)
        return backend.smallest(-score, count, below=-least)

    def set_model(self, rows: HostArray) -> bool:
        """Returns False if a model on all of `rows` would be fragile, and fewer had to do."""
        context, op = self._context, self._context.op
        self._require_memory(self.columns)
        if context.options.bare:
            self.model = Model.bare(op, rows)
            return True
        purpose = f"a model space of {len(rows):,} states"
        op.backend.require_memory(64 * len(rows) ** 2, purpose, "lower model_space")
        self.model = full = Model.exact(op, rows)
        size = len(rows)
        while self.model.fragile and size > self.columns and context.options.model_space is None:
            size = (size + self.columns) // 2
            self.model = Model.exact(
                op, np.sort(context.target.nearest_rows(op.backend, op.diagonal, size))
            )
        return self.model is full

    def populate(self, keep_start: bool = False) -> int:
        """Give a column to each wanted state of the model that the present ones do not stand for.

        Columns that are no better than such states are dropped first, unless `keep_start` is set.
        Returns the number of new ones.
        """
        context, op = self._context, self._context.op
        self.refresh(self.block.stale)
        states = self._wanted_states()
        self._note_scale(states)
        vectors, images = self._columns_to_keep(keep_start)
        if len(vectors):
            (parts,) = op.backend.gather(self.model.rows, op.duals(vectors))
            states = states[~self.model.represented(parts)[states]]
            states = states[: self.columns - len(vectors)] if context.target.follow else states
        fresh = self._columns_for(states)
        if len(vectors):
            joined = map(op.backend.xp.concatenate, zip((vectors, images), fresh, strict=True))
            fresh = self._independent(*joined)
        self.block = block = self._new_block(*fresh)
        if len(vectors) or not (op.hermitian or context.options.bare):
            block.rotate()
        limit = max(self.columns, len(vectors) * keep_start)
        if len(block) > limit and isinstance(context.target, Span):
            ranking = context.target.ranking(block.values, block.weights)
            # Real columns hold a conjugate pair of eigenvalues only together.
            best = np.flatnonzero(block.depths <= block.depths[ranking[:limit]].max())
            best = op.backend.to_device(ranking[:limit] if op.hermitian else best)
            self.block = self._new_block(block.vectors[best], block.images[best])
            self.block.rotate()
        self._first_reading(cold=not len(vectors))
        return len(states)

    def _wanted_states(self) -> HostArray:
        target, model = self._context.target, self.model
        weights = abs(model.dual_states[:, np.searchsorted(model.rows, target.rows)]) ** 2
        if isinstance(target, Labels):
            count = int(target.contenders(model.levels, model.levels, weights).sum())
            self.columns = max(self.columns, count)
        elif target.window is not None:
            count = len(target.pick(model.levels, weights)) + guard_count(self._context)
            self.columns = max(self.columns, count)
        return target.ranking(model.levels, weights)[: self.columns]

    def _note_scale(self, states: HostArray) -> None:
        context, model, block = self._context, self.model, self.block
        values, parts = model.levels[states], model.states[states]
        if context.target.follow and len(block):
            values, (parts,) = block.values, context.op.backend.gather(model.rows, block.vectors)
        wanted = slice(context.target.count)
        peaks = abs(parts[wanted]).argmax(axis=1)
        inside = abs(model.matrix[:, peaks])
        inside[peaks, np.arange(len(peaks))] = 0
        couplings = max(
            np.linalg.norm(inside, axis=0).max(), context.op.coupling_norm(model.rows[peaks])
        )
        context.note_scale(couplings, abs(values[wanted]).max())

    def _columns_to_keep(self, keep_start: bool) -> tuple[RowArray, RowArray]:
        context, block, backend = self._context, self.block, self._context.op.backend
        kept = np.ones(len(block), bool)
        if context.target.follow or not len(block):
            pass
        elif self.is_whole:
            kept[:] = False
        elif not (keep_start or context.variational):
            # Nothing else would rid the block of a poor column.
            residuals = block.residuals
            if not np.isfinite(residuals).all():
                self._measure(np.arange(len(block)))
            kept = residuals <= max(_WORTH_KEEPING * context.tol.couplings, context.goal)
        if not block.orthonormal and kept.any():
            gram = context.op.gram(block.vectors)
            kept &= independent_factor(gram, _LEAST_NOVELTY)[0]
        if kept.all():
            return block.vectors, block.images
        chosen = backend.to_device(np.flatnonzero(kept))
        return block.vectors[chosen], block.images[chosen]

    @property
    def is_whole(self) -> bool:
        return len(self.model.rows) == self._context.op.n and not self._context.options.bare

    @property
    def is_everything(self) -> bool:
        """Whether the model is the user's whole operator, and not just a part cut out of it."""
        return self.is_whole and self._context.op.n == self._context.op.n_whole

    def tells_apart(self, values: HostArray) -> bool:
        """Whether the levels of the whole, for all their rounding, show these to be the wanted."""
        target, op, levels = self._context.target, self._context.op, self.model.levels
        if not (self.is_everything and op.hermitian and isinstance(target, Span)):
            return False
        blur = _LAPACK_ROUNDING * epsilon(op.dtype) * abs(levels).max()
        keys = np.sort(target.order.key(values))[: target.count]
        return bool(np.count_nonzero(target.order.key(levels) < keys[-1] + blur) == len(keys))

    def _columns_for(self, states: HostArray) -> tuple[RowArray, RowArray]:
        op, model = self._context.op, self.model
        if not len(states):
            return self.block.vectors[:0], self.block.images[:0]
        parts = model.states[states]
        if not op.hermitian and not self._context.options.bare:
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
        backend = self._context.op.backend
        gram = self._context.op.gram(vectors)
        kept, factor = independent_factor(gram, _LEAST_NOVELTY)
        weights = np.linalg.solve(factor, np.eye(len(gram))[kept]).conj()
        return backend.mix(weights, vectors), backend.mix(weights, images)

    def _new_block(self, vectors: RowArray, images: RowArray) -> Block:
        block = Block(self._context, vectors, images)
        with np.errstate(invalid="ignore"):  # measuring reports a NaN
            values = self._context.op.backend.dots(vectors, images)
        block.values[:] = values.real if self._context.op.hermitian else values
        return block

    def _first_reading(self, cold: bool) -> None:
        context, block, model = self._context, self.block, self.model
        if not context.options.bare and not cold:
            (parts,) = context.op.backend.gather(model.rows, context.op.duals(block.vectors))
            block.floors = abs(block.values - model.energies(parts))
        self._measure(np.arange(len(block)))
        wanted = block.wanted
        couplings = block.residuals[wanted].max(initial=0) if cold else 0.0
        context.note_scale(couplings, abs(block.values[wanted]).max(initial=0))
        if not context.options.bare:
            unheld = abs(block.values - block.in_arithmetic(block.values))
            block.floors = np.maximum(np.maximum(block.floors, block.gross_corrections), unheld)

    def _measure(self, columns: HostArray) -> RowArray:
        """Read these columns, and return the block of their steps."""
        backend = self._context.op.backend
        steps = backend.empty(1, len(self.block), dtype=backend.history_dtype(self._dtype))
        self.block.measure(self.model, columns, steps, np.zeros(1, np.int64))
        return steps[0]

    def refresh(self, columns: HostArray) -> None:
        """Give the columns of this mask exact images, and read them again."""
        block, chosen = self.block, np.flatnonzero(columns)
        if len(chosen):
            self._context.op.apply(block.vectors, chosen, block.images)
            block.stale[chosen] = False
            self._measure(chosen)

    def columns_in_reach(self) -> int:
        """How many states would be wanted if their levels moved as far as the wanted ones have."""
        context, block, model = self._context, self.block, self.model
        if not guard_count(context):
            return 0
        shifts = abs(block.estimates - model.energies(block.parts))
        reach = np.maximum(shifts, block.gross_corrections)[block.contenders].max(initial=0)
        distance, op = context.target.distance(block.estimates), context.op
        outside = distance(op.diagonal)
        op.backend.assign(outside, model.rows, np.inf)
        reach -= context.tol.least_gap
        return int(np.count_nonzero(distance(model.levels) < reach)) + op.backend.count(
            outside < reach
        )

    def short_of_memory(self) -> bool:
        budget, n = self._context.settings.max_bytes, self._context.op.n
        usual = _BLOCKS_IN_USE * self.columns * n * self._dtype.itemsize
        return budget is not None and budget < usual

    def _require_memory(self, columns: int) -> None:
        backend = self._context.op.backend
        blocks = _BLOCKS_IN_USE if self._context.settings.max_bytes is None else _FEWEST_BLOCKS
        backend.require_memory(
            blocks * columns * backend.n_local * self._dtype.itemsize,
            f"iterating on {columns} vectors of length {backend.n_local:,}",
            "ask for fewer pairs at a time, use single precision, or spread the rows with comm=",
        )
