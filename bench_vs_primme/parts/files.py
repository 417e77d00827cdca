"""Matrices from files, at both ends and inside: judged by LAPACK, and timed against SciPy."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._contest import Task
from .._judge import limits, wrong_eigenvalues
from .._measure import Outcome, Runs, measure
from .._report import Row, cell, matching, progress
from ..peers.scipy import as_users_call_it
from ..problems.files import SUFFIXES, matrix_files, read_matrix
from ..problems.stress import Problem
from ..problems.stress.references import diagonalise, diagonalise_general
from .stress import HONEST_FAILURE, SILENTLY_WRONG, SOLVED, attempt

K = 6
VERDICTS = {SOLVED: "right", HONEST_FAILURE: "refused", SILENTLY_WRONG: "wrong"}
# Where SciPy takes longer than this, our time over its time should be at most `TARGET`.
NOTICEABLE_SECONDS, TARGET = 0.1, 3.0
# LAPACK would take many minutes to judge a larger matrix.
_MOST_ROWS = 6000
# SciPy's relative tolerance is like our default. Its residuals only have to show that it has
# found eigenvectors: what is judged is its eigenvalues.
_SCIPY_TOL, _SCIPY_RESIDUAL = 1e-10, 1e-8
# A solver that has run for half a second is not run again.
_RUNS = Runs(3, 0.5)


def run(quick: bool, only: list[str] | None = None, matrices: Path | None = None) -> list[Row]:
    """Three rows for each matrix; the reason for each case that is not right; and the totals."""
    if matrices is None:
        progress("files is left out: name a folder with --matrices")
        return []
    files = matrix_files(matrices) if matrices.is_dir() else {}
    if not (names := matching(files, only)):
        raise SystemExit(f"{matrices} holds no such file that ends in {', '.join(SUFFIXES)}")
    rows = []
    for name in names:
        try:
            problems = cases(read_matrix(files[name]))
        except (ValueError, OSError, EOFError) as error:
            progress(f"{name} is left out: {error}")
            continue
        for place, case in problems.items():
            rows.append({"matrix": name, "n": case.matrix.shape[0], "place": place, **_race(case)})
            progress("{matrix}, {place}: {verdict} in {seconds:.3g} s".format(**rows[-1]))
    reasons = [{key: row[key] for key in ("matrix", "place", "reason")} for row in rows]
    rows = [{key: row[key] for key in row if key != "reason"} for row in rows]
    return [*rows, *(row for row in reasons if row["reason"]), _totals(rows)]


def cases(matrix: sp.csr_array) -> dict[str, Problem]:
    """The three calls, with LAPACK's answers."""
    n = matrix.shape[0]
    if matrix.shape != (n, n) or not K + 1 < n <= _MOST_ROWS:
        raise ValueError(f"need a square of {K + 2} to {_MOST_ROWS} rows, but got {matrix.shape}")
    hermitian = bool(abs(matrix - matrix.conj().T).max() <= 1e-15 * abs(matrix).max())
    reference = (diagonalise if hermitian else diagonalise_general)(matrix.toarray())
    part = "A" if hermitian else "R"
    targets: dict[str, dict[str, Any]] = {
        "lowest": {"which": f"S{part}"},
        "highest": {"which": f"L{part}"},
        "inside": {"sigma": _inside(reference.eigenvalues.real)},
    }
    return {
        place: Problem(matrix, {"k": K, **target}, reference, {"access": "stored"}, hermitian)
        for place, target in targets.items()
    }


def _inside(values: np.ndarray) -> float:
    """A point in the middle one of the gaps that rounding cannot close, away from its centre."""
    values = np.sort(values)
    gaps = np.flatnonzero(np.diff(values) > 1e-12 * np.abs(values).max())
    if not gaps.size:
        return float(values[0])
    place = gaps[gaps.size // 2]
    return float(0.7 * values[place] + 0.3 * values[place + 1])


def _race(case: Problem) -> Row:
    trials = [attempt(case)]
    while not _RUNS.suffice([trial["seconds"] for trial in trials]):
        trials.append(attempt(case))
    ours, seconds = trials[0], float(np.median([trial["seconds"] for trial in trials]))
    limit = 1.5 * max(seconds, NOTICEABLE_SECONDS)
    outcomes = _scipy(case, limit)
    best = min(outcomes, key=lambda outcome: outcome.seconds)
    theirs: float | str | None = None
    ratio: float | str | None = None
    if best.status == "ok":
        theirs = best.seconds
        ratio = seconds / best.seconds if best.seconds > NOTICEABLE_SECONDS else None
    elif any(outcome.stopped_at for outcome in outcomes):
        theirs, ratio = f">{cell(limit)}", f"<{cell(seconds / limit)}"
    return {
        "verdict": VERDICTS[ours["verdict"]],
        "allowed error": limits(case).eigenvalue,
        "method": ours["method"],
        "checked": ours["checked"],
        "seconds": seconds,
        "SciPy s": theirs,
        "over SciPy": ratio if ours["verdict"] == SOLVED else None,
        "SciPy's best": best.entrant.name if best.status == "ok" else None,
        "reason": ours["reason"] and " ".join(ours["reason"].split()),
        "runs": [outcome.row() for outcome in outcomes],
    }


def _scipy(case: Problem, limit: float) -> list[Outcome]:
    """Each setting runs until it has lost to us, or to another setting that was right."""
    which = case.arguments.get("which", "S")[0] + "A"
    residual = _SCIPY_RESIDUAL * np.abs(case.reference.eigenvalues).max()
    task = Task(case.matrix, K, which, case.arguments.get("sigma"), residual, case.hermitian)
    outcomes = []
    for entrant in as_users_call_it(task, _SCIPY_TOL):
        outcome = measure(task, entrant, limit, _RUNS)
        # Complex `eigsh` does not make the vectors of a repeated eigenvalue orthogonal.
        if outcome.status in ("ok", "repeated vector") and outcome.values is not None:
            outcome.status = wrong_eigenvalues(case, outcome.values) or "ok"
        limit = min(limit, outcome.seconds + NOTICEABLE_SECONDS)
        outcomes.append(outcome)
    return outcomes


def _totals(rows: list[Row]) -> Row:
    verdicts = Counter(row["verdict"] for row in rows)
    ratios = [row["over SciPy"] for row in rows if isinstance(row["over SciPy"], float)]
    return {
        "cases": len(rows),
        "right": verdicts["right"],
        "refused": verdicts["refused"],
        SILENTLY_WRONG: verdicts["wrong"],
        "worst over SciPy": max(ratios, default=None),
        f"over {TARGET:g} times SciPy": sum(ratio > TARGET for ratio in ratios),
    }
