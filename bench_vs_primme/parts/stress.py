"""The stress run: `eigsh_near` on thousands of awkward problems, judged by dense LAPACK.

To look into one of them::

    case = problem(seed)
    eigsh_near(case.operator(), **case.arguments)
"""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._contest import gram_matrix, residual_norms
from .._report import Row, progress
from ..problems.stress import SEEDS_PER_MATRIX, Problem, problem

SOLVED, HONEST_FAILURE = "solved", "honest failure"
SILENTLY_WRONG, CRASHED = "silently wrong", "crashed"
_ORTHONORMALITY = 1e-6


def run(quick: bool, seeds: range | None = None, cache: Path | None = None) -> list[Row]:
    """The shares solved, in all and by kind; the methods that ran; each problem not solved."""
    trials = run_seeds(seeds or range(48 if quick else 2240), cache)
    groups: dict[str, list[Row]] = {"all": trials}
    for trait in ("target", "access", "structure", "levels", "complex"):
        for value in sorted({trial[trait] for trial in trials}):
            groups[f"{trait}: {value}"] = [trial for trial in trials if trial[trait] == value]
    for low, high in ((0.01, 0.1), (0.1, 1), (1, 3)):
        groups[f"coupling: {low} to {high}"] = [t for t in trials if low <= t["coupling"] < high]
    summaries = [{"problems": name, **summary(group)} for name, group in groups.items() if group]
    methods = Counter(trial["method"] for trial in trials)
    summaries += [{"method": method, "count": count} for method, count in methods.most_common()]
    return summaries + [trial for trial in trials if trial["verdict"] != SOLVED]


def run_seeds(seeds: Iterable[int], cache: Path | None = None) -> list[Row]:
    """One row for each seed, with its ``verdict`` and, unless it was solved, the ``reason``."""
    trials = []
    for seed in seeds:
        case = problem(seed, cache)
        trials.append({"seed": seed, **case.traits, **attempt(case)})
        if trials[-1]["verdict"] != SOLVED:
            progress("seed {seed}: {verdict}: {reason}".format(**trials[-1]))
        elif len(trials) % (10 * SEEDS_PER_MATRIX) == 0:
            progress(f"{len(trials)} problems done")
    return trials


def summary(trials: list[Row]) -> Row:
    """Counts of the verdicts, and percentages of all the trials."""
    verdicts = Counter(trial["verdict"] for trial in trials)
    solved = [trial for trial in trials if trial["verdict"] == SOLVED]
    # A dense solve of the whole problem is no more the map's work than the safeguard is.
    by_map = [t for t in solved if "ritz" not in t["method"] and "dense" not in t["method"]]
    return {
        "count": len(trials),
        **{name: verdicts[name] for name in (SOLVED, HONEST_FAILURE, SILENTLY_WRONG, CRASHED)},
        "% solved": 100 * len(solved) / len(trials),
        "% by the map alone": 100 * len(by_map) / len(trials),
        "% proved complete": 100 * sum(t["complete"] is True for t in solved) / len(trials),
        "median products": float(np.median([trial["products"] or 0 for trial in trials])),
        "seconds": sum(trial["seconds"] for trial in trials),
    }


def attempt(case: Problem) -> Row:
    """Solve one problem and judge what comes back."""
    from ipt_sparse import AmbiguousLabelWarning, NoConvergence, eigsh_near

    result, reason, verdict = None, None, SOLVED
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AmbiguousLabelWarning)
            result = eigsh_near(case.operator(), **case.arguments)
    except NoConvergence as error:
        result, reason, verdict = error.result, str(error), HONEST_FAILURE
    except Exception as error:
        reason, verdict = f"{type(error).__name__}: {error}", CRASHED
    seconds = time.perf_counter() - start
    if result is not None:
        fault = find_fault(case, result) if verdict == SOLVED else _false_claim(case, result)
        if fault:
            reason, verdict = fault, SILENTLY_WRONG
    return {
        "verdict": verdict,
        "method": None if result is None else result.method,
        "complete": None if result is None else result.complete,
        "products": None if result is None else result.matvecs,
        "seconds": seconds,
        "reason": reason and reason.partition("\n")[0][:120],
    }


def find_fault(case: Problem, result: Any) -> str | None:
    """What is wrong with a result that came with no complaint, if anything."""
    values, vectors, k = result.eigenvalues, result.eigenvectors, case.arguments["k"]
    if values.shape != (k,) or vectors.shape != (case.matrix.shape[0], k):
        return f"shapes {values.shape} and {vectors.shape} for k = {k}"
    if not result.converged.all():
        return "unconverged pairs, and no error"
    if fault := _false_claim(case, result):
        return fault
    overlap = np.abs(gram_matrix(vectors) - np.eye(k)).max()
    if not overlap <= _ORTHONORMALITY:
        return f"vectors are {overlap:.1e} from orthonormal"
    # Orthonormal vectors put each value within the residuals' joint norm of its own eigenvalue.
    slack = 2 * np.sqrt(k) * _tolerance(case)
    if "indices" in case.arguments:
        return _wrong_label(case, values, slack)
    return _wrong_eigenvalue(case, values, slack)


def _tolerance(case: Problem) -> float:
    """The tolerance asked for, or ten digits of the norm, and room for our own rounding."""
    norm = np.abs(case.reference.eigenvalues).max()
    return case.arguments.get("tol", 2e-10 * norm) + 4 * np.finfo(float).eps * norm


def _false_claim(case: Problem, result: Any) -> str | None:
    """Also in a partial result, a pair that is marked as converged must be."""
    residuals = residual_norms(case.matrix, result.eigenvalues, result.eigenvectors)
    tol = _tolerance(case)
    worst = residuals[result.converged].max(initial=0)
    return None if worst <= tol else f"a converged pair has residual {worst:.1e} > {tol:.1e}"


def _wrong_label(case: Problem, values: np.ndarray, slack: float) -> str | None:
    indices = case.arguments["indices"]
    wrong = np.abs(values - case.reference.labelled[indices]) > slack  # False where NaN
    return f"wrong eigenvalue for basis states {indices[wrong].tolist()}" if wrong.any() else None


def _wrong_eigenvalue(case: Problem, values: np.ndarray, slack: float) -> str | None:
    if (np.diff(values) < 0).any():
        return "eigenvalues are not ascending"
    exact = case.reference.eigenvalues
    ends = {"SA": exact[0], "LA": exact[-1]}
    # Distances are compared, so that either of two eigenvalues tied for last place will do.
    centre = case.arguments.get("sigma", ends.get(case.arguments.get("which", "")))
    excess = np.sort(np.abs(values - centre)) - np.sort(np.abs(exact - centre))[: values.size]
    wrong = np.abs(excess) > slack
    return f"missed wanted eigenvalue number {wrong.argmax() + 1}" if wrong.any() else None
