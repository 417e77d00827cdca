"""`dressed_states` on sums of products. Its times include making the operator from its terms."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any

import numpy as np

from .._contest import Task
from .._measure import _memory, _reset_peak_memory
from .._racing import Race
from .._report import Row
from ..peers import primme, scipy
from ..problems.operators import tensor_sum
from ..problems.sums import acetonitrile_terms, neighbours, transmon_array, zz_labels, zz_shifts
from ..problems.vibrations import acetonitrile_levels

# In GHz. The first leaves the ZZ shifts well within 1 Hz, which the second is there to show.
_TOL, _REFERENCE_TOL = 2e-5, 5e-6
# A peer's residual lies on nearer levels than ours, and must be smaller for the same 1 Hz.
_PEER_TOL = 4e-6
_HERTZ = 1e9


def run(quick: bool) -> list[Row]:
    """ZZ shifts in arrays of transmons, and the vibrations of acetonitrile."""
    _dressed(transmon_array(3, 3), 2, tol=_TOL)  # for the imports
    side = 3 if quick else 5
    rows = [_against_building(2 if quick else 3), _zz(side, neighbours(side, side))]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        _zz(3, neighbours(3, 3), executor=pool)
        rows.append(_zz(side, neighbours(side, side), executor=pool))
    for side in (3, 4, 5) if quick else (3, 4, 5, 6, 8, 10):
        rows.append(_zz(side, [_central_pair(side)]) | {"varied": "sites"})
    return [*rows, _acetonitrile(6 if quick else 70)]


def _central_pair(side: int) -> tuple[int, int]:
    first = (side - 1) // 2 * side + side // 2 - 1
    return first, first + 1


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The median of the runs that start within a second."""
    times: list[float] = []
    while sum(times) < 1:
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return value, float(np.median(times))


def _dressed(hamiltonian: Any, k: int | None = None, **options: Any) -> tuple[Any, Row]:
    from ipt_sparse import ProductOperator, dressed_states

    before = _reset_peak_memory()
    result, seconds = _timed(lambda: dressed_states(ProductOperator(*hamiltonian), k, **options))
    peak = None if before is None else (_memory("VmHWM") - before) / 1e6
    return result, {
        "k": len(result.labels),
        "basis": len(result.basis),
        "seconds": seconds,
        "peak_MB": peak,
    }


def _zz(side: int, pairs: list[tuple[int, int]], **options: Any) -> Row:
    array, labels = transmon_array(side, side), zz_labels(side**2, pairs)
    result, figures = _dressed(array, labels=labels, tol=_TOL, **options)
    closer = _dressed(array, labels=labels, tol=_REFERENCE_TOL, v0=result, **options)[0]
    shifts = _HERTZ * zz_shifts(result.eigenvalues, pairs)
    exact = _HERTZ * zz_shifts(closer.eigenvalues + closer.corrections, pairs)
    return {
        "problem": f"array-{side}x{side}" + (", two processes" if options else ""),
        "sites": side**2,
        "pairs": len(pairs),
        **figures,
        "first ZZ, Hz": f"{shifts[0]:.1f}",
        "worst error, Hz": float(abs(shifts - exact).max()),
    }


def _against_building(side: int) -> Row:
    """The peers solve for one label at a time, from that state, and are told where it lies."""
    array, pairs = transmon_array(side, side), [_central_pair(side)]
    labels = zz_labels(side**2, pairs)
    result, figures = _dressed(array, labels=labels, tol=_TOL)
    matrix, building = _timed(lambda: tensor_sum(*array))
    solving, energies, names = 0.0, [], []
    for row, level in zip(
        np.ravel_multi_index(labels.T, array[0]), result.eigenvalues, strict=True
    ):
        task = Task(matrix, 1, sigma=round(level, 4) if row else None, tol=_PEER_TOL)
        task.start_rows = np.array([row])
        contest = Race(task)
        if find_spec("primme"):
            primme.tune(task, contest.screen)
        for entrant in scipy.iterated_inverses(task) + scipy.krylov_solvers(task):
            contest.screen(entrant)
        best = min(contest.outcomes, key=lambda outcome: outcome.seconds)
        contest.repeat_fastest(best.entrant.family)
        assert best.values is not None
        solving += min(outcome.seconds for outcome in contest.outcomes)
        energies.append(best.values[0])
        names.append(best.entrant.name)
    difference = zz_shifts(result.eigenvalues - np.array(energies), pairs)[0]
    return {
        "problem": f"array-{side}x{side}",
        "seconds": figures["seconds"],
        "kron_s": building,
        "peer_s": solving,
        "speedup": (building + solving) / figures["seconds"],
        "ZZ less the peer's, Hz": float(_HERTZ * difference),
        "peers": "; ".join(dict.fromkeys(names)),
    }


def _acetonitrile(k: int) -> Row:
    result, figures = _dressed(acetonitrile_terms(), k, tol=50.0)
    published = acetonitrile_levels()[:k]
    corrected = np.sort(result.eigenvalues + result.corrections)
    return {
        "problem": "acetonitrile, 14 levels a mode",
        **figures,
        "worst error, 1/cm": float(abs(corrected - published).max()),
        "without corrections": float(abs(result.eigenvalues - published).max()),
    }
