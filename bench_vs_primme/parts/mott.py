"""Products on Mott insulators, whose excited states fill bands of equal diagonal entries."""

from __future__ import annotations

from dataclasses import replace
from importlib.util import find_spec
from itertools import product

from .._contest import Task
from .._racing import Race
from .._report import Row, matching, progress
from ..peers import ipt, primme
from ..problems.many_body import bose_hubbard
from ..problems.workloads import Workload
from .workloads import workload_rows

INTERACTIONS, COUNTS = (10, 30, 100), (1, 2, 3, 6, 20)
# Our products over PRIMME's should be at most this.
TARGET = 1.5
_TIME_LIMIT = 60.0
_FLOORS = (0.3, 3.0, 10.0, 30.0)


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """A row for each U and k, opaque with ``verify=False``, and then the worst ratio."""
    grid = {f"mott-u{u}-k{k}": (u, k) for u, k in product(INTERACTIONS, COUNTS)}
    if not (names := matching(grid, only)):
        raise SystemExit(f"no problem matches {only}; they are {', '.join(grid)}")
    if not find_spec("primme"):
        progress("PRIMME is left out: pip install primme")
    rows = []
    for name in names:
        u, k = grid[name]
        workload = Workload(name, bose_hubbard, k)
        contest = _count(workload.task(sites=6 if quick else 8, u=u))
        progress(f"\n{name}, n = {contest.task.diag.size}\n{contest}")
        rows += workload_rows(workload, contest, timed=False)
    ratios = [row["product ratio"] for row in rows if row["product ratio"]]
    worst = {"worst product ratio": max(ratios, default=None), "target": TARGET}
    return [*rows, worst | {"with no ratio": len(rows) - len(ratios)}]


def _count(task: Task) -> Race:
    """PRIMME's count is its lowest at two block sizes and four floors."""
    contest = Race(task, _TIME_LIMIT, repeats=1, fill_seconds=0)
    contest.enter([replace(ipt("IPT opaque, verify=False", True, verify=False), warm_up=None)])
    if find_spec("primme"):
        settings = product(sorted({1, min(task.k, 8)}), _FLOORS)
        contest.enter(primme.Setting(block=b, floor=floor).entrant() for b, floor in settings)
    return contest
