"""Time against k and against n, on Scattered matrices."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.util import find_spec

import numpy as np

from .._contest import Task
from .._measure import IPT
from .._racing import Race
from .._report import Row, progress
from ..peers import ipt
from ..peers.primme import first_guess
from ..problems import scattered


def run(quick: bool) -> list[Row]:
    """``exponent`` is the slope of log time from the series' first point: 1 is linear."""
    matrix = scattered(10_000 if quick else 100_000)
    counts = (20, 60, 200) if quick else (20, 60, 200, 600, 2000)
    sizes = (10**4, 3 * 10**4, 10**5) if quick else (10**5, 3 * 10**5, 10**6, 3 * 10**6, 10**7)
    peer_limit = 1.0 if quick else 8.0
    by_k = _series("k", (Task(matrix, k) for k in counts), peer_limit)
    return by_k + _series("n", (Task(scattered(n), 8) for n in sizes), peer_limit)


def _series(varied: str, tasks: Iterable[Task], peer_limit: float) -> list[Row]:
    """PRIMME runs at one good setting, for comparison of slopes, until it passes the limit."""
    rows: list[Row] = []
    with_primme = find_spec("primme") is not None
    for task in tasks:
        progress(f"scaling: n = {task.diag.size}, k = {task.k}")
        contest = Race(task, time_limit=300)
        contest.enter([ipt()])
        if with_primme:
            contest.time_limit = peer_limit
            contest.screen(first_guess(task).entrant())
            with_primme = not contest.outcomes[-1].status.startswith("stopped")
        for outcome in contest.outcomes:
            row = {"varied": varied, "n": task.diag.size, "k": task.k, **outcome.row()}
            rows.append(row | {"exponent": _exponent(rows, row)})
    return sorted(rows, key=lambda row: not row["solver"].startswith(IPT))


def _exponent(earlier: list[Row], row: Row) -> float | None:
    first = next((r for r in earlier if r["solver"] == row["solver"] and r["status"] == "ok"), None)
    if first is None or row["status"] != "ok":
        return None
    size = row["varied"]
    return float(np.log(row["seconds"] / first["seconds"]) / np.log(row[size] / first[size]))
