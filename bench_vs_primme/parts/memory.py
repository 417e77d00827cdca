"""Peak resident memory of a solve beyond its matrix, the result included. Needs Linux."""

from __future__ import annotations

from .._contest import Entrant, Task
from .._measure import measure
from .._report import Row
from ..peers import ipt
from ..problems import ising, scattered


def run(quick: bool) -> list[Row]:
    """Memory in MB and in n×k blocks: with locality, without it, and with sparse output."""
    n, spins, large, many = (50_000, 15, 100_000, 100) if quick else (200_000, 18, 10**6, 1000)
    local = Task(scattered(n), 32)
    sparse = ipt("IPT stored, sparse_output", sparse_output=True)
    return [
        _row(f"scattered-{n}", local, ipt()),
        _row(f"scattered-{n}", local, ipt("IPT opaque", hidden=True)),
        _row(f"ising-{spins}", Task(ising(spins), 8), ipt()),
        _row(f"scattered-{large}", Task(scattered(large), many), sparse),
    ]


def _row(name: str, task: Task, entrant: Entrant) -> Row:
    outcome = measure(task, entrant, limit=300)
    block_bytes = task.diag.size * task.k * task.matrix.dtype.itemsize
    blocks = None if outcome.peak_bytes is None else outcome.peak_bytes / block_bytes
    return {"problem": name, "k": task.k, "blocks": blocks, **outcome.row()}
