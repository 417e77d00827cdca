"""The time of the first call in a new process: with compilation, and with the kernels cached."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time

from .._report import Row
from ..problems import scattered


def run(quick: bool) -> list[Row]:
    """A small problem, which should not wait for the compiler, and a large one."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for n, kernels in ((2000, "not compiled"), (200_000, "not compiled"), (200_000, "cached")):
            child = subprocess.run(
                [sys.executable, "-m", __name__, str(n)],
                env={**os.environ, "NUMBA_CACHE_DIR": cache},
                stdout=subprocess.PIPE,
                check=True,
            )
            timings = json.loads(child.stdout)
            rows.append({"problem": f"scattered-{n}-k8", "kernels": kernels, **timings})
    return rows


def _time_first_calls(n: int) -> Row:
    matrix = scattered(n)
    start = time.perf_counter()
    from ipt_sparse import eigsh_near

    timings = {"import_s": time.perf_counter() - start}
    for name in ("first_call_s", "second_call_s"):
        start = time.perf_counter()
        eigsh_near(matrix, 8, tol=1e-8)
        timings[name] = time.perf_counter() - start
    return timings


if __name__ == "__main__":
    print(json.dumps(_time_first_calls(int(sys.argv[1]))))
