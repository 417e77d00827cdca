"""Two MPI ranks against one, and two Dask workers against one, with one thread each.

Run it as ``python -m bench_vs_primme.parallel [--quick]``. Memory is measured on Linux only.
"""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ipt_sparse import EigResult, eigsh_near

from .._measure import _memory, _reset_peak_memory
from .._report import Row, progress, table
from ..problems import ising

_BANDS = 4
_STRIDE = 7919  # a prime, so it visits every row
_MPI_PAIRS = 8
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def run(quick: bool) -> list[Row]:
    """``vs_serial`` is the largest difference from the eigenvalues of a serial solve."""
    repeats = 1 if quick else 3
    return [
        *_over_ranks(200_000 if quick else 1_000_000, repeats),
        *_over_workers(*((11, 32) if quick else (13, 128)), repeats),
    ]


def find_mpiexec() -> str | None:
    """The launcher beside this Python, as the mpich wheel installs it, or else the system's."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


@contextmanager
def local_dask(workers: int) -> Iterator[Executor]:
    """A cluster of one-thread workers that listens on 127.0.0.1 only, with no dashboard."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # for the health routes
        env=_ONE_THREAD,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client.get_executor()


def banded(n: int, first: int, end: int) -> sp.csr_array:
    """Rows ``first`` to ``end`` of a matrix with 0.1/d at distance d ≤ 4 from the diagonal.

    The diagonal is a shuffle of log 1…log n. In order, the model space alone would solve it.
    """
    rows = np.arange(first, end)[:, None]
    offsets = np.arange(-_BANDS, _BANDS + 1)
    columns = (rows + offsets).astype(np.int32)
    values = np.where(offsets == 0, np.log1p(rows * _STRIDE % n), 0.1 / np.maximum(abs(offsets), 1))
    inside = (columns >= 0) & (columns < n)
    starts = np.hstack([0, np.cumsum(inside.sum(axis=1))]).astype(np.int32)
    return sp.csr_array((values[inside], columns[inside], starts), shape=(end - first, n))


def _timed(solve: Callable[[], EigResult], repeats: int) -> Row:
    """The median of ``repeats`` solves, after one that is not timed."""
    solve()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = solve()
        times.append(time.perf_counter() - start)
        record = {"products": result.matvecs, "values": result.eigenvalues.tolist()}
        del result
    return {"seconds": float(np.median(times)), "spread_s": float(np.ptp(times)), **record}


def _compared(problem: str, serial: Row, runs: dict[str, Row]) -> list[Row]:
    """Speed-ups are over the first of ``runs``."""
    base = next(iter(runs.values()))["seconds"]
    return [
        {
            "problem": problem,
            "k": len(serial["values"]),
            "run": name,
            "seconds": record["seconds"],
            "spread_s": record["spread_s"],
            "speedup": base / record["seconds"],
            "products": record["products"],
            "peak_MB_a_rank": record.get("peak_MB"),
            "vs_serial": float(abs(np.subtract(record["values"], serial["values"])).max()),
        }
        for name, record in (runs | {"serial call, all cores": serial}).items()
    ]


def _over_ranks(n: int, repeats: int) -> list[Row]:
    """With ``comm`` every sweep covers all rows; the serial call skips those not reached."""
    mpiexec = find_mpiexec()
    if mpiexec is None or find_spec("mpi4py") is None:
        progress("No MPI runs: pip install mpi4py mpich")
        return []
    runs = {}
    for ranks in (1, 2):
        progress(f"parallel: {ranks} MPI ranks")
        code = f"from bench_vs_primme.parts.parallel import _as_rank; _as_rank({n}, {repeats})"
        command = [mpiexec, "-n", str(ranks), sys.executable, "-c", code]
        output = subprocess.check_output(command, env=os.environ | _ONE_THREAD, text=True)
        runs[f"MPI ranks: {ranks}"] = json.loads(output.splitlines()[-1])
    serial = _timed(partial(eigsh_near, banded(n, 0, n), _MPI_PAIRS), repeats)
    return _compared(f"banded-{n}", serial, runs)


def _as_rank(n: int, repeats: int) -> None:
    """Peak memory is that of the fullest rank: its rows, the solve and the result."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    rows = banded(n, n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
    solve = partial(eigsh_near, rows, _MPI_PAIRS, comm=comm)
    record = _timed(solve, repeats)
    baseline = _reset_peak_memory()
    if baseline is not None:
        solve()
        stored = rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes
        record["peak_MB"] = comm.allreduce(_memory("VmHWM") - baseline + stored, MPI.MAX) / 1e6
    if comm.rank == 0:
        print(json.dumps(record))


def _over_workers(spins: int, k: int, repeats: int) -> list[Row]:
    if find_spec("distributed") is None:
        progress('No Dask runs: pip install "dask[distributed]"')
        return []
    solve = partial(eigsh_near, ising(spins, field=0.1), k)
    runs = {}
    for workers in (1, 2):
        progress(f"parallel: {workers} Dask workers")
        with local_dask(workers) as executor:
            runs[f"Dask workers: {workers}"] = _timed(partial(solve, executor=executor), repeats)
    return _compared(f"ising-{spins}", _timed(solve, repeats), runs)


if __name__ == "__main__":
    print(table(run(quick="--quick" in sys.argv)))
