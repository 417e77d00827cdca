"""Problems of a few milliseconds, against the fastest of tuned PRIMME, SciPy and LAPACK."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean

import numpy as np

from .._contest import Task
from .._measure import IPT, Outcome, time_in_turns
from .._racing import Race, Screening
from .._report import Row, matching, progress
from ..peers import LAPACK, SCIPY, ipt, primme, scipy
from ..peers.primme import PRIMME
from ..problems import morgan, water_fci
from ..problems.circuits import circuit, fluxonium_pair, qubit_and_modes
from ..problems.workloads import Workload

PAPER, CIRCUITS = "paper", "circuits"
_circuit = partial(Workload, group=CIRCUITS)
_ALL = (
    Workload("water", water_fci, 1, group=PAPER),
    Workload("morgan-5000", partial(morgan, 5000), 1, group=PAPER),
    _circuit("transmons-3", partial(circuit, 3, 6, 0), 8),
    _circuit("transmons-2-resonator", partial(circuit, 2, 6, 1, 8), 10),
    _circuit("qubit-3-modes", partial(qubit_and_modes, 3, 6), 10),
    _circuit("transmons-3-resonators", partial(circuit, 3, 4, 2, 3), 12),
    _circuit("fluxonium-pair", partial(fluxonium_pair, 7, 4), 12),
    _circuit("transmons-5", partial(circuit, 5, 4, 0), 15),
    _circuit("qubit-6-modes", partial(qubit_and_modes, 6, 3), 8),
    _circuit("transmons-3-resonators-fine", partial(circuit, 3, 5, 2, 4), 15),
)
PROBLEMS = {workload.name: workload for workload in _ALL}
PEERS = (PRIMME, SCIPY, LAPACK)

_TIME_LIMIT = 10.0
# The heats only have to find the finalists, and brief ones leave time for all PRIMME's settings.
_HEAT_SECONDS = 0.03
# Full and quick: the time for trying PRIMME's settings on one problem, and the rounds of the final.
_TUNING_SECONDS, _ROUNDS = {False: 4.0, True: 0.3}, {False: 11, True: 3}
# A peer that is this many times slower than the fastest is not timed again.
_OUT_OF_THE_RUNNING = 2.0


def run(quick: bool, only: list[str] | None = None, tuning: float | None = None) -> list[Row]:
    """Rows with and without the search for missed eigenvalues, and then the circuits' means."""
    if not (names := matching(PROBLEMS, only)):
        raise SystemExit(f"no problem matches {only}; they are {', '.join(PROBLEMS)}")
    if not find_spec("primme"):
        progress("PRIMME is left out: pip install primme")
    rows = []
    for workload in map(PROBLEMS.__getitem__, names):
        if workload.build is water_fci and not find_spec("pyscf"):
            progress(f"{workload.name} is left out: pip install pyscf")
            continue
        contest = _heats(workload.task(), _TUNING_SECONDS[quick] if tuning is None else tuning)
        _final(contest, _ROUNDS[quick])
        progress(f"\n{workload.name}\n{contest}")
        for ours in (o for o in contest.outcomes if o.entrant.family == IPT):
            rows.append(_row(workload, contest, ours))
    return rows + means([row for row in rows if row["group"] == CIRCUITS])


def _heats(task: Task, tuning: float) -> Race:
    """Check every answer, and find each peer's best setting."""
    contest = Race(task, _TIME_LIMIT, repeats=1, fill_seconds=_HEAT_SECONDS)
    contest.enter([ipt("IPT default"), ipt("IPT verify=False", verify=False)])
    if find_spec("primme"):
        primme.tune(task, Screening(contest, tuning))
    plain = [entrant for entrant in scipy.krylov_solvers(task) if "eigsh" in entrant.name]
    for entrants in (plain + scipy.factorisations(task), scipy.lapack_subsets()):
        Screening(contest, np.inf).all_of(entrants)
    for best in filter(None, map(contest.best, (SCIPY, LAPACK))):
        contest.screen(replace(best.entrant, name=f"{best.entrant.name}, 1 thread", blas_threads=1))
    return contest


def _final(contest: Race, rounds: int) -> None:
    """Time IPT and the peers that may matter in turns. These times replace those of the heats."""
    right = sorted((o for o in contest.outcomes if o.status == "ok"), key=lambda o: o.seconds)
    ours = [outcome for outcome in right if outcome.entrant.family == IPT]
    peers = [outcome for outcome in right if outcome.entrant.family != IPT]
    if not (ours and peers):
        return
    # The heats are noisy, so two runners-up are in too. LAPACK is in if we may lag behind it.
    close = _OUT_OF_THE_RUNNING * peers[0].seconds
    finalists = ours + [outcome for outcome in peers[:3] if outcome.seconds < close]
    for best in filter(None, map(contest.best, PEERS)):
        limit = max(close, _OUT_OF_THE_RUNNING * ours[-1].seconds * (best.entrant.family == LAPACK))
        if best.seconds < limit and not any(best is other for other in finalists):
            finalists.append(best)
    seconds = time_in_turns(contest.task, [outcome.entrant for outcome in finalists], rounds)
    families = {outcome.entrant.family for outcome in finalists}
    for outcome, times in zip(finalists, seconds.T, strict=True):
        outcome.times = times.tolist()
    # A setting that only had a lucky heat must not pass for its family's best.
    for outcome in peers:
        if outcome.entrant.family in families and not any(outcome is o for o in finalists):
            outcome.status = "ok, but not in the final"


def _row(workload: Workload, contest: Race, ours: Outcome) -> Row:
    bests = {family: contest.best(family) for family in PEERS}
    fastest = min(filter(None, bests.values()), key=lambda o: o.seconds, default=None)
    is_right, lapack = ours.status == "ok", bests[LAPACK]
    speedup, error = _ratio(fastest, ours) if is_right and fastest else (None, None)
    return {
        "problem": workload.name,
        "group": workload.group,
        "n": contest.task.diag.size,
        "k": workload.k,
        "options": ours.entrant.name.removeprefix(f"{IPT} "),
        "status": ours.status[:24],
        "method": ours.method,
        "ms": 1000 * ours.seconds if is_right else None,
        "speedup": speedup,
        "± %": error,
        # A peer has no time if it was wrong, or was stopped because it had lost.
        **{f"{family} ms": best and 1000 * best.seconds for family, best in bests.items()},
        "ms behind LAPACK": 1000 * max(ours.seconds - (lapack.seconds if lapack else np.inf), 0)
        if is_right
        else None,
        "fastest peer": fastest and fastest.entrant.name,
        "runs": contest.rows() if ours is contest.outcomes[0] else [],
    }


def _ratio(peer: Outcome, ours: Outcome) -> tuple[float, float | None]:
    """The peer's time over ours, as a median of the rounds; and its standard error in percent."""
    if len(peer.times) != len(ours.times):
        return peer.seconds / ours.seconds, None
    logs = np.log(np.divide(peer.times, ours.times))
    middle = np.median(logs)
    # For normal noise, the error of a median is 1.86 median deviations over the root of the count.
    return float(np.exp(middle)), float(186 * np.median(abs(logs - middle)) / np.sqrt(logs.size))


def means(rows: list[Row]) -> list[Row]:
    """For each choice of options. A problem that we got wrong has no ratio, and is counted."""
    summaries = []
    for options in dict.fromkeys(row["options"] for row in rows):
        own = [row for row in rows if row["options"] == options]
        timed = [row for row in own if row["speedup"]]
        ratios = [row["speedup"] for row in timed]
        summaries.append(
            {
                "circuits": options,
                "geometric mean": geometric_mean(ratios) if ratios else None,
                "least": min(ratios, default=None),
                "most": max(ratios, default=None),
                "worst ms behind LAPACK": max((r["ms behind LAPACK"] for r in timed), default=None),
                "with no ratio": len(own) - len(timed),
            }
        )
    return summaries
