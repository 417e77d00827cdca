"""The computational states of a transmon chain, along a sweep of the coupling."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._contest import Answer, Task, check
from .._report import Row
from ..problems import computational_states, transmons

_TOL = 1e-9
_LAST_COUPLING = 0.02


def run(quick: bool) -> list[Row]:
    """Continuation against a cold start, and against dense `eigh`, at each point.

    ``points_right`` counts the points with orthonormal vectors whose recomputed residuals are
    within tolerance and whose eigenvalues are among LAPACK's.
    """
    from ipt_sparse import eigsh_near, follow

    sites, points = (6, 10) if quick else (7, 50)
    matrices = [transmons(sites, _LAST_COUPLING * (i + 1) / points) for i in range(points)]
    options: dict[str, Any] = {"indices": computational_states(sites), "tol": _TOL, "strict": False}
    spectra, dense_seconds = _timed(lambda: [np.linalg.eigh(m.toarray())[0] for m in matrices])
    ways: dict[str, Callable[[list[Any]], Any]] = {
        "IPT follow": lambda path: list(follow(path, **options)),
        "IPT cold starts": lambda path: [eigsh_near(matrix, **options) for matrix in path],
    }
    rows: list[Row] = []
    for name, solve in ways.items():
        _timed(partial(solve, matrices[:2]))  # compilation is not part of the comparison
        results, seconds = _timed(partial(solve, matrices))
        right = sum(map(_is_right, matrices, results, spectra))
        rows.append(_row(name, seconds, sum(result.matvecs for result in results), right))
    rows.append(_row("LAPACK syevd", dense_seconds, None, None))
    problem = {"problem": f"transmons-{sites}", "states": 2**sites, "points": points}
    return [problem | row | {"speedup_over_eigh": dense_seconds / row["seconds"]} for row in rows]


def _row(solver: str, seconds: float, products: int | None, right: int | None) -> Row:
    return {"solver": solver, "seconds": seconds, "products": products, "points_right": right}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # labels are bound to be ambiguous at resonances
        start = time.perf_counter()
        return work(), time.perf_counter() - start


def _is_right(matrix: Any, result: Any, spectrum: np.ndarray) -> bool:
    values = result.eigenvalues
    status, _ = check(Task(matrix, values.size, tol=_TOL), Answer(values, result.eigenvectors))
    return status == "ok" and bool(np.abs(values[:, None] - spectrum).min(axis=1).max() <= _TOL)
