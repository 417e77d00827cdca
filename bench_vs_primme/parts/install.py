"""Installing from a clone, and the first solves afterwards. pip fetches the build tools."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from .._report import Row, progress
from .._scripts import median_of, run_script, scripts

_CHECKOUT = Path(__file__).resolve().parents[2]
_CHECK = "import ipt_sparse._native as n; assert n.has_kernels() and n.__file__.startswith({!r})"


def run(quick: bool) -> list[Row]:
    """Each route installs into an empty folder, and the scripts run away from the checkout."""
    if not (_CHECKOUT / ".git").exists():
        progress("install is left out: it needs a clone")
        return []
    installs, solves = [], []
    chosen = list(scripts(quick, ["qubit-7", "dressed", "fci"], (3,), (8 if quick else 10,)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        building = _pip("wheel", "--wheel-dir", folder, _CHECKOUT)
        routes = {"source, by way of a wheel": (building, next(folder.glob("*.whl")).as_uri())}
        if not quick:
            routes["git URL"] = 0.0, f"git+{_CHECKOUT.as_uri()}"
        for number, (route, (seconds, source)) in enumerate(routes.items()):
            home = folder / str(number)
            seconds += _pip("install", "--target", home, source)
            installs.append({"installed from": route, "seconds": seconds})
            for script in chosen:
                checked = replace(script, imports=f"{script.imports}; {_CHECK.format(str(home))}")
                first, *later = (run_script(checked, home=home) for _ in range(6))
                times = {"first process s": first.whole, "later ones s": median_of(later).whole}
                solves.append({"installed from": route, "problem": script.name, **times})
    return installs + solves


def _pip(command: str, *arguments: object) -> float:
    start, options = time.perf_counter(), ["--quiet", "--no-deps"]
    subprocess.check_call([sys.executable, "-m", "pip", command, *options, *map(str, arguments)])
    return time.perf_counter() - start
