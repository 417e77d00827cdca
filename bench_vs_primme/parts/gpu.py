"""IPT on one GPU, against the `eigsh` and `lobpcg` of CuPy.

Everything runs in this process, since a CUDA context does not survive a fork.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ipt_sparse import eigsh_near

from .. import problems
from .._contest import Answer, Entrant, Task, check
from .._measure import IPT, PEER_SLACK, Outcome
from .._racing import Race
from .._report import Row, progress
from ..peers.scipy import arpack_start, outside_shift

_CUPY = "CuPy"
_REPEATS = 3
# A solver in this process cannot be stopped by the clock, so its work is bounded instead.
_MOST_RESTARTS = 300
_MOST_ITERATIONS = 2000


def why_no_gpu() -> str | None:
    """What keeps CuPy from running here, if anything does."""
    try:
        import cupy
    except ImportError:
        return 'CuPy is not installed: pip install ".[gpu]" in a clone of ipt_sparse'
    try:
        return None if cupy.cuda.runtime.getDeviceCount() else "CuPy finds no GPU"
    except RuntimeError as error:
        return f"CuPy finds no GPU ({error})"


def run(quick: bool) -> list[Row]:
    """The lowest eigenpairs of stored matrices, at residual 1e-8. Transfers are not timed."""
    if reason := why_no_gpu():
        return [{"problem": "gpu", "status": f"not run: {reason}"}]
    return [row for name, task in _tasks(quick) for row in compare(name, task)]


def _tasks(quick: bool) -> Iterator[tuple[str, Task]]:
    n, sites, chain = (20_000, 14, 9) if quick else (1_000_000, 20, 12)
    yield f"scattered-{n}", Task(problems.scattered(n), 32)
    yield f"transmons-{chain}", Task(problems.transmons(chain, 0.004), 12)
    ising = problems.ising(sites)
    for k in (1, 8):
        yield f"ising-{sites}", Task(ising, k)


def compare(name: str, task: Task) -> list[Row]:
    """A row for each solver, fastest first. The speedup is over CuPy's fastest right answer."""
    import cupy

    progress(f"gpu: {name}, k = {task.k}")
    contest = Race(task)
    for entrant in _entrants(task):
        contest._record(_measure(task, entrant))
    runtime = cupy.cuda.runtime
    device = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    return [
        {"problem": name, "k": task.k, "speedup": contest.speedup(row["solver"], _CUPY)}
        | row
        | {"device": device}
        for row in contest.rows()
    ]


def _entrants(task: Task) -> Iterator[Entrant]:
    yield Entrant(f"{IPT} stored", IPT, _ipt)
    yield Entrant(f"{_CUPY} lobpcg", _CUPY, _lobpcg)
    for basis in (2 * task.k + 32, 4 * task.k + 128):
        yield Entrant(f"{_CUPY} eigsh, basis {basis}", _CUPY, partial(_eigsh, basis))


def _measure(task: Task, entrant: Entrant) -> Outcome:
    """Each solver's first call compiles kernels, and is reported apart."""
    outcome = Outcome(entrant)
    try:
        solve = entrant.prepare(task)
        outcome.first_call, answer = _timed(solve)
        answer.values, answer.vectors = answer.values.get(), answer.vectors.get()
        slack = 1.0 if entrant.family == IPT else PEER_SLACK
        outcome.status, outcome.residual = check(task, answer, slack)
        outcome.values = answer.values
        outcome.products, outcome.method = answer.products, answer.method
        if outcome.status == "ok":
            outcome.times = [_timed(solve)[0] for _ in range(_REPEATS)]
    except Exception as error:
        reason = str(error).partition("\n")[0][:60]
        outcome.status = f"failed: {type(error).__name__}: {reason}"
    return outcome


def _timed(solve: Callable[[], Answer]) -> tuple[float, Any]:
    import cupy

    cupy.cuda.runtime.deviceSynchronize()
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # answers are checked here, whatever the solver thinks
        answer = solve()
    cupy.cuda.runtime.deviceSynchronize()
    return time.perf_counter() - start, answer


def _uploaded(task: Task) -> Any:
    from cupyx.scipy.sparse import csr_matrix

    return csr_matrix(task.matrix)


def _ipt(task: Task) -> Callable[[], Answer]:
    matrix = _uploaded(task)

    def solve() -> Answer:
        result = eigsh_near(matrix, task.k, tol=task.tol)
        return Answer(result.eigenvalues, result.eigenvectors, result.matvecs, result.method)

    return solve


def _eigsh(basis: int, task: Task) -> Callable[[], Answer]:
    import cupy
    from cupyx.scipy.sparse.linalg import eigsh

    matrix, start = _uploaded(task), cupy.asarray(arpack_start(task))
    # The tolerance is relative to the eigenvalue, except in early releases of CuPy.
    tol = task.tol / max(1.0, np.abs(task.diag[task.start_rows]).max() + task.spacing)
    options = {"which": "SA", "ncv": basis, "tol": tol, "maxiter": _MOST_RESTARTS * basis}
    return lambda: Answer(*eigsh(matrix, task.k, v0=start.copy(), **options))


def _lobpcg(task: Task) -> Callable[[], Answer]:
    import cupy
    from cupyx.scipy.sparse.linalg import LinearOperator, lobpcg

    matrix, start = _uploaded(task), cupy.asarray(task.start_vectors())
    scale = cupy.asarray(1 / np.abs(task.diag - outside_shift(task)).clip(min=0.1 * task.spacing))

    def jacobi(x: Any) -> Any:
        return (x.T * scale).T

    inverse = LinearOperator(matrix.shape, jacobi, matmat=jacobi, dtype=matrix.dtype)
    options = {"M": inverse, "tol": task.tol, "maxiter": _MOST_ITERATIONS, "largest": False}
    return lambda: Answer(*lobpcg(matrix, start.copy(), **options))
