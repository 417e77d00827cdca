"""What the package's own applications, such as FCI, may ask of the eigensolver.

Operators are on the host, in any form that `eigsh_near` takes, and Hermitian unless that is an
argument. Vectors are columns. With a `team` they are this rank's rows, `op.edges[rank]` to
`op.edges[rank + 1]`, and so is `op.diagonal()`; `op.shape` and `op.submatrix` are of the whole.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._backends.blas import serial_blas
from ._backends.memory import require_memory
from ._backends.threads import allowed_threads
from ._check.search import ROUTINE_RISK, Search
from ._extras import require
from ._native import has_kernels, kernels
from ._operators.adapt import as_operator
from ._operators.base import Asymmetric, Operator
from ._operators.opaque import Opaque
from ._operators.products import Products
from ._options import Options, Settings
from ._problem.order import Order
from ._problem.pairs import Failure, Pairs
from ._result import EigResult, Sweep
from ._run import attempt, run_adapted
from ._types import epsilon

__all__ = [
    "Asymmetric",
    "Finding",
    "Solution",
    "Sweep",
    "allowed_threads",
    "converge",
    "has_kernels",
    "kernels",
    "require_memory",
    "search_below",
    "serial_blas",
    "solve",
    "team_of",
]

_SINGLE_BLUR = 10 * float(np.finfo(np.float32).eps)  # as a share of the spectrum's width


def team_of(comm: Any) -> Any:
    """The ranks of an mpi4py communicator, as a context in which they fail together."""
    require("mpi4py", "mpi", "comm=")
    from ._backends.team import Team

    return Team(comm)


def _adapted(op: Any, columns: int, team: Any) -> Operator:
    if team is None:
        return as_operator(op, True, None, columns)
    from ._backends.mpi import rank_backend

    backend = rank_backend(team, op.edges, columns, getattr(op, "_entries", 0))
    return Opaque(backend, Products(op, backend), True, None, columns)


class Finding(NamedTuple):
    """With no `lead`, nothing lies below the edge if the search has `finished`."""

    lead: np.ndarray | None
    finished: bool
    matvecs: int


class Solution(NamedTuple):
    """`missed` says that a pair is known to be missing. The check's products include repairs."""

    result: EigResult
    missed: bool
    check_matvecs: int


def solve(
    op: Any,
    k: int,
    *,
    hermitian: bool,
    start: np.ndarray | None,
    tol: float,
    maxiter: int,
    verify: bool,
    follow: bool,
    max_bytes: float,
    callback: Callable[[Sweep], Any],
) -> Solution:
    """As `converge`, for any operator whose products are dear, and with `verify` a search.

    Such products repay the dense algebra of Rayleigh-Ritz from the first sweep. They do not repay
    a wider model, or columns for states that might be wanted: the search finds those.
    To `follow` basis states is to find the pairs in which they weigh most.
    """
    labels = None
    if follow and start is not None and (np.count_nonzero(start, axis=0) == 1).all():
        labels = np.unique(np.nonzero(start)[0])
        k, start, follow = len(labels), None, False
    options = Options(
        k=k,
        indices=labels,
        v0=start,
        tol=tol,
        maxiter=maxiter,
        method="ritz",
        model_space=None if follow or labels is not None else k,
        verify=None if verify else False,
        callback=callback,
        hermitian=hermitian,
    )
    outcome = attempt(op, options, Settings(follow, max_bytes, may_hand_over=False))
    if hermitian and outcome.failure is Failure.ASYMMETRY:
        raise Asymmetric(f"the operator is not Hermitian to {tol:.0e}")
    return Solution(outcome.result, outcome.failure is Failure.MISSED, outcome.check_matvecs)


def converge(
    op: Any,
    k: int,
    *,
    start: np.ndarray | None = None,
    tol: float,
    maxiter: int,
    follow: bool = False,
    max_bytes: float | None = None,
    callback: Callable[[Sweep], Any] | None = None,
    watch: Callable[[np.ndarray, list[np.ndarray]], None] | None = None,
    team: Any = None,
) -> EigResult:
    """k low pairs, with no search for missed ones. Falling short neither raises nor warns.

    With `follow` the iteration stays on the states that `start` resembles. Otherwise it ends on
    values that are no higher than the Ritz values of `start`. `max_bytes` bounds the memory for
    iterates, by shortening their history. `watch` is as in `Settings`.
    """
    options = Options(k=k, v0=start, tol=tol, maxiter=maxiter, verify=False, callback=callback)
    settings = Settings(follow, max_bytes, may_hand_over=False, watch=watch)
    return run_adapted(_adapted(op, k, team), options, settings)


@serial_blas()
def search_below(
    op: Any,
    edge: float,
    known: np.ndarray | None = None,
    *,
    values: np.ndarray | None = None,
    seed: int = 0,
    max_steps: int = 5000,
    in_single: bool = True,
    team: Any = None,
) -> Finding:
    """Look for an eigenvalue under `edge`, beside the orthonormal eigenvectors `known`.

    Their eigenvalues cost a product each, unless they are given as `values`. A lead is a unit
    vector, orthogonal to them, whose Rayleigh quotient is under `edge`. Keep `edge` about a
    residual norm under the last known eigenvalue, or another copy of that one will be a lead.

    With `in_single` the operator's `matmat_single` is tried first, if it has one. That blurs the
    eigenvalues, and would never settle one at the edge, such as the rest of a degenerate level. So
    it has to clear a higher edge, and whatever lies between the two is left to double precision.
    """
    operator = _adapted(op, 1, team)
    backend, unit = operator.backend, operator.unit
    pairs = Pairs.none(backend, operator.dtype)
    if known is not None and known.shape[1]:
        vectors = np.ascontiguousarray(known.T, operator.dtype)
        if values is None:
            values = unit * backend.dots(vectors, operator.images_of(vectors)).real
        pairs = Pairs(np.asarray(values) / unit, vectors, np.zeros(len(vectors)))
    rounding = epsilon(operator.dtype) * (backend.largest(abs(operator.diagonal)) or 1.0)
    edge = edge / unit

    def search(under: float, single: bool) -> Finding:
        with np.errstate(under="ignore"):
            test = Search(operator, Order(), pairs, under, rounding)
            found = test.run(ROUTINE_RISK, max_steps, seed, single)
        lead = None if found.lead is None else found.lead[0]
        return Finding(lead, found.finished, operator.tally.matvecs)

    if in_single and operator.has_single:
        finding = search(edge + _SINGLE_BLUR * backend.largest(abs(operator.diagonal - edge)), True)
        if finding.lead is None and finding.finished:
            return finding
        if finding.lead is not None:
            lead = finding.lead[None]
            if backend.dots(lead, operator.images_of(lead))[0].real < edge:
                return finding._replace(matvecs=operator.tally.matvecs)
    return search(edge, False)
