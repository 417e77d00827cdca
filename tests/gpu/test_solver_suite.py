"""The solver's own tests, with each problem moved to the device and each result moved back."""

from dataclasses import replace
from importlib import import_module

import pytest
from scipy.sparse.linalg import LinearOperator

from ipt_sparse import _api, _run
from ipt_sparse._operators.adapt import unwrapped
from ipt_sparse._operators.scipy_wrappers import inner_diagonal, takes_blocks

from .device import fetched

SUITES = ("targets", "methods", "labels", "completeness", "failure", "tricky_inputs")
# These spend many seconds on the host, whatever the backend.
TOO_LONG = (
    "test_the_most_mixed_transmon_states_one_at_a_time",
    "test_acx_solves_water_in_thirty_products",
    "test_every_computational_state_of_seven_transmons",
)


def _adopt(suite):
    """Its tests and fixtures are collected here too, where `through_the_device` applies."""
    for name, member in vars(import_module(f"test_{suite}")).items():
        if name.startswith("test_") and name not in TOO_LONG:
            globals()[f"test_{suite}_{name.removeprefix('test_')}"] = member
        elif "fixture" in type(member).__name__.lower() or hasattr(
            member, "_pytestfixturefunction"
        ):
            globals()[name] = member


for _suite in SUITES:
    _adopt(_suite)


def _relayed(device, op):
    """A CuPy operator that has its products made by a SciPy one."""

    def relay(product):
        return lambda x: device.put(product(x.get()))

    matmat = relay(op.matmat) if takes_blocks(op) else None
    relayed = device.linalg.LinearOperator(op.shape, relay(op.matvec), None, matmat, op.dtype)
    relayed.diagonal = lambda: device.put(inner_diagonal(op))
    return relayed


@pytest.fixture(autouse=True)
def through_the_device(device, monkeypatch):
    def attempt(op, options):
        op = unwrapped(op)
        op = _relayed(device, op) if isinstance(op, LinearOperator) else device.put(op)
        options = options._replace(diag=device.put(options.diag), v0=device.put(options.v0))
        try:
            outcome = _run.attempt(op, options)
        except BaseException as error:
            if hasattr(error, "result"):
                error.result = fetched(error.result)
            raise
        return replace(outcome, result=fetched(outcome.result))

    monkeypatch.setattr(_api, "attempt", attempt)
