"""When a workspace needs more rows or more columns, and whether it has missed any."""

import numpy as np

from .._types import Small
from . import rows as row_choice
from . import states as state_choice
from .small import among
from .targets import Labels
from .workspace import Outlook, Workspace

# A level that has no column is assumed to move at most this much further than any that has.
_REACH = 1.5
# Beyond this many more rows, a search for missed eigenvalues takes fewer products than they do.
_SEARCH_COST = 20


class Growth:
    """Each `add_` method returns whether it changed the workspace."""

    def __init__(self, space: Workspace) -> None:
        self._space, self._context = space, space.context

    def _add_rows(self, rows: Small, insist: bool = False) -> bool:
        """Grow the model by as many of `rows` as fit; return whether any did."""
        context, op, present = self._context, self._context.op, self._space.model.rows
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
        before = self._space.model
        self._space.set_model(present, rows)
        if not op.hermitian and self._space.model.fragile and not before.fragile and not insist:
            self._space.model = before
            return False
        self._space.populate()
        return True

    def add_coupled_rows(self, outlook: Outlook) -> bool:
        """Bring in the rows where coupling over gap is large for a column that must converge."""
        op = self._context.op
        least = 0.1 if op.free_entries else 0.25
        columns = np.flatnonzero(outlook.pending & (outlook.step_sizes > least))
        if not len(columns) or not self._context.guarded:
            return False
        rows = row_choice.heavy_rows(
            self._context, outlook.steps, columns, self._space.model.rows, least
        )
        return self._add_rows(rows if op.free_entries else rows[: len(self._space.model.rows) + 16])

    def add_reached_rows(self, outlook: Outlook, columns: Small) -> bool:
        """Double the model or more, with the rows where `columns` or their steps are largest."""
        context, present = self._context, self._space.model.rows
        count = len(present) + 24 if context.op.free_entries else len(present) // 2 + 12
        heavy = [
            row_choice.heavy_rows(context, block, np.flatnonzero(columns), present, 0.0)[:count]
            for block in (self._space.block.vectors, outlook.steps)
        ]
        return self._add_rows(np.array(list(dict.fromkeys(np.hstack(heavy).tolist())), np.int64))

    def add_guards(self, outlook: Outlook) -> bool:
        """Give a column to each state that could be wanted, in the model or not yet."""
        context, model, block = self._context, self._space.model, self._space.block
        target = context.target
        if not context.guarded:
            return False
        if isinstance(target, Labels):
            own = outlook.contenders & (outlook.anchors >= 0)
            widths = np.maximum(outlook.widths[own], context.least_gap)
            states = np.union1d(
                state_choice.rival_states(target, model, block, self._space.examined),
                state_choice.resonant_states(
                    model, outlook.anchors[own], widths, self._space.examined
                ),
            )
        else:
            reach = self._reach(outlook) - context.least_gap
            if self._add_rows_within(reach, settled=not outlook.pending.any()):
                return True
            states = state_choice.reachable_states(
                target, model, block, self._space.examined, reach
            )
        room = max(0, state_choice.most_columns(context) - len(block))
        self._space.doubt |= len(states) > room
        if not len(states) or not room:
            return False
        self._space.add_states(states[: min(room, len(block) + 8)])
        return True

    def _reach(self, outlook: Outlook) -> float:
        """How far a level that has no column might move.

        One in resonance moves by a coupling, rather than by its square over a gap.
        """
        context, op = self._context, self._context.op
        near = outlook.contenders if outlook.contenders.any() else ~outlook.contenders
        reach = _REACH * float(outlook.widths[near].max())
        coupling = op.unchecked_coupling(
            self._space.model.rows[abs(outlook.parts[near]).argmax(axis=1)]
        )
        if coupling <= reach:
            return reach
        distances = context.target.distance(self._space.block.estimates)(op.diagonal)
        limit = 2 * context.target.count + _SEARCH_COST
        limit = limit if op.hermitian else state_choice.most_columns(context)
        if op.backend.count(distances < coupling) <= limit:
            return coupling
        self._space.doubt = True
        return reach

    def _add_rows_within(self, reach: float, settled: bool) -> bool:
        context, op = self._context, self._context.op
        distances = context.target.distance(self._space.block.estimates)(op.diagonal)
        limit = row_choice.largest_model(context)
        rows = op.backend.smallest(distances, limit + 1, reach)
        # A part of a plateau is of no more use than none of it.
        if len(rows) <= limit and self._add_rows(rows, insist=settled):
            return True
        self._space.doubt |= settled and not among(rows, self._space.model.rows).all()
        return False

    def falls_short(self, outlook: Outlook) -> bool:
        """Whether the model has more levels deep in the wanted range than there are values."""
        context, target = self._context, self._context.target
        if isinstance(target, Labels) or not context.guarded:
            return False
        distance = target.distance(self._space.block.values)
        depth = 2 * _REACH * outlook.widths.max() + 20 * context.monitor.tol
        levels = np.count_nonzero(distance(self._space.model.levels) < -depth)
        return bool(levels > np.count_nonzero(distance(self._space.block.values) < -depth / 10))

    def covers_model(self, outlook: Outlook) -> bool:
        """Whether the columns still hold most of each wanted state that they grew from."""
        target, model = self._context.target, self._space.model
        if (
            isinstance(target, Labels)
            or not self._context.guarded
            or not self._context.op.hermitian
        ):
            return True
        inside = (
            target.distance(self._space.block.estimates)(model.levels) < -self._context.least_gap
        )
        held = (abs(outlook.parts @ model.dual[:, inside]) ** 2).sum(axis=0)
        return bool((held > 0.5).all())
