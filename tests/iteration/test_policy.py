"""The policy's decisions, on made-up residuals and prices."""

import numpy as np
import pytest

from ipt_sparse._iteration.policy import LARGEST_MODEL, Action, Policy, Status
from ipt_sparse._operators.base import Prices
from ipt_sparse._problem.problem import Fallback

pytestmark = pytest.mark.no_sweeps

N, COLUMNS = 10**6, np.arange(4)
STORED, OPAQUE = Prices(N, N, 20 * N), Prices(N, N, 30 * N, row=30 * N)
NONE = COLUMNS[:0]


class Priced(Fallback):
    def __init__(self, price, misled=False):
        self.price, self.finds_diagonal_misleading = lambda values: price, lambda: misled


def actions(policy, rate, step=0.1, digits=8):
    """What the policy does while every sweep multiplies the residuals by `rate`."""
    policy.note_model(policy.first_model_size(len(COLUMNS)))
    policy.note_columns(len(COLUMNS))
    residuals, taken = np.full(len(COLUMNS), 10.0**digits), []
    policy.note_sweep(residuals, NONE, NONE)
    for _ in range(5000):
        taken.append(policy.decide(Status(np.log(np.maximum(residuals, 1)).sum(), step)))
        if taken[-1] is Action.WIDEN:
            policy.note_model(policy.model_size)
            policy.note_columns(len(COLUMNS))
        elif taken[-1] in (Action.MAP, Action.RITZ):
            residuals = residuals * rate
            policy.note_sweep(residuals, COLUMNS, NONE)
        else:
            break
    return taken


@pytest.mark.parametrize("prices", [STORED, OPAQUE])
def test_a_map_that_contracts_is_left_alone(prices):
    assert actions(Policy(prices), 0.09) == [Action.MAP] * 8 + [Action.STOP]


def test_trouble_widens_the_model_before_rayleigh_ritz():
    taken = actions(Policy(STORED, variational=True), 0.8)
    assert taken.index(Action.MAP) < taken.index(Action.WIDEN) < taken.index(Action.RITZ)
    assert taken[-1] is Action.STOP


def test_steps_as_large_as_the_vectors_are_not_left_to_the_map():
    assert Action.MAP not in actions(Policy(STORED), 0.3, step=2.0)


def test_no_model_is_built_for_the_last_digit():
    assert Action.WIDEN not in actions(Policy(STORED), 0.6, digits=1.2)


@pytest.mark.parametrize("rate", [0.5, 0.7, 0.9])
@pytest.mark.parametrize("prices", [STORED, OPAQUE])
def test_models_cost_no_more_than_about_the_sweeps(prices, rate):
    policy = Policy(prices, variational=True)
    taken = actions(policy, rate)
    sweeps = len(taken) * prices.sweep(len(COLUMNS), len(COLUMNS), ritz=True)
    assert prices.model(policy.model_size) <= sweeps and policy.model_size <= LARGEST_MODEL


def test_dear_rows_make_a_small_model():
    assert Policy(OPAQUE).first_model_size(4) < 10 < 100 < Policy(STORED).first_model_size(4)


def test_a_chosen_model_is_kept():
    assert Action.WIDEN not in actions(Policy(STORED, fixed_model=True), 1.0)


@pytest.mark.parametrize(("price", "end"), [(1e9, Action.FALL_BACK), (1e15, Action.STOP)])
def test_slow_progress_is_handed_over_if_that_is_cheaper(price, end):
    policy = Policy(STORED, variational=True, fallback=Priced(price))
    assert actions(policy, 0.9)[-1] is end


def test_steady_progress_is_handed_over_only_once_it_has_cost_as_much():
    alone = Policy(STORED, variational=True)
    assert actions(alone, 0.7)[-1] is Action.STOP
    for share, end in ((0.2, Action.FALL_BACK), (0.7, Action.STOP)):
        policy = Policy(STORED, variational=True, fallback=Priced(share * alone.spent))
        assert actions(policy, 0.7)[-1] is end and policy.spent > share * alone.spent


def test_the_work_of_earlier_groups_counts():
    policy = Policy(STORED, variational=True, fallback=Priced(1e11), spent_before=2e11)
    assert actions(policy, 0.7)[-1] is Action.FALL_BACK


@pytest.mark.parametrize(("rate", "end"), [(0.09, Action.STOP), (0.7, Action.FALL_BACK)])
def test_a_misleading_diagonal_means_a_hand_over_at_the_first_trouble(rate, end):
    taken = actions(Policy(STORED, fallback=Priced(4e9, misled=True)), rate)
    assert taken[-1] is end and set(taken[:-1]) == {Action.MAP}


@pytest.mark.parametrize(("price", "end"), [(1e15, Action.FALL_BACK), (np.inf, Action.GIVE_UP)])
@pytest.mark.parametrize("prices", [STORED, OPAQUE])
def test_a_stall_ends_soon(prices, price, end):
    taken = actions(Policy(prices, crowded=True, fallback=Priced(price)), 1.0)
    assert taken[-1] is end and len(taken) < 100


@pytest.mark.parametrize(("method", "own"), [("anderson", Action.MAP), ("ritz", Action.RITZ)])
def test_a_named_method_runs_alone(method, own):
    assert set(actions(Policy(STORED, method), 1.0)) <= {own, Action.WIDEN, Action.GIVE_UP}


def test_residuals_at_the_rounding_error_get_little_time():
    policy = Policy(STORED)
    for action in (Action.RITZ, Action.GIVE_UP):
        for _ in range(4):
            policy.note_sweep(np.ones(4), COLUMNS, NONE)
        assert policy.decide(Status(4.0, at_rounding=True)) is action
