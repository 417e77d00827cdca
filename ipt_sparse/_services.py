"""What the package's own applications, such as FCI, may ask of the eigensolver.

Operators are on the host, in any form that `eigsh_near` takes, and Hermitian unless that is an
argument. Vectors are columns. With a `team` they are this rank's rows, `op.edges[rank]` to
`op.edges[rank + 1]`, and so is `op.diagonal()`; `op.shape` and `op.submatrix` are of the whole.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ._backends.blas import serial_blas
from ._backends.memory import aligned_zeros, require_memory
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
from ._solver.roots import Clearance, Sector, find_lowest, likely_counts
from ._types import epsilon

__all__ = [
    "Asymmetric",
    "Costs",
    "Clearance",
    "Root",
    "Sector",
    "Solution",
    "Sweep",
    "aligned_zeros",
    "allowed_threads",
    "ascending",
    "converge",
    "diagonalise",
    "find_lowest",
    "has_kernels",
    "kernels",
    "likely_counts",
    "require_memory",
    "roots_of",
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


def _adapted(op: Any, k: int, team: Any) -> Operator:
    if team is None:
        return as_operator(op, True, None, k)
    from ._backends.mpi import rank_backend

    backend = rank_backend(team, op.edges, k, 0)
    return Opaque(backend, Products(op, backend), True, None, k)


class Root(NamedTuple):
    """`vector` is a unit vector of the operator `space`."""

    value: Any
    residual: float
    vector: Any
    space: Any


def roots_of(result: EigResult, space: Any) -> list[Root]:
    pairs = result.eigenvalues.tolist(), result.residual_norms.tolist(), result.eigenvectors.T
    return ascending(Root(*pair, space) for pair in zip(*pairs, strict=True))


def ascending(roots: Iterable[Root]) -> list[Root]:
    return sorted(roots, key=lambda root: root.value.real)


@dataclass
class Costs:
    """What several solves and searches have spent. `iterations` is the most that one took."""

    matvecs: int = 0
    search_matvecs: int = 0
    iterations: int = 0
    methods: dict[str, None] = field(default_factory=dict)

    def add(self, method: str, matvecs: int = 0, iterations: int = 0) -> None:
        self.methods |= dict.fromkeys(method.split("+"))
        self.matvecs += matvecs
        self.iterations = max(self.iterations, iterations)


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
    outcome = attempt(op, options, Settings(follow, max_bytes, may_fall_back=False))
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
    settings = Settings(follow, max_bytes, may_fall_back=False, watch=watch)
    return run_adapted(_adapted(op, k, team), options, settings)


def diagonalise(
    matrix: np.ndarray,
    k: int,
    tol: float,
    hermitian: bool = True,
    callback: Callable[[Sweep], Any] | None = None,
) -> EigResult:
    """The lowest k pairs of a whole matrix, by LAPACK."""
    options = Options(k=k, tol=tol, model_space=len(matrix), callback=callback, hermitian=hermitian)
    return attempt(matrix, options, Settings(may_fall_back=False)).result


@serial_blas()
def search_below(
    op: Any,
    edge: float,
    known: list[Root],
    *,
    max_steps: int,
    team: Any = None,
) -> tuple[Clearance, int]:
    """Look for an eigenvalue under `edge`, beside the orthonormal `known` roots. Counts products.

    A lead is a unit vector, orthogonal to them, whose Rayleigh quotient is under `edge`. Keep that
    under the last known eigenvalue by its error, or another copy of that one will be a lead.

    The operator's `matmat_single` is tried first, if it has one. That blurs the
    eigenvalues, and would never settle one at the edge, such as the rest of a degenerate level. So
    it has to clear a higher edge, and whatever lies between the two is left to double precision.
    """
    operator = _adapted(op, 1, team)
    backend, unit = operator.backend, operator.unit
    pairs = Pairs.none(backend, operator.dtype)
    if known:
        values = np.array([root.value for root in known]) / unit
        vectors = np.array([root.vector for root in known], operator.dtype)
        pairs = Pairs(values, vectors, np.zeros(len(known)))
    rounding = epsilon(operator.dtype) * (backend.largest(abs(operator.diagonal)) or 1.0)
    edge = edge / unit

    def search(under: float, single: bool) -> Clearance:
        with np.errstate(under="ignore"):
            test = Search(operator, Order(), pairs, under, rounding)
            found = test.run(ROUTINE_RISK, max_steps, len(known), single)
        lead = None if found.lead is None else found.lead[0]
        return Clearance(lead is None and found.finished, lead)

    if operator.has_single:
        finding = search(edge + _SINGLE_BLUR * backend.largest(abs(operator.diagonal - edge)), True)
        settled, lead = finding
        if lead is not None:
            settled = backend.dots(lead[None], operator.images_of(lead[None]))[0].real < edge
        if settled:
            return finding, operator.tally.matvecs
    return search(edge, False), operator.tally.matvecs
