"""`eigs_near` against SciPy's `eigs` at its best setting."""

from __future__ import annotations

from .._contest import Task
from .._racing import Race, race_scipy
from .._report import Row
from ..peers import SCIPY, ipt
from ..problems import scattered


def run(quick: bool) -> list[Row]:
    """20 eigenpairs of a non-symmetric Scattered matrix, lowest and interior, at residual 1e-9."""
    n = 5000 if quick else 100_000
    matrix = scattered(n, symmetric=False)
    rows = []
    for place, sigma in {"lowest": None, "middle": n / 2 + 0.25}.items():
        contest = Race(Task(matrix, 20, sigma=sigma, tol=1e-9, hermitian=False))
        contest.enter([ipt(), ipt("IPT opaque", hidden=True)])
        race_scipy(contest)
        for row in contest.rows():
            speedup = contest.speedup(row["solver"], SCIPY)
            rows.append({"problem": f"scattered-{n}-k20-{place}", "speedup": speedup, **row})
    return rows
