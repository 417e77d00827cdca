"""A model space with its block of columns."""

from dataclasses import dataclass

import numpy as np

from .._types import Long, Small, able_to_hold, epsilon
from . import rows as row_choice
from . import states as state_choice
from .block import Block, read_ritz_vectors
from .context import Context
from .model import Model
from .small import independent_shares

_BLOCKS_IN_USE = 9


@dataclass
class Outlook:
    """What a reading of the whole block shows.

    `widths` are how far the eigenvalues move from their levels in the model, and `steps` is one
    step of the map, of size `step_sizes`.
    """

    anchors: Small
    parts: Small
    widths: Small
    contenders: Small
    pending: Small
    steps: Long
    step_sizes: Small

    @property
    def far(self) -> bool:
        """Whether the first correction to a typical column is about as large as the column."""
        return bool(self.pending.any() and np.median(self.step_sizes[self.pending]) > 0.9)


class Workspace:
    """Keeps the columns matched to the model as either changes.

    Attributes
    ----------
    examined
        Which states of the model have been given a column.
    doubt
        Whether a limit on size kept out a state that could be wanted.
    """

    model: Model
    examined: Small

    def __init__(self, context: Context) -> None:
        self.context = context
        self.doubt = False
        empty = context.op.backend.empty(0, dtype=context.op.dtype)
        self.block = self._new_block(empty, empty, np.empty(0), worked=False)

    def _new_block(self, vectors: Long, images: Long, values: Small, worked: bool) -> Block:
        return Block.unread(vectors, images, values, len(self.context.target.rows), worked)

    def open(self, start: Long, extra_rows: Small, trust_start: bool) -> None:
        """Choose the model, and make columns of `start` and of the states that it leaves out."""
        context, op = self.context, self.context.op
        if start is not None and len(start):
            self._take_start(start)
        if len(self.block) and context.options.model_space is None:
            least, each = (0.05, 30) if op.free_entries else (0.3, 3)
            columns = np.arange(len(self.block))
            heavy = row_choice.heavy_rows(context, self.block.vectors, columns, columns[:0], least)
            extra_rows = np.hstack([extra_rows, heavy[: each * len(columns)]])
        rows, self.doubt = row_choice.first_rows(context)
        self.set_model(rows, extra_rows)
        distance = context.target.distance(self.model.levels)
        probe = context.options.verify and not op.hermitian
        if context.guarded and len(self.model.rows) < op.n and op.revise_diagonal(distance, probe):
            rows, self.doubt = row_choice.first_rows(context)
            self.set_model(rows, extra_rows)
        self._shrink_if_fragile(extra_rows)
        self.populate(vet=not trust_start)

    def _shrink_if_fragile(self, extra_rows: Small) -> None:
        """Far from a normal matrix, a larger block has a worse basis of eigenvectors."""
        context, op = self.context, self.context.op
        if op.hermitian or context.options.model_space is not None or len(self.model.rows) == op.n:
            return
        first, least = self.model, context.target.count + row_choice.guard_count(context)
        size = len(first.rows)
        while self.model.fragile and size > least:
            size = least + (size - least) // 2
            self.set_model(context.target.nearest_rows(op.backend, op.diagonal, size), extra_rows)
        if self.model.fragile:
            self.model = first

    def _take_start(self, start: Long) -> None:
        op = self.context.op
        self._require_memory(len(start), start.dtype)
        gram = op.backend.inner(start, start)
        precision = epsilon(op.dtype)
        least = min(1e4 * len(gram) * precision, 0.01)
        usable = np.flatnonzero(independent_shares(gram, precision) > least)
        if not len(usable):
            return
        vectors = start[op.backend.to_device(usable)]
        values = np.zeros(len(usable), float if op.hermitian else vectors.dtype)
        block = self._new_block(vectors, op.images_of(vectors), values, worked=True)
        block.rotate(op, np.arange(len(block)), gram[np.ix_(usable, usable)])
        self.block = block

    def _require_memory(self, columns: int, dtype: np.dtype) -> None:
        backend = self.context.op.backend
        blocks = _BLOCKS_IN_USE if self.context.options.max_bytes is None else 4
        backend.require_memory(
            blocks * columns * backend.n_local * dtype.itemsize,
            f"iterating on {columns} vectors of length {backend.n_local:,}",
            "ask for fewer pairs at a time, use single precision, or spread the rows with comm=",
        )

    def set_model(self, rows: Small, more: Small) -> None:
        if self.context.options.bare:
            self.model = Model.bare(self.context.op, rows)
        else:
            self._require_memory(self.context.target.count, self.context.op.dtype)
            self.context.op.backend.require_memory(
                64 * len(rows) ** 2, f"a model space of {len(rows):,} states", "lower model_space"
            )
            self.model = Model.exact(self.context.op, np.union1d(rows, more).astype(np.int64))

    def populate(self, vet: bool = False) -> None:
        """Give columns to the model's wanted states, unless worked columns resemble them."""
        context, backend = self.context, self.context.op.backend
        self.block = self.block.taken(backend, np.flatnonzero(self.block.worked))
        self.examined = np.zeros(len(self.model.rows), bool)
        (parts,) = backend.gather(self.model.rows, self.block.vectors)
        anchors = self.model.anchors(parts)
        suspect, theirs = np.zeros(len(anchors), bool), np.empty(0)
        if vet and len(anchors):
            block = self.block
            theirs = backend.residual_norms(block.vectors, block.images, block.values)
            own = abs(self.model.coordinates(parts)[np.arange(len(anchors)), anchors])
            vague = (own < 0.7) & (theirs > 0.01 * np.ptp(abs(self.model.levels)))
            suspect = (anchors < 0) | (vague & (not context.options.follow))
        self.examined[anchors[(anchors >= 0) & ~suspect]] = True
        labels = np.searchsorted(self.model.rows, context.target.rows)
        self.block.weights[:] = abs(parts[:, labels]) ** 2 * ~suspect[:, None]
        states = state_choice.first_states(context, self.model, self.block, self.examined)
        fresh = self._columns_for(states)
        if len(fresh) and suspect.any():
            # Start vectors that are unlike any model state, and worse than them, only mislead.
            ours = backend.residual_norms(fresh.vectors, fresh.images, fresh.values)
            self.block = self.block.taken(
                backend, np.flatnonzero(~suspect | (theirs <= ours.max()))
            )
        self._join(fresh)

    def _columns_for(self, states: Small) -> Block:
        op, model = self.context.op, self.model
        self.examined[states] = True
        levels, parts = model.levels[states], model.states[states]
        if op.dtype.kind != "c" and not levels.imag.any():
            levels, parts = levels.real, parts.real
        dtype = able_to_hold(op.dtype, parts)
        self._require_memory(len(self.block) + len(states), dtype)
        vectors = op.backend.spread(parts, model.rows, dtype)
        images = op.images_of_start(vectors, model.rows, parts) if len(states) else vectors
        if self.context.options.bare and len(states):
            levels = op.backend.dots(vectors, images)
            levels = levels.real if op.hermitian else levels
        elif dtype.kind == "c" and not op.hermitian:
            levels = levels.astype(complex)
        return self._new_block(vectors, images, levels, worked=False)

    def add_states(self, states: Small) -> None:
        self._join(self._columns_for(states))

    def _join(self, fresh: Block) -> None:
        op = self.context.op
        mixed = len(fresh) and self.block.worked.any()
        self.block = self.block.joined(op.backend, fresh)
        if mixed and not self.context.options.bare:
            self._make_independent()

    def _make_independent(self) -> None:
        """Drop columns that add little to those before them, and take Ritz vectors of the rest."""
        op, block = self.context.op, self.block
        if not op.hermitian and len(block) <= op.n:
            block.open_out(op)
        gram = op.backend.inner(block.vectors, block.vectors)
        kept = np.flatnonzero(independent_shares(gram, epsilon(op.dtype)) > 0.02)
        self.block = block.taken(op.backend, kept)
        self.block.rotate(op, np.arange(len(kept)), gram[np.ix_(kept, kept)])

    def replace_lost(self, lost: Small) -> None:
        self.block.worked[lost] = False
        self._refresh(np.flatnonzero(self.block.stale & self.block.worked))
        self.populate()

    def _refresh(self, columns: Small) -> None:
        self.context.op.apply(self.block.vectors, columns, self.block.images)
        self.block.stale[columns] = False

    def look(self) -> Outlook:
        context, block, model = self.context, self.block, self.model
        op = context.op
        self._refresh(np.flatnonzero(block.stale))
        context.scale = max(context.scale, float(abs(block.values).min()))
        floors = np.full(len(block), context.least_gap)
        steps = op.backend.empty(len(block), dtype=op.backend.history_dtype(block.vectors.dtype))
        reading, anchors, parts = read_ritz_vectors(
            op, model, block, context.target.rows, floors, steps
        )
        contenders = context.contenders(block)
        sizes = np.linalg.norm(abs(parts) @ abs(model.block).T, axis=1)
        sizes = np.maximum(np.maximum(sizes, abs(block.values)), block.residuals * ~block.worked)
        wanted = context.target.pick(block.values, block.weights)
        context.scale = max(context.scale, sizes[wanted].max(initial=0))
        context.scale = context.scale or float(abs(model.block).max())
        context.monitor.note_scale(context.scale)
        moved = np.where(anchors >= 0, abs(block.estimates - model.energies(parts)), 0)
        widths = np.maximum(reading.pull, moved)
        pending = contenders & (block.residuals > context.monitor.goal)
        step_sizes = np.sqrt(reading.dots[:, 0].real)
        return Outlook(anchors, parts, widths, contenders, pending, steps, step_sizes)

    def add_remainders(self, rows: Small, found: Small) -> None:
        """Replace the columns not `found` by what the others leave of the basis states `rows`."""
        op, backend = self.context.op, self.context.op.backend
        self.block = block = self.block.taken(backend, np.flatnonzero(found))
        vectors = backend.spread(np.eye(len(rows)), rows, block.vectors.dtype)
        vectors -= backend.mix(backend.gather(rows, block.vectors)[0].conj().T, block.vectors)
        fresh = self._new_block(vectors, op.images_of(vectors), np.zeros(len(rows)), worked=True)
        self.block = block.joined(backend, fresh)
        self._make_independent()
