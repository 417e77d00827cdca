"""A model space with its block of columns, and how the two are widened."""

from dataclasses import dataclass

import numpy as np

from .._core import rows as row_choice
from .._core import states as state_choice
from .._types import Long, Small, able_to_hold, epsilon
from .block import Block, read_ritz_vectors
from .context import Context
from .model import Model
from .small import among, independent_shares
from .targets import Labels

# A level that has no column is assumed to move at most this much further than any that has.
_REACH = 1.5
# Beyond this many more rows, a search for missed eigenvalues takes fewer products than they do.
_SEARCH_COST = 20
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
    """Attributes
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
        self._set_model(rows, extra_rows)
        if (
            context.guarded
            and len(self.model.rows) < op.n
            and op.revise_diagonal(
                context.target.distance(self.model.levels),
                context.options.verify and not op.hermitian,
            )
        ):
            rows, self.doubt = row_choice.first_rows(context)
            self._set_model(rows, extra_rows)
        self._shrink_if_fragile(extra_rows)
        self._populate(vet=not trust_start)

    def _shrink_if_fragile(self, extra_rows: Small) -> None:
        """Far from a normal matrix, a larger block has a worse basis of eigenvectors."""
        context, op = self.context, self.context.op
        if op.hermitian or context.options.model_space is not None or len(self.model.rows) == op.n:
            return
        first, least = self.model, context.target.count + row_choice.guard_count(context)
        size = len(first.rows)
        while self.model.fragile and size > least:
            size = least + (size - least) // 2
            self._set_model(context.target.nearest_rows(op.backend, op.diagonal, size), extra_rows)
        if self.model.fragile:
            self.model = first

    def _take_start(self, start: Long) -> None:
        op = self.context.op
        self._require_memory(len(start), start.dtype)
        gram = op.backend.inner(start, start)
        precision = epsilon(op.dtype)
        usable = np.flatnonzero(independent_shares(gram, precision) > 1e4 * len(gram) * precision)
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

    def _set_model(self, rows: Small, more: Small) -> None:
        if self.context.options.bare:
            self.model = Model.bare(self.context.op, rows)
        else:
            self._require_memory(self.context.target.count, self.context.op.dtype)
            self.context.op.backend.require_memory(
                64 * len(rows) ** 2, f"a model space of {len(rows):,} states", "lower model_space"
            )
            self.model = Model.exact(self.context.op, np.union1d(rows, more).astype(np.int64))

    def _populate(self, vet: bool = False) -> None:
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

    def _join(self, fresh: Block) -> None:
        op = self.context.op
        mixed = len(fresh) and self.block.worked.any()
        self.block = self.block.joined(op.backend, fresh)
        if mixed and not self.context.options.bare:
            self.make_independent()

    def make_independent(self) -> None:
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
        self.refresh(np.flatnonzero(self.block.stale & self.block.worked))
        self._populate()

    def refresh(self, columns: Small) -> None:
        self.context.op.apply(self.block.vectors, columns, self.block.images)
        self.block.stale[columns] = False

    def look(self) -> Outlook:
        context, block, model = self.context, self.block, self.model
        op = context.op
        self.refresh(np.flatnonzero(block.stale))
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

    def add_rows(self, rows: Small, insist: bool = False) -> bool:
        """Grow the model by as many of `rows` as fit; return whether any did."""
        context, op, present = self.context, self.context.op, self.model.rows
        room = row_choice.largest_model(context) - len(present)
        rows = rows[~among(rows, present)][: max(room, 0)]
        if not len(rows) or context.options.model_space is not None:
            return False
        if op.free_entries:
            # Each new model costs a sweep, so take a good stride.
            size = min(len(present) + room, len(present) * 3 // 2 + 16)
            near = context.target.nearest_rows(op.backend, op.diagonal, size)
            near = near[~np.isin(near, np.hstack([present, rows]))]
            rows = np.hstack([rows, near[: max(0, size - len(present) - len(rows))]])
        before = self.model
        self._set_model(present, rows)
        if not op.hermitian and self.model.fragile and not before.fragile and not insist:
            self.model = before
            return False
        self._populate()
        return True

    def add_coupled_rows(self, outlook: Outlook) -> bool:
        """Bring in the rows where coupling over gap is large for a column that must converge."""
        op = self.context.op
        least = 0.1 if op.free_entries else 0.25
        columns = np.flatnonzero(outlook.pending & (outlook.step_sizes > least))
        if not len(columns) or not self.context.guarded:
            return False
        rows = row_choice.heavy_rows(self.context, outlook.steps, columns, self.model.rows, least)
        return self.add_rows(rows if op.free_entries else rows[: len(self.model.rows) + 16])

    def add_reached_rows(self, outlook: Outlook, columns: Small) -> bool:
        """Double the model or more, with the rows where `columns` or their steps are largest."""
        context, present = self.context, self.model.rows
        count = len(present) + 24 if context.op.free_entries else len(present) // 2 + 12
        heavy = [
            row_choice.heavy_rows(context, block, np.flatnonzero(columns), present, 0.0)[:count]
            for block in (self.block.vectors, outlook.steps)
        ]
        return self.add_rows(np.array(list(dict.fromkeys(np.hstack(heavy).tolist())), np.int64))

    def add_guards(self, outlook: Outlook) -> bool:
        """Give a column to each state that could be wanted, in the model or not yet."""
        context, model, block = self.context, self.model, self.block
        target = context.target
        if not context.guarded:
            return False
        if isinstance(target, Labels):
            own = outlook.contenders & (outlook.anchors >= 0)
            widths = np.maximum(outlook.widths[own], context.least_gap)
            states = np.union1d(
                state_choice.rival_states(target, model, block, self.examined),
                state_choice.resonant_states(model, outlook.anchors[own], widths, self.examined),
            )
        else:
            reach = self._reach(outlook) - context.least_gap
            if self._add_rows_within(reach, settled=not outlook.pending.any()):
                return True
            states = state_choice.reachable_states(target, model, block, self.examined, reach)
        room = max(0, state_choice.most_columns(context) - len(block))
        self.doubt |= len(states) > room
        if not len(states) or not room:
            return False
        self._join(self._columns_for(states[: min(room, len(block) + 8)]))
        return True

    def _reach(self, outlook: Outlook) -> float:
        """How far a level that has no column might move.

        One in resonance moves by a coupling, rather than by its square over a gap.
        """
        context, op = self.context, self.context.op
        near = outlook.contenders if outlook.contenders.any() else ~outlook.contenders
        reach = _REACH * float(outlook.widths[near].max())
        coupling = op.unchecked_coupling(self.model.rows[abs(outlook.parts[near]).argmax(axis=1)])
        if coupling <= reach:
            return reach
        distances = context.target.distance(self.block.estimates)(op.diagonal)
        limit = 2 * context.target.count + _SEARCH_COST
        limit = limit if op.hermitian else state_choice.most_columns(context)
        if op.backend.count(distances < coupling) <= limit:
            return coupling
        self.doubt = True
        return reach

    def _add_rows_within(self, reach: float, settled: bool) -> bool:
        context, op = self.context, self.context.op
        distances = context.target.distance(self.block.estimates)(op.diagonal)
        limit = row_choice.largest_model(context)
        rows = op.backend.smallest(distances, limit + 1, reach)
        # A part of a plateau is of no more use than none of it.
        if len(rows) <= limit and self.add_rows(rows, insist=settled):
            return True
        self.doubt |= settled and not among(rows, self.model.rows).all()
        return False

    def add_remainders(self, rows: Small, found: Small) -> None:
        """Replace the columns not `found` by what the others leave of the basis states `rows`."""
        op, backend = self.context.op, self.context.op.backend
        self.block = block = self.block.taken(backend, np.flatnonzero(found))
        vectors = backend.spread(np.eye(len(rows)), rows, block.vectors.dtype)
        vectors -= backend.mix(backend.gather(rows, block.vectors)[0].conj().T, block.vectors)
        fresh = self._new_block(vectors, op.images_of(vectors), np.zeros(len(rows)), worked=True)
        self.block = block.joined(backend, fresh)
        self.make_independent()

    def falls_short(self, outlook: Outlook) -> bool:
        """Whether the model has more levels deep in the wanted range than there are values."""
        context, target = self.context, self.context.target
        if isinstance(target, Labels) or not context.guarded:
            return False
        distance = target.distance(self.block.values)
        depth = 2 * _REACH * outlook.widths.max() + 20 * context.monitor.tol
        levels = np.count_nonzero(distance(self.model.levels) < -depth)
        return bool(levels > np.count_nonzero(distance(self.block.values) < -depth / 10))

    def covers_model(self, outlook: Outlook) -> bool:
        """Whether the columns still hold most of each wanted state that they grew from."""
        target, model = self.context.target, self.model
        if isinstance(target, Labels) or not self.context.guarded or not self.context.op.hermitian:
            return True
        inside = target.distance(self.block.estimates)(model.levels) < -self.context.least_gap
        held = (abs(outlook.parts @ model.dual[:, inside]) ** 2).sum(axis=0)
        return bool((held > 0.5).all())
