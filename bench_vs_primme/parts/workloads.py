"""The yardstick: real Hamiltonians, stored and opaque, against the best that each peer can do."""

from __future__ import annotations

from dataclasses import replace
from importlib.util import find_spec
from statistics import geometric_mean

import numpy as np

from .._contest import Entrant, Task
from .._measure import IPT, Outcome
from .._racing import Race, Screening
from .._report import Row, cell, matching, progress
from ..peers import SCIPY, ipt, primme, scipy
from ..peers.primme import PRIMME
from ..peers.pyscf import PYSCF, pyscf_entrant
from ..problems import workloads
from ..problems.workloads import ILL_SUITED, SUITED, WORKLOADS, Workload

_TIME_LIMIT = 60.0
# Counts hold on a busy machine too, where a solve may take several times as long.
_COUNTING_LIMIT = 5 * _TIME_LIMIT
# After this much time in all, a solver's runs are steady enough not to be repeated.
_ENOUGH_SECONDS = 3.0
# The time for trying PRIMME's settings on one workload, full and quick. SciPy's get a third of it.
_TUNING_SECONDS = {False: 24.0, True: 3.0}
# Beyond this size the factors of a many-body matrix fill in, and nobody would try them.
_MOST_ROWS_TO_FACTORISE = 20_000
# On real Hamiltonians PRIMME's best setting is seldom far from this one.
_BLOCK, _FLOOR = 8, 10.0


def run(
    quick: bool, only: list[str] | None = None, products: bool = False, tuning: float | None = None
) -> list[Row]:
    """A row for each workload and kind of access, and then the means over the suited workloads.

    ``products`` counts products only. ``tuning`` is the time for PRIMME's settings on each.
    """
    chosen = [WORKLOADS[name] for name in matching(WORKLOADS, only)]
    if not chosen:
        raise SystemExit(f"no workload matches {only}; they are {', '.join(WORKLOADS)}")
    if not find_spec("primme"):
        progress("PRIMME is left out: pip install primme")
    rows = []
    for workload in chosen:
        if workload.group == workloads.PYSCF and not find_spec("pyscf"):
            progress(f"{workload.name} is left out: pip install pyscf")
            continue
        task = workload.task(**workload.small) if quick else workload.task()
        if products:
            contest = _count(task)
        else:
            contest = race_workload(
                workload, task, _TUNING_SECONDS[quick] if tuning is None else tuning
            )
        progress(f"\n{workload.name}, n = {task.diag.size}, k = {task.k}\n{contest}")
        rows += workload_rows(workload, contest, timed=not products)
    return rows + _means([row for row in rows if row["group"] == SUITED])


def _ours(task: Task) -> list[Entrant]:
    """Default options; and no search for missed eigenvalues, as PRIMME and PySCF make none."""
    # Two sweeps make the imports, where a whole solve would double the length of the run.
    brief = ipt(hidden=True, maxiter=2, strict=False, method="anderson").prepare
    opaque = [ipt("IPT opaque", True), ipt("IPT opaque, verify=False", True, verify=False)]
    return ([ipt()] if task.is_stored else []) + [replace(e, warm_up=brief) for e in opaque]


def _primme_start(task: Task) -> primme.Setting | None:
    if not (task.hermitian and find_spec("primme")):
        return None
    return replace(primme.first_guess(task), block=min(task.k, _BLOCK), floor=_FLOOR)


def _count(task: Task) -> Race:
    """One run of each solver, and of PRIMME for each of three floors. No clock picks a setting."""
    entrants = [replace(entrant, warm_up=None) for entrant in _ours(task)]
    if not task.is_stored:
        entrants.append(pyscf_entrant())
    if start := _primme_start(task):
        entrants += [setting.entrant() for setting in primme.nearby_floors(start, task)]
    contest = Race(task, _COUNTING_LIMIT, repeats=1)
    contest.enter(entrants)
    return contest


def race_workload(workload: Workload, task: Task, tuning: float) -> Race:
    """The likeliest winner goes first, as its time cuts the others short."""
    contest = Race(task, _TIME_LIMIT, enough_seconds=_ENOUGH_SECONDS)
    contest.enter(_ours(task))
    if not task.is_stored:
        contest.enter([pyscf_entrant()])
    elif task.diag.size <= _MOST_ROWS_TO_FACTORISE and workload.group == ILL_SUITED:
        Screening(contest, np.inf).all_of(scipy.factorisations(task))
    if start := _primme_start(task):
        primme.tune(task, Screening(contest, tuning), start)
    inverses = scipy.iterated_inverses(task) if task.is_stored else []
    Screening(contest, tuning / 3).all_of(scipy.krylov_solvers(task) + inverses)
    if task.diag.size <= _MOST_ROWS_TO_FACTORISE and workload.group == SUITED:
        Screening(contest, np.inf).all_of(scipy.factorisations(task))
    for family in (PRIMME, SCIPY):
        contest.repeat_fastest(family)
    return contest


def workload_rows(workload: Workload, contest: Race, timed: bool) -> list[Row]:
    rows: list[Row] = []
    families = [PRIMME, SCIPY] if contest.task.is_stored else [PYSCF, PRIMME, SCIPY]
    everyone = [outcome for outcome in contest.outcomes if outcome.entrant.family != IPT]
    for ours in (outcome for outcome in contest.outcomes if outcome.entrant.family == IPT):
        peers = [o for o in everyone if ours.entrant.needs_matrix or not o.entrant.needs_matrix]
        row = {
            "problem": workload.name,
            "group": workload.group,
            "access": ours.entrant.name.removeprefix(f"{IPT} "),
            "status": ours.status[:24],
            "method": ours.method,
            "checked": ours.checked,
            **_products(ours, peers, families[0], timed),
            **(_timings(ours, peers, families) if timed else {}),
        }
        rows.append(row | {"runs": [] if rows else contest.rows()})
    return rows


def _products(ours: Outcome, peers: list[Outcome], family: str, timed: bool) -> Row:
    """Our products beside those of the family's fastest setting, or else of its thriftiest."""
    counted = [o for o in peers if o.entrant.family == family and o.products]
    right = [outcome for outcome in counted if outcome.status == "ok"]
    best = min(right, key=lambda o: o.seconds if timed else o.products or 0, default=None)
    theirs = best.products if best else None
    wrong = next((f"{outcome.products}, {outcome.status}" for outcome in counted), None)
    ratio = ours.products / theirs if ours.status == "ok" and ours.products and theirs else None
    return {
        "products": ours.products,
        f"{family} products": theirs or wrong,
        "product ratio": ratio,
    }


def _timings(ours: Outcome, peers: list[Outcome], families: list[str]) -> Row:
    right = [outcome for outcome in peers if outcome.status == "ok"]
    best = min(right, key=lambda outcome: outcome.seconds, default=None)
    return {
        "seconds": ours.row()["seconds"],
        "speedup": _speedup(ours, peers),
        **{
            f"over {family}": _speedup(ours, [o for o in peers if o.entrant.family == family])
            for family in families
        },
        "peer_s": best and best.seconds,
        "fastest peer": best and best.entrant.name,
        "settings tried": len(peers),
    }


def _speedup(ours: Outcome, peers: list[Outcome]) -> float | str | None:
    """The best time of the peers over ours; a lower bound if those not wrong were all stopped."""
    if ours.status != "ok":
        return None
    if (best := min((outcome.seconds for outcome in peers), default=np.inf)) < np.inf:
        return best / ours.seconds
    stops = [outcome.stopped_at for outcome in peers if outcome.stopped_at]
    return f">{cell(min(stops) / ours.seconds)}" if stops else None


def _means(rows: list[Row]) -> list[Row]:
    """A mean that takes in a lower bound is one too. Workloads with no ratio are counted apart."""
    means = []
    for figure in ("speedup", f"over {PRIMME}", f"over {SCIPY}", "product ratio"):
        for access in dict.fromkeys(row["access"] for row in rows if figure in row):
            cells = [row[figure] for row in rows if row["access"] == access]
            ratios = [float(c[1:]) if isinstance(c, str) else c for c in cells if c is not None]
            mean = geometric_mean(ratios) if ratios else None
            is_bound = any(isinstance(c, str) for c in cells)
            means.append(
                {
                    "suited workloads": figure,
                    "access": access,
                    "geometric mean": f">{cell(mean)}" if is_bound else mean,
                    "least": min(ratios, default=None),
                    "most": max(ratios, default=None),
                    "with no ratio": cells.count(None),
                }
            )
    return means
