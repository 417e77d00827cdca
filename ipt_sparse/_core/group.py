"""Solving for one group of columns: look, widen or iterate, and look again."""

import numpy as np

from .._types import Long, Small
from . import states as state_choice
from .context import Context
from .fixed_point import FixedPoint
from .growth import Growth
from .loop import iterate
from .pairs import Failure, Pairs
from .ritz import Ritz
from .targets import Labels, Span
from .workspace import Outlook, Workspace

_ROUNDS = 60
_COUPLING_ROUNDS = 4
_NO_ROWS = np.empty(0, np.int64)


class Group:
    """The answer to a stall is first a larger model, then Rayleigh-Ritz, then both."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._space = Workspace(context)
        self._growth = Growth(self._space)
        self._automatic = context.options.method == "auto"
        self._use_ritz = context.options.method == "ritz"
        self._coupling_rounds = _COUPLING_ROUNDS
        self._regrowths = 2 if context.op.stored else 1
        self._label_regrowths = 2
        self._label_searches = 6
        self._first_residual = 0.0
        self._near_misses = 0
        self._stalled = False

    def solve(
        self, start: Long = None, extra_rows: Small = _NO_ROWS, trust_start: bool = False
    ) -> Pairs:
        """Never raises: an exception is left with the monitor, and the work so far returned."""
        if trust_start and self._automatic:
            self._switch_to_ritz()
        try:
            self._space.open(start, extra_rows, trust_start)
            return self._converge()
        except (Exception, KeyboardInterrupt) as error:
            self._context.monitor.interruption = error
            return self._salvage()
        finally:
            self._context.op.release()

    def _converge(self) -> Pairs:
        space, monitor = self._space, self._context.monitor
        for _ in range(_ROUNDS):
            outlook = space.look()
            monitor.record(self._look_name(), *self._context.progress(space.block))
            if monitor.exhausted:
                return self._pairs(outlook, Failure.MAXITER if outlook.pending.any() else None)
            if self._widen(outlook):
                continue
            if not outlook.pending.any():
                return self._pairs(
                    outlook, Failure.MISSED if self._growth.falls_short(outlook) else None
                )
            if self._at_rounding(outlook):
                return self._pairs(outlook, Failure.ROUNDING)
            if self._stalled:
                if not self._escalate(outlook):
                    return self._pairs(outlook, Failure.STALLED)
                continue
            self._iterate(outlook)
        return self._pairs(space.look(), Failure.STALLED)

    def _look_name(self) -> str:
        context = self._context
        if len(self._space.model.rows) == context.op.n_whole and not context.options.bare:
            return "dense"
        return "model" if self._automatic else context.options.method

    def _widen(self, outlook: Outlook) -> bool:
        target = self._context.target
        if self._coupling_rounds and self._growth.add_coupled_rows(outlook):
            self._coupling_rounds -= 1
            return True
        # While the columns are far from any eigenvector, they say little of what else is near.
        premature = self._stalled or (isinstance(target, Span) and outlook.far)
        if not premature and self._growth.add_guards(outlook):
            return True
        if isinstance(target, Labels) and self._context.guarded and not outlook.pending.any():
            return self._widen_for_labels(target, outlook)
        return False

    def _widen_for_labels(self, target: Labels, outlook: Outlook) -> bool:
        """Go on while a label could weigh more in a vector that has not been found."""
        space, weights = self._space, self._space.block.weights
        held, unseen = target.held(weights), 1 - weights[outlook.contenders].sum(axis=0)
        if self._label_regrowths and (1 - weights.sum(axis=0) > held).any():
            self._label_regrowths -= 1
            if self._growth.add_reached_rows(outlook, outlook.contenders):
                return True
        open_rows = target.rows[(unseen > 0.5) & (held <= 0.5)]
        if not len(open_rows) or not self._label_searches:
            return False
        self._label_searches -= 1
        if self._automatic:
            self._switch_to_ritz()
        space.add_remainders(open_rows, outlook.contenders)
        return True

    def _at_rounding(self, outlook: Outlook) -> bool:
        if self._space.block.residuals[outlook.pending].max() > self._context.rounding:
            return False
        self._near_misses += 1
        return self._stalled or self._near_misses > 4

    def _escalate(self, outlook: Outlook) -> bool:
        """Change something after a stall; return False if nothing is left to change."""
        self._stalled = False
        # If even Rayleigh-Ritz has gained next to nothing, the operator is far from diagonal.
        gained = self._space.block.residuals[outlook.pending].min() < self._first_residual / 20
        if self._regrowths and (gained or not self._use_ritz):
            self._regrowths -= 1
            if self._growth.add_reached_rows(outlook, outlook.pending):
                return True
        if self._use_ritz or not self._automatic:
            return False
        self._switch_to_ritz()
        return True

    def _switch_to_ritz(self) -> None:
        self._use_ritz, self._regrowths = True, 4

    def _iterate(self, outlook: Outlook) -> None:
        context, space = self._context, self._space
        context.op.release()
        self._first_residual = max(self._first_residual, space.block.residuals.max())
        outlook.steps, self._coupling_rounds = None, 0
        floors = np.maximum(outlook.widths * (not context.options.bare), context.least_gap)
        if self._automatic and not self._use_ritz and self._unsuited_to_map(outlook):
            self._switch_to_ritz()
        if self._use_ritz:
            ritz = Ritz(context, space.model, space.block, floors)
            iterate(ritz, context.monitor)
            self._stalled = ritz.stalled
        elif (outlook.anchors[outlook.pending] < 0).any():
            space.replace_lost(outlook.anchors < 0)
        else:
            self._run_map(outlook, floors)

    def _unsuited_to_map(self, outlook: Outlook) -> bool:
        """The map needs anchors, and stalls on strong mixing with a level that has no column."""
        context, model, pending = self._context, self._space.model, outlook.pending
        if (outlook.anchors[outlook.contenders] < 0).any() or outlook.far:
            return True
        block = self._space.block
        wanted = context.target.pick(block.values, block.weights)
        if context.target.extremal and block.worked[wanted].all() and not pending[wanted].any():
            return True  # only guards are left, and they need not converge as a cluster would
        dear = context.op.free_entries and not context.op.stored
        slow = context.target.extremal and outlook.step_sizes[pending].min() > 0.1
        if not dear and not (slow and context.target.count > 1):
            return False
        taken = np.zeros(len(model.rows), bool)
        taken[outlook.anchors[outlook.contenders]] = True
        anchors, widths = outlook.anchors[pending], outlook.widths[pending]
        return len(state_choice.resonant_states(model, anchors, 2 * widths, taken)) > 0

    def _run_map(self, outlook: Outlook, floors: Small) -> None:
        context, space = self._context, self._space
        columns = np.flatnonzero(outlook.anchors >= 0)
        anchors, parts = outlook.anchors[columns], outlook.parts[columns]
        clusters = np.arange(len(columns))
        if not context.options.bare:
            widths = floors[columns] * outlook.contenders[columns]
            clusters = state_choice.clusters_of(space.model, anchors, parts, widths)
        used = np.isin(clusters, clusters[outlook.contenders[columns]])
        columns = columns[used]
        idle = np.setdiff1d(np.arange(len(space.block)), columns)
        space.block = space.block.taken(context.op.backend, np.hstack([columns, idle]))
        sweeper = FixedPoint(
            context, space.model, space.block, anchors[used], clusters[used], floors[columns]
        )
        iterate(sweeper, context.monitor)
        self._stalled = sweeper.stalled
        if sweeper.lost.any():
            space.replace_lost(sweeper.lost)

    def _pairs(self, outlook: Outlook, failure: Failure | None) -> Pairs:
        context, space, block = self._context, self._space, self._space.block
        converged = block.residuals <= context.monitor.goal
        if isinstance(context.target, Labels) or not context.op.hermitian:
            state_choice.align_with_labels(context, block, np.flatnonzero(converged))
        kept = outlook.contenders | converged
        if np.count_nonzero(kept) < context.target.count and context.options.ceiling < np.inf:
            kept[context.target.pick(block.values, block.weights)] = True
        doubt = space.doubt or not self._growth.covers_model(outlook)
        doubt |= context.monitor.exhausted and context.guarded
        exhaustive = self._look_name() == "dense" and not block.worked.any()
        pairs = Pairs(block.values, block.vectors, block.residuals, failure, doubt, exhaustive)
        return pairs.taken(context.op.backend, np.flatnonzero(kept))

    def _salvage(self) -> Pairs:
        op, block = self._context.op, self._space.block
        if not len(block):
            return Pairs.none(op.backend, op.dtype, Failure.INTERRUPTED)
        with np.errstate(all="ignore"):
            residuals = op.backend.residual_norms(block.vectors, block.images, block.values)
        residuals[block.stale | ~np.isfinite(residuals)] = np.inf
        return Pairs(block.values, block.vectors, residuals, Failure.INTERRUPTED)
