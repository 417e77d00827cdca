"""Av = λBv in bases with small overlaps, raced as the workloads are."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._contest import Task
from .._report import Row, progress
from ..problems import scattered
from ..problems.circuits import circuit
from ..problems.operators import tidy
from ..problems.synthetic import overlaps
from ..problems.workloads import Workload
from .workloads import race_workload, workload_rows

_TUNING_SECONDS = {False: 16.0, True: 2.0}


def in_overlapping_basis(matrix: Any, overlap: float) -> tuple[sp.csr_array, sp.csr_array]:
    """A and B. As in extended Hückel theory, an overlap adds its share of the two mean levels."""
    metric, levels = overlaps(matrix.shape[0], overlap), sp.diags_array(matrix.diagonal())
    beside = metric - sp.eye_array(matrix.shape[0])
    return tidy(matrix + (levels @ beside + beside @ levels) / 2), metric


def run(quick: bool) -> list[Row]:
    """The lowest pairs of a circuit and of a random matrix, and interior ones of the latter."""
    n = 20_000 if quick else 100_000
    qubits = circuit(3, 6, 2) if quick else circuit(4, 5, 3, 3)
    random = in_overlapping_basis(scattered(n), 0.01)
    problems = [
        (f"circuit-{qubits.shape[0]}", in_overlapping_basis(qubits, 0.002), 20, None),
        (f"scattered-{n}", random, 20, None),
        (f"scattered-{n}, one pair", random, 1, None),
        (f"scattered-{n}, middle", random, 8, n / 2 + 0.3),
    ]
    rows = []
    for name, (matrix, metric), k, sigma in problems:
        workload, task = Workload(name, np.array, k), Task(matrix, k, sigma=sigma, metric=metric)
        contest = race_workload(workload, task, _TUNING_SECONDS[quick])
        progress(f"\n{name}, k = {k}\n{contest}")
        rows += workload_rows(workload, contest, timed=True)
    return rows
