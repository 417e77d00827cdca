"""The iteration. Every method, target and backend goes through this one loop."""

import numpy as np

from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._types import NO_ROWS
from .dense import note_if_exhaustive, solve_whole, suits_lapack
from .extraction import pairs_of
from .fixed_point import BlockMap, map_for
from .policy import Action
from .ritz import Ritz
from .workspace import Workspace


def converge(problem: Problem) -> Pairs:
    """Find the pairs of one group of columns, by doing what the policy says."""
    op, record, space = problem.op, problem.record, Workspace(problem)
    policy = space.policy
    problem.kept.keep(lambda: space.block.salvaged())
    fills_all = space.columns == op.n and not (problem.options.bare or problem.target.follow)
    action = Action.WHOLE if fills_all or suits_lapack(problem) else Action.OPEN
    while True:
        if action in (Action.MAP, Action.RITZ) and not record.exhausted:
            method, judge, block = action, space.judge, space.block
            op.release()
            sweeper = (Ritz if method is Action.RITZ else map_for)(problem, space.model, block)
            policy.note_sweep(block.residuals, NO_ROWS, block.everyone)
            columns = judge.pending
            while action is method and len(columns) and not record.exhausted:
                sweeper.sweep(columns)
                judge.note_sweep(sweeper.name)
                # Only a variational method moves on to another state for good.
                replaced = block.replaced if problem.variational else NO_ROWS
                policy.note_sweep(block.residuals, columns, replaced)
                action = policy.decide(judge.status(sweeper.stuck))
                columns = judge.pending[block.residuals[judge.pending] >= sweeper.least_residual]
            action = _after_sweeps(problem, space, sweeper, method, action)
            continue
        if action is Action.WHOLE:
            pairs = solve_whole(problem)
            if pairs.failure is not Failure.INEXACT or not op.hermitian:
                break
            # LAPACK's rounding follows the whole spectrum. Sweeps on its eigenvectors remove it.
            space.set_model(np.arange(op.n))
        elif action is Action.OPEN:
            space.open()
        elif action is Action.WIDEN and not record.exhausted:
            space.set_model(space.choose_rows(policy.model_size))
        else:
            pairs = _found(problem, space, action)
            break
        action = _next_action(problem, space)
    record.spent = policy.spent
    op.release()
    problem.kept.keep(pairs)
    return pairs


def _next_action(problem: Problem, space: Workspace, stuck: bool = False) -> Action:
    while not problem.record.exhausted and space.add_columns():
        stuck = False
    return space.policy.decide(space.judge.status(stuck))


def _after_sweeps(
    problem: Problem, space: Workspace, sweeper: BlockMap | Ritz, method: Action, action: Action
) -> Action:
    """Make the residuals true, and see if the `action` that ended the sweeps still stands."""
    sweeper.close()
    op, tol, stuck = problem.op, problem.tol, sweeper.stuck
    changes, space.keep_start = action not in (method, Action.STOP), False
    # The paper's bare map goes on with skew columns, and on a general matrix it ends with them.
    bare, plain = problem.options.bare, op.hermitian or space.block.schur is not None
    if not space.block.orthonormal and (plain or action is Action.RITZ if bare else changes):
        # Columns that had fallen onto one another would only do so again.
        stuck |= space.populate(keep_start=bare) > 0
    # If the work goes on, the guards take part in it.
    while (inexact := space.block.stale & (space.block.contenders | changes)).any():
        space.refresh(inexact)
    stuck &= action is not Action.RITZ
    if not (changes and space.judge.status().to_gain):
        return _next_action(problem, space, stuck)
    last_try = action in (Action.GIVE_UP, Action.FALL_BACK)
    if problem.record.exhausted or (noise := space.judge.noise(last_try)) is None:
        return action
    if not tol.try_loosening(noise):
        return Action.SKEW if noise > tol.rounding and op.hermitian else Action.ROUNDING
    return _next_action(problem, space, stuck) if op.hermitian else action


def _found(problem: Problem, space: Workspace, action: Action) -> Pairs:
    """After a stall, the driver tries its next solver if it has one."""
    block, model = space.block, space.model
    pairs = pairs_of(problem, block)
    if action is not Action.STOP and not problem.tol.met(pairs.residuals).all():
        otherwise = Failure.MAXITER if problem.record.exhausted else Failure.STALLED
        pairs.failure = _FAILURES.get(action, otherwise)
    if problem.op.hermitian:
        note_if_exhaustive(problem, pairs, model)
    else:
        conditions = np.linalg.norm(model.left[:, model.represented(block.parts)], axis=0)
        pairs.error, pairs.condition = space.judge.error(), float(conditions.max(initial=1))
    return pairs


_FAILURES = {Action.SKEW: Failure.ASYMMETRY, Action.ROUNDING: Failure.ROUNDING}
