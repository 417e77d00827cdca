"""The fused sweep: against its NumPy twin, and against the machine's memory bandwidth."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ipt_sparse._backends.compiled import CompiledBackend
from ipt_sparse._backends.cpu import PlainBackend
from ipt_sparse._backends.ipt_map import StepRule
from ipt_sparse._backends.threads import in_threads

from .._report import Row
from ..problems import morgan

_DEPTH = 5


def run(quick: bool) -> list[Row]:
    """A sweep with a full Anderson history at n = 200,000 and k = 32, on Morgan's matrix."""
    n, k, repeats = (20_000, 32, 2) if quick else (200_000, 32, 7)
    matrix = morgan(n)
    bandwidth = _bandwidth(repeats)
    plain, compiled = (_Sweep(kind(n), matrix, k) for kind in (PlainBackend, CompiledBackend))
    rows = []
    for name in ("update", "product", "whole"):
        slow, fast = (_median(getattr(sweep, name), repeats) for sweep in (plain, compiled))
        speed = compiled.least_bytes[name] / fast
        rows.append(
            {
                "part of the sweep": name,
                "NumPy s": slow,
                "compiled s": fast,
                "ratio": slow / fast,
                "GB/s": speed / 1e9,
                "machine GB/s": bandwidth / 1e9,
                "% of bandwidth": 100 * speed / bandwidth,
            }
        )
    return rows


class _Sweep:
    """`least_bytes` counts each array once for each pass that reads or writes it."""

    def __init__(self, backend: PlainBackend, matrix: Any, k: int) -> None:
        rng, n = np.random.default_rng(0), backend.n
        self._backend, self._matrix, self._columns = backend, matrix, np.arange(k)
        self._vectors, self._images = rng.random((2, k, n))
        # The twin gets the same single precision history, though it does not use one in a solve.
        self._history = rng.random((2 * _DEPTH - 1, k, n), np.float32)
        levels = np.arange(k) + 0.5
        self._rule = StepRule(
            self._columns,
            levels,
            levels,
            levels,
            matrix.diagonal(),
            self._columns,
            np.eye(k),
        )
        block, slot = self._vectors.nbytes, self._history[0].nbytes
        update = (2 * block + _DEPTH * slot) + (2 * block + 2 * _DEPTH * slot)
        product = 4 * block + matrix.data.nbytes + matrix.indices.nbytes
        self.least_bytes = {"update": update, "product": product, "whole": update + product}

    def update(self) -> None:
        backend, slots = self._backend, np.arange(len(self._history))
        backend.measure(self._vectors, self._images, self._rule, self._history, slots[:_DEPTH])
        weights = np.full((len(self._columns), len(slots)), 1e-3)
        backend.advance(self._vectors, self._columns, weights, self._history, slots, _DEPTH)

    def product(self) -> None:
        self._backend.multiply_csr(self._matrix, self._vectors, self._columns, self._images)

    def whole(self) -> None:
        self.product()
        self.update()


def _bandwidth(repeats: int) -> float:
    """Bytes a second of `a += b` on arrays far larger than the cache, on all threads."""
    first, second = np.ones((2, 64, 500_000))

    def add(row: int) -> None:
        first[row] += second[row]

    return 3 * first.nbytes / _median(lambda: in_threads(add, len(first)), repeats)


def _median(action: Callable[[], object], repeats: int) -> float:
    action()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))
