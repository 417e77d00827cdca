"""The race: IPT against the fastest correct setting of each family of peers."""

from __future__ import annotations

import importlib.util
import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._contest import Entrant, Task
from ._environment import slow_blas_remedy
from ._measure import IPT, Outcome, Runs, measure
from ._report import Row, table
from .peers import ipt, primme, scipy_entrants

# A setting is stopped once it has taken this many times the best peer's time, plus a grace.
_MARGIN = 1.05
_GRACE_SECONDS = 0.1
# Below this time, the runner-up of a family is cheap enough to be timed properly too.
_CHEAP_SECONDS = 1.0
# A peer that cannot win may still run until it has lost to IPT by this factor.
_CLEAR_LOSS = 1.5


@dataclass
class Race:
    """The outcomes of all solvers on one problem. It prints as a table."""

    task: Task
    time_limit: float = 60.0
    repeats: int = 3
    outcomes: list[Outcome] = field(default_factory=list)
    enough_seconds: float = np.inf  # a solver that has run for this long is not run again
    fill_seconds: float | None = None  # a brief call is repeated for this long, if not the usual

    def enter(self, entrants: Iterable[Entrant]) -> None:
        """Time each entrant ``repeats`` times."""
        for entrant in entrants:
            self._record(measure(self.task, entrant, self.time_limit, self._runs()))

    def screen(self, entrant: Entrant, to_beat: float | None = None) -> float:
        """Time a peer once, until it cannot beat the fastest peer, or ``to_beat`` seconds."""
        peers = [outcome.seconds for outcome in self.outcomes if outcome.entrant.family != IPT]
        to_beat = min(peers, default=np.inf) if to_beat is None else to_beat
        limit = min(self.time_limit, _MARGIN * to_beat + _GRACE_SECONDS)
        return self._record(
            measure(self.task, entrant, limit, Runs(fill=self.fill_seconds))
        ).seconds

    def repeat_fastest(self, family: str) -> None:
        """Time a family's fastest settings again, until the fastest has ``repeats`` runs."""
        for outcome in self._ranking(family)[:2]:
            if outcome.seconds < _CHEAP_SECONDS:
                self._top_up(outcome)
        while (leader := self.best(family)) and not self._runs().suffice(leader.times):
            self._top_up(leader)

    def best(self, family: str) -> Outcome | None:
        """The fastest correct outcome of "PRIMME", "SciPy", "LAPACK" or "IPT", if there is one."""
        return next(iter(self._ranking(family)), None)

    def speedup(self, solver: str = "IPT stored", family: str = primme.PRIMME) -> float | None:
        """The family's best time over the solver's; None unless both found the right answer."""
        ours = next(outcome for outcome in self.outcomes if outcome.entrant.name == solver)
        theirs = self.best(family)
        return theirs.seconds / ours.seconds if theirs and ours.status == "ok" else None

    def rows(self) -> list[Row]:
        """One dictionary for each solver and setting, fastest first."""
        return [outcome.row() for outcome in sorted(self.outcomes, key=lambda o: o.seconds)]

    def __str__(self) -> str:
        return table(self.rows())

    def _runs(self) -> Runs:
        return Runs(self.repeats, self.enough_seconds, self.fill_seconds)

    def _top_up(self, outcome: Outcome) -> None:
        if not self._runs().suffice(outcome.times):
            rest = Runs(self.repeats - len(outcome.times), self.enough_seconds - sum(outcome.times))
            again = measure(self.task, outcome.entrant, self.time_limit, rest)
            outcome.times += again.times
            outcome.status = again.status

    def _ranking(self, family: str) -> list[Outcome]:
        right = [o for o in self.outcomes if o.entrant.family == family and o.status == "ok"]
        return sorted(right, key=lambda outcome: outcome.seconds)

    def _record(self, outcome: Outcome) -> Outcome:
        self.outcomes.append(outcome)
        self._compare_eigenvalues()
        return outcome

    def _compare_eigenvalues(self) -> None:
        """All checked answers hold true eigenvalues, so one with less wanted ones has missed some.

        No solver is trusted as the reference: IPT can lose here too.
        """
        checked = [
            (outcome, np.sort(self.task.remoteness(outcome.values)))
            for outcome in self.outcomes
            if outcome.status == "ok" and outcome.values is not None
        ]
        if checked:
            most_wanted = np.min([remoteness for _, remoteness in checked], axis=0)
            for outcome, remoteness in checked:
                if (remoteness - most_wanted).max() > 10 * self.task.tol:
                    outcome.status = "missed an eigenvalue"


class Screening:
    """Tries a peer's settings for a limited time, and stops each as soon as it cannot matter."""

    def __init__(self, contest: Race, seconds: float) -> None:
        self._contest = contest
        self._deadline = time.perf_counter() + seconds
        self._tried: list[Outcome] = []

    def __call__(self, entrant: Entrant) -> float:
        """The time of this setting; infinite if it was wrong, stopped or not tried."""
        # A wrong answer says nothing of a peer's speed, so then a second setting is owed a try.
        had_its_chance = len(self._tried) > 1 or any(
            outcome.status == "ok" or outcome.stopped_at for outcome in self._tried
        )
        if had_its_chance and time.perf_counter() > self._deadline:
            return np.inf
        right = [outcome for outcome in self._contest.outcomes if outcome.status == "ok"]
        ours = max((o.seconds for o in right if o.entrant.family == IPT), default=0)
        peers = min((o.seconds for o in right if o.entrant.family != IPT), default=np.inf)
        own = min((outcome.seconds for outcome in self._tried), default=np.inf)
        seconds = self._contest.screen(entrant, min(own, max(peers, _CLEAR_LOSS * ours)))
        self._tried.append(self._contest.outcomes[-1])
        return seconds

    def all_of(self, entrants: Iterable[Entrant]) -> None:
        for entrant in entrants:
            self(entrant)


def race(
    matrix: Any,
    k: int,
    *,
    which: str = "SA",
    sigma: float | None = None,
    tol: float = 1e-8,
    repeats: int = 3,
    time_limit: float = 60.0,
) -> Race:
    """Race `eigsh_near` against tuned PRIMME and SciPy on a Hermitian matrix.

    Each solver runs in a child process. Outside Linux, a script must therefore make this call
    under ``if __name__ == "__main__":``.

    Parameters
    ----------
    matrix : sparse or dense array
        IPT runs twice: on the matrix ("IPT stored"), and on the operator and the diagonal that
        the peers get ("IPT opaque").
    k, which, sigma, tol
        As for `ipt_sparse.eigsh_near`.
    repeats : int
        The least number of timed runs of IPT and of the fastest peers.
    time_limit : float
        Seconds after which a run is stopped. Peers are stopped sooner once they cannot win.

    Returns
    -------
    Race
        Prints as a table; ``speedup()`` is the best PRIMME time over IPT's, and ``rows()`` gives
        the figures. PRIMME is left out, with a warning, if it is not installed.
    """
    contest = Race(_checked_task(matrix, k, which, sigma, tol), time_limit, repeats)
    if remedy := slow_blas_remedy():
        warnings.warn(
            f"OpenBLAS runs on its slowest kernels: start Python with OPENBLAS_CORETYPE={remedy}",
            stacklevel=2,
        )
    contest.enter([ipt(), ipt("IPT opaque", hidden=True)])
    if importlib.util.find_spec("primme"):
        primme.tune(contest.task, contest.screen)
        contest.repeat_fastest(primme.PRIMME)
    else:
        warnings.warn("PRIMME is left out of the race: pip install primme", stacklevel=2)
    race_scipy(contest)
    return contest


def race_scipy(contest: Race) -> None:
    """Screen SciPy's solvers, and time the fastest properly."""
    entrants = scipy_entrants(contest.task)
    for entrant in entrants:
        contest.screen(entrant)
    contest.repeat_fastest(entrants[0].family)


def _checked_task(matrix: Any, k: int, which: str, sigma: float | None, tol: float) -> Task:
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        raise TypeError(f"race needs a sparse or dense array, not a {type(matrix).__name__}")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"the matrix must be square, but its shape is {matrix.shape}")
    if not 1 <= k <= matrix.shape[0]:
        raise ValueError(f"k must be from 1 to {matrix.shape[0]}, but is {k}")
    if which not in ("SA", "LA"):
        raise ValueError(f'which must be "SA" or "LA", but is {which!r}')
    matrix = sp.csr_array(matrix) if sp.issparse(matrix) else np.asarray(matrix)
    dtype = np.result_type(matrix.dtype, np.float32)
    return Task(matrix.astype(dtype, copy=False), k, which, sigma, tol)
