"""Solves as a user's script runs them: in a new process, from the import to the answer."""

from __future__ import annotations

import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._contest import Task
from ._report import matching
from .problems.sums import neighbours, transmon_array, zz_labels
from .problems.workloads import PYSCF, WORKLOADS

_HOME = Path(__file__).resolve().parent.parent
_THREAD_VARIABLES = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
# It says when it has its data, and waits for the end of its input, so that several start together.
_PROGRAM = """
import json, pickle, sys, time
import numpy as np
with open(sys.argv[1], "rb") as file:
    given, imports, solve, names, repeats = pickle.load(file)
exec(given, names)
print(flush=True)
sys.stdin.read()
clock = [time.perf_counter()]
exec(imports, names)
for _ in range(1 + repeats):
    clock.append(time.perf_counter())
    values = eval(solve, names)
times = np.diff([*clock, time.perf_counter()]).tolist()
print(json.dumps([times[0], times[1], times[2:], np.sort(np.real(values), axis=None).tolist()]))
"""


@dataclass(frozen=True)
class Script:
    """``solve`` is an expression in the names of ``data``, and gives the eigenvalues.

    Loading the data is not timed, and nor are the imports that are ``given``.
    """

    name: str
    imports: str
    solve: str
    data: dict[str, Any]
    given: str = ""


class Timing(NamedTuple):
    importing: float
    first: float
    later: list[float]
    values: list[float]

    @property
    def whole(self) -> float:
        return self.importing + self.first


def run_together(
    script: Script,
    processes: int,
    repeats: int = 0,
    threads: int | None = None,
    home: Path = _HOME,
    limit: float | None = None,
) -> list[Timing]:
    """Run copies of the script at once, away from any checkout, with the package in ``home``."""
    compileall.compile_dir(home / "ipt_sparse", quiet=2)  # as installing does
    variables = {**os.environ, "PYTHONPATH": str(home)}
    if threads:
        variables |= dict.fromkeys(_THREAD_VARIABLES, str(threads))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        parts = script.given, script.imports, script.solve, script.data, repeats
        (folder / "job").write_bytes(pickle.dumps(parts))
        command, pipe = [sys.executable, "-c", _PROGRAM, "job"], subprocess.PIPE
        children: list[Any] = []
        for _ in range(processes):
            child = subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, env=variables)
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        for child in children:
            child.stdout.readline()  # type: ignore[union-attr]
        for own in children:
            own.stdin.close()
            own.stdin = None
        outputs = [own.communicate(timeout=limit)[0] for own in children]
        if any(own.returncode for own in children):
            raise RuntimeError(f"the script for {script.name} failed")
        return [Timing(*json.loads(output.splitlines()[-1])) for output in outputs]


def run_script(script: Script, **settings: Any) -> Timing:
    return run_together(script, 1, **settings)[0]


def median_of(timings: list[Timing]) -> Timing:
    return sorted(timings, key=lambda timing: timing.whole)[len(timings) // 2]


def stored_script(name: str, task: Task) -> Script:
    data = {"A": task.matrix, "k": task.k, "options": task.target | {"tol": task.tol}}
    return Script(name, "from ipt_sparse import eigsh_near", "eigsh_near(A, k, **options)[0]", data)


def stored_tasks(quick: bool, only: list[str] | None) -> Iterator[tuple[str, Task]]:
    for name in matching(WORKLOADS, only):
        if (workload := WORKLOADS[name]).group != PYSCF:
            yield name, workload.task(**workload.small) if quick else workload.task()


def dressed_script(side: int) -> Script:
    """The ZZ shifts of all neighbours in a square array of transmons."""
    dims, terms = transmon_array(side, side)
    data = {"dims": dims, "terms": terms, "labels": zz_labels(side**2, neighbours(side, side)[:4])}
    solve = "dressed_states(ProductOperator(dims, terms), labels=labels, tol=2e-5).eigenvalues"
    imports = "from ipt_sparse import ProductOperator, dressed_states"
    return Script(f"dressed-{side}x{side}", imports, solve, data)


def fci_script(atoms: int) -> Script:
    """The ground state of a chain of hydrogen atoms."""
    from .problems.molecules import chain, integrals

    data = {"integrals": tuple(integrals(chain(atoms, 1.0))[:4])}
    solve = "with_ipt(fci.direct_spin1.FCI()).kernel(*integrals)[0]"
    imports = "from ipt_sparse.pyscf import with_ipt"
    return Script(f"fci-H{atoms}", imports, solve, data, given="from pyscf import fci")


def scripts(
    quick: bool, only: list[str] | None, sides: tuple[int, ...], atoms: tuple[int, ...]
) -> Iterator[Script]:
    """The stored workloads, `dressed_states` on arrays of these sides, and FCI of these chains."""
    yield from (stored_script(name, task) for name, task in stored_tasks(quick, only))
    yield from (dressed_script(n) for n in sides if matching([f"dressed-{n}x{n}"], only))
    if find_spec("pyscf"):
        yield from (fci_script(n) for n in atoms if matching([f"fci-H{n}"], only))


def agree(first: Timing, second: Timing, tol: float) -> bool:
    return bool(np.allclose(first.values, second.values, rtol=0, atol=tol))
