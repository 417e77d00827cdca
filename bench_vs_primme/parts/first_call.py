"""What the import and the first call cost, beyond SciPy's own import and a later call."""

from __future__ import annotations

import json
import sys
import time
from dataclasses import replace

from .._report import Row
from .._scripts import median_of, run_script, scripts
from ..problems import scattered

_SCIPY = "import scipy.linalg, scipy.sparse.linalg"


def run(quick: bool) -> list[Row]:
    """Small problems of each kind, so that the solve itself hides little."""
    rows = []
    for script in scripts(True, ["circuit-3", "qubit-7", "dressed", "fci"], (2,), (6,)):
        script = replace(script, given=f"{_SCIPY}\n{script.given}")
        timing = median_of([run_script(script, repeats=3) for _ in range(1 if quick else 7)])
        rows.append(
            {
                "problem": script.name,
                "import_s": timing.importing,
                "first_call_s": timing.first,
                "second_call_s": timing.later[0],
                "import and first use ms": 1000 * (timing.whole - min(timing.later)),
            }
        )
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
