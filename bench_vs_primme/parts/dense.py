"""The full spectrum of a dense matrix, against LAPACK."""

from __future__ import annotations

from timeit import repeat

from .. import problems
from .._contest import Task
from .._racing import Race
from .._report import Row
from ..peers import LAPACK, ipt, lapack


def run(quick: bool) -> list[Row]:
    """Against geev on Dense(n), and against syevd on its symmetric part, at residual 1e-9."""
    n = 768 if quick else 4096
    return _contest(n, hermitian=False) + _contest(n, hermitian=True)


def _contest(n: int, hermitian: bool) -> list[Row]:
    matrix = problems.dense(n, symmetric=hermitian)
    product_seconds = min(repeat(lambda: matrix @ matrix, number=1, repeat=2))
    contest = Race(Task(matrix, n, tol=1e-9, hermitian=hermitian), time_limit=900)
    contest.enter([ipt()])
    contest.screen(lapack(contest.task))
    if hermitian:  # geev takes minutes, and is timed once
        contest.repeat_fastest(LAPACK)
    return [
        {
            "problem": f"dense-{n}{'-symmetric' * hermitian}",
            "speedup": contest.speedup(row["solver"], LAPACK),
            "in_matrix_products": row["seconds"] and row["seconds"] / product_seconds,
            **row,
        }
        for row in contest.rows()
    ]
