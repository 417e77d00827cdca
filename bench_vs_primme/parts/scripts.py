"""The stored workloads as whole scripts, against a script that calls SciPy's `eigsh`."""

from __future__ import annotations

from statistics import geometric_mean
from subprocess import TimeoutExpired

from .._contest import Task
from .._report import Row, progress
from .._scripts import Script, Timing, agree, median_of, run_script, stored_script, stored_tasks
from ..problems.workloads import SUITED, WORKLOADS

_TIME_LIMIT = 120.0
# After this much time in all, a script's runs are steady enough not to be repeated.
_ENOUGH_SECONDS = 5.0


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """Each time is from the solver's import to its answer, in a process that has the matrix."""
    rows: list[Row] = []
    for name, task in stored_tasks(quick, only):
        ours = _median(stored_script(name, task), 1 if quick else 5)
        try:
            theirs = _median(_eigsh_script(name, task, ours), 1 if quick else 5)
            seconds, same = theirs.whole, agree(ours, theirs, 10 * task.tol)
            status = "ok" if same else "other eigenvalues"
        except TimeoutExpired:
            seconds, status = _TIME_LIMIT, "stopped"
        rows.append(
            {
                "problem": name,
                "group": WORKLOADS[name].group,
                "seconds": ours.whole,
                "of which import": ours.importing,
                "eigsh s": seconds,
                "eigsh status": status,
                "speedup": seconds / ours.whole,
            }
        )
        progress(f"{name}: {ours.whole:.3g} s, and {seconds:.3g} s with eigsh")
    ratios = [row["speedup"] for row in rows if row["group"] == SUITED]
    if ratios:
        mean = {"geometric mean": geometric_mean(ratios), "least": min(ratios), "most": max(ratios)}
        rows.append({"suited workloads": "speedup", **mean})
    return rows


def _eigsh_script(name: str, task: Task, ours: Timing) -> Script:
    """ARPACK's tolerance is relative to each eigenvalue, so it is set from the answer."""
    options = task.target | {"tol": task.tol / max(map(abs, ours.values))}
    data = {"A": task.matrix, "k": task.k, "options": options}
    return Script(name, "from scipy.sparse.linalg import eigsh", "eigsh(A, k, **options)[0]", data)


def _median(script: Script, runs: int) -> Timing:
    timings: list[Timing] = []
    while len(timings) < runs and sum(timing.whole for timing in timings) < _ENOUGH_SECONDS:
        timings.append(run_script(script, limit=_TIME_LIMIT))
    return median_of(timings)
