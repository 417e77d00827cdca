"""Solving for one group of columns, by doing what the policy says."""

from dataclasses import replace

import numpy as np

from .._types import HostArray, RowArray
from .context import Context
from .dense import dense_pairs
from .errors import EigenvalueErrors, is_skew, nonlinearity
from .extraction import pairs_of
from .fixed_point import map_for
from .loop import Sweeper, iterate
from .pairs import Failure, Pairs
from .policy import Action, Policy, Status
from .ritz import Ritz
from .small import gap_to_others
from .workspace import Workspace

_NO_ROWS = np.empty(0, np.int64)
# Columns for states that might be wanted are worth having up to twice the number asked for, and
# this many more. Beyond that they are a plateau, of which a part is no use.
_SPARE_COLUMNS = 16


class Group:
    """The path of a solve: `open`, then act until the policy stops."""

    def __init__(self, context: Context) -> None:
        self._context, options = context, context.options
        self.space = Workspace(context)
        self.policy = Policy(
            context.op.prices,
            options.method,
            context.variational,
            fixed_model=options.model_space is not None,
            hopeless=context.far_from_diagonal,
            rival=context.rival,
            short_of_memory=self.space.short_of_memory(),
            spent_before=context.monitor.spent,
        )
        self._errors = EigenvalueErrors()
        self._stuck = self._exhaustive = self._keep_start = False
        self._pending = _NO_ROWS

    def solve(
        self, start: RowArray | None = None, rows: HostArray = _NO_ROWS, keep_start: bool = False
    ) -> Pairs:
        """Never raises: an exception is left with the monitor, and the work so far returned.

        `rows` go into the model space. With `keep_start` even a poor start is kept.
        """
        try:
            return self._converge() if self.open(start, rows, keep_start) else self._by_lapack()
        except (Exception, KeyboardInterrupt) as error:
            self._context.monitor.interruption = error
            return self._salvage()
        finally:
            self._context.monitor.spent = self.policy.spent
            self._context.op.release()

    def open(self, start: RowArray | None, rows: HostArray, keep_start: bool) -> bool:
        """Make the first model and columns. Returns False if the matrix is better solved whole."""
        context, space = self._context, self.space
        if start is not None and len(start):
            space.take_start(start)
        self._keep_start = keep_start
        if keep_start:
            self.policy.prefer_ritz()
        size = context.options.model_space
        if size is None:
            size = space.worth_reading(self.policy.first_model_size(space.columns))
        rows_chosen = space.choose_rows(size, rows)
        if not context.options.bare and context.op.revise_diagonal(rows_chosen):
            rows_chosen = space.choose_rows(size, rows)
        return self._set_model(rows_chosen, keep_start)

    def _set_model(self, rows: HostArray, keep_start: bool = False) -> bool:
        context, space = self._context, self.space
        whole = len(rows) == context.op.n and not (context.options.bare or context.target.follow)
        if whole and not context.op.hermitian:
            return False
        self.policy.note_model(len(rows))
        if not space.set_model(rows):
            self.policy.keep_model()
        self._populate(keep_start)
        return True

    def _populate(self, keep_start: bool = False) -> None:
        context, space = self._context, self.space
        space.populate(keep_start)
        self.policy.note_columns(len(space.block))
        block = space.block
        residuals = np.where(block.contenders, block.residuals, 0)
        worst = slice(place := int(residuals.argmax()), place + 1)
        # LAPACK's own levels are in doubt only if more than rounding is wrong with its vectors.
        self._exhaustive = space.is_everything and (
            residuals[place] <= max(context.goal, context.tol.rounding)
            or context.note_rounding(block.vectors[worst], block.values[worst], residuals[place])
        )
        self._stuck, self._errors = False, EigenvalueErrors()
        name = "model" if context.options.method == "auto" else context.options.method
        self._record("dense" if space.is_everything else name)

    def _converge(self) -> Pairs:
        space, policy, monitor = self.space, self.policy, self._context.monitor
        action = None
        while True:
            if action is None and not monitor.exhausted and (size := self._columns_to_add()):
                if not self._add_columns(size):
                    return self._by_lapack()
                continue
            action = action or policy.decide(self.status())
            if action is Action.STOP:
                return self._pairs(None)
            if monitor.exhausted:
                return self._pairs(Failure.MAXITER)
            if action in (Action.MAP, Action.RITZ):
                action = self._iterate(action)
                noise = self._noise(action)
                if noise is not None and not self._context.tol.try_loosening(noise):
                    skew = noise > self._context.tol.rounding and self._context.op.hermitian
                    return self._pairs(Failure.ASYMMETRY if skew else Failure.ROUNDING)
                if noise is not None and self._context.op.hermitian:
                    action = None
            elif action is Action.WIDEN:
                if not self._set_model(space.choose_rows(policy.model_size)):
                    return self._by_lapack()
                action = None
            else:
                # To hand over or to give up: the driver then tries its next solver, if it has one.
                return self._pairs(Failure.STALLED)

    def _columns_to_add(self) -> int:
        size, count = self.space.columns_in_reach(), self._context.target.count
        useful = max(self.space.columns, len(self.space.block)) < size <= 2 * count + _SPARE_COLUMNS
        return size if useful and self._context.options.model_space is None else 0

    def _add_columns(self, size: int) -> bool:
        space = self.space
        space.columns = size
        rows = space.choose_rows(0)
        if len(rows) > len(space.model.rows):
            return self._set_model(rows, self._keep_start)
        self._populate(self._keep_start)
        return True

    def _shortfalls(self) -> HostArray:
        """For each column, the factor by which it misses its goal; at most one if it is done."""
        context, block = self._context, self.space.block
        contenders = block.contenders
        shortfalls = contenders * block.residuals / max(context.goal, 1e-300)
        if context.op.hermitian or shortfalls.max() > 1:
            return shortfalls
        errors = self._eigenvalue_errors()[block.wanted].max(initial=0)
        shortfall = max(
            errors / max(context.tol.accuracy, 1e-300), 2 * (not self._errors.confirmed)
        )
        return contenders * (block.residuals > 0) * shortfall

    def _eigenvalue_errors(self) -> HostArray:
        block, tol = self.space.block, self._context.tol
        errors = self._errors.of(block.values)
        if block.schur is None:
            return errors
        # A mere scaling of the basis inflates this bound, so it is held to the looser standard.
        bounds = block.conditions() * np.maximum(block.residuals, tol.least_rounding)
        return np.maximum(errors, np.where(bounds > tol.most_error, bounds, 0))

    def status(self) -> Status:
        """How things stand. It also notes which columns are still `_pending`."""
        block, shortfalls = self.space.block, self._shortfalls()
        self._pending = pending = np.flatnonzero(shortfalls > 1)
        return Status(
            to_gain=float(np.log(shortfalls[pending]).sum()),
            largest_step=block.step_sizes[pending].max(initial=0),
            at_rounding=block.residuals[pending].max(initial=0) <= self._context.tol.rounding,
            stuck=self._stuck,
            values=block.values,
        )

    def _iterate(self, method: Action) -> Action | None:
        """Sweep until the policy wants something else. Returns that, or None to ask it anew."""
        context, space, policy = self._context, self.space, self.policy
        context.op.release()
        sweeper: Sweeper = (Ritz if method is Action.RITZ else map_for)(
            context, space.model, space.block
        )
        block, action = space.block, method
        self._keep_start = False

        def review(moved: HostArray) -> HostArray:
            nonlocal action
            self._stuck = sweeper.stuck
            self._record(sweeper.name)
            # Only a variational method moves on to another state for good.
            replaced = block.replaced if context.variational else _NO_ROWS
            policy.note_sweep(block.residuals, moved, replaced)
            action = policy.decide(self.status())
            if action is not method or context.monitor.exhausted:
                return _NO_ROWS
            return self._pending[block.residuals[self._pending] >= sweeper.least_residual]

        policy.note_sweep(block.residuals, _NO_ROWS, np.arange(len(block)))
        iterate(sweeper, self._pending, review)
        going_on = action not in (method, Action.STOP)
        if not block.orthonormal and self._needs_orthonormal(action, going_on):
            # Columns that had fallen onto one another would only do so again.
            self._stuck |= space.populate(keep_start=context.options.bare) > 0
            policy.note_columns(len(space.block))
        # If the work goes on, the guards take part in it.
        while (inexact := space.block.stale & (space.block.contenders | going_on)).any():
            space.refresh(inexact)
        self._stuck &= action is not Action.RITZ
        pending = self.status().to_gain
        return action if pending and going_on else None

    def _needs_orthonormal(self, action: Action, going_on: bool) -> bool:
        """The paper's bare map goes on without, and on a general matrix it also ends without."""
        if not self._context.options.bare:
            return going_on
        has_schur_vectors = self.space.block.schur is not None
        return self._context.op.hermitian or has_schur_vectors or action is Action.RITZ

    def _noise(self, action: Action | None) -> float | None:
        """The worst residual, if what has slowed the iteration is the product's own error."""
        context, block = self._context, self.space.block
        if action is None or context.monitor.exhausted:
            return None
        worst = int(self._pending[block.residuals[self._pending].argmax()])
        residual, last_try = (
            float(block.residuals[worst]),
            action in (Action.GIVE_UP, Action.HAND_OVER),
        )
        if residual <= context.goal:
            return None
        if residual <= context.tol.rounding:
            return residual if last_try else None
        column, values = slice(worst, worst + 1), block.in_arithmetic(block.values)
        vector, image = block.vectors[column], block.images[column]
        possible = last_try or context.tol.rounding_of(context.op.diagonal_reach) >= residual
        if possible and context.note_rounding(vector, values[column], residual):
            return residual if last_try or residual <= context.goal else None
        small = residual <= context.tol.most_noise
        if context.op.hermitian:
            noisy = (last_try or small) and is_skew(context.op, vector, image, float(values[worst]))
        else:
            noisy = last_try and small and nonlinearity(context.op, vector, image) > residual / 10
        return residual if noisy else None

    def _record(self, method: str) -> None:
        context, block = self._context, self.space.block
        if not context.op.hermitian:
            worst = block.residuals[block.contenders].max(initial=0)
            self._errors.note(block.values, max(worst, context.tol.least_rounding))
        wanted = block.wanted
        if not len(context.target.rows):
            wanted = wanted[np.argsort(block.values[wanted].real, kind="stable")]
        context.monitor.record(method, block.values[wanted], block.residuals[wanted])
        if watch := context.settings.watch:
            watch(block.values[wanted] * context.op.unit, [block.vectors[i] for i in wanted])

    def _pairs(self, failure: Failure | None) -> Pairs:
        context, space, block = self._context, self.space, self.space.block
        pairs = pairs_of(context, block)
        if (pairs.residuals <= context.tol.value * context.tol.share).all():
            failure = None
        pairs.failure = failure
        pairs.exhaustive = self._exhaustive or (failure is None and space.tells_apart(pairs.values))
        if pairs.exhaustive:
            pairs.gap = gap_to_others(block.values[block.wanted], space.model.levels)
        if context.op.hermitian:
            return pairs
        conditions = np.linalg.norm(
            space.model.left[:, space.model.represented(block.parts)], axis=0
        )
        error = self._eigenvalue_errors()[block.wanted].max(initial=0)
        return replace(pairs, error=float(error), condition=float(conditions.max(initial=1)))

    def _by_lapack(self) -> Pairs:
        context = self._context
        pairs = dense_pairs(context)
        name = "dense" if pairs.exhaustive else "model"
        context.monitor.record(name, pairs.values, pairs.residuals)
        worst = float(pairs.residuals.max(initial=0))
        if worst > context.tol.value:
            rounding = context.note_rounding(pairs.vectors, pairs.values, worst)
            if not (rounding and context.tol.try_loosening(worst)):
                pairs.failure = Failure.ROUNDING if rounding else Failure.INEXACT
        return pairs

    def _salvage(self) -> Pairs:
        op, block = self._context.op, self.space.block
        if not len(block):
            return Pairs.none(op.backend, op.dtype, Failure.INTERRUPTED)
        with np.errstate(all="ignore"):
            block.normalise()
            values = block.in_arithmetic(block.values)
            residuals = op.residual_norms(block.vectors, block.images, values)
        residuals[block.stale | ~np.isfinite(residuals)] = np.inf
        return Pairs(values, block.vectors, residuals, Failure.INTERRUPTED)
