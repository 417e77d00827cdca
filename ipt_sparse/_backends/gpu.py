"""The backend for one GPU, through CuPy.

A C-ordered block is the Fortran-ordered n x columns array that cuSPARSE wants. Launches and
uploads only join the device's queue; the host waits in `to_host`.
"""

import sys
from functools import cache
from typing import Any

import numpy as np

from .._types import HostArray, RowArray, double, single
from .arrays import Backend
from .cuda_kernels import OPTIONS, SOURCE, THREADS, TILE, WARP, instance
from .gershgorin import Gershgorin
from .ipt_map import DOTS, StepRule
from .memory import require_memory


def on_gpu(thing: Any) -> bool:
    """Whether this is an array, matrix or operator of CuPy, which need not be installed."""
    modules = (kind.__module__.partition(".")[0] for kind in type(thing).__mro__)
    return "cupy" in sys.modules and any(module in ("cupy", "cupyx") for module in modules)


class GpuBackend(Backend):
    """Holds whole vectors on CuPy's current device."""

    @property
    def xp(self) -> Any:  # type: ignore[override]
        return sys.modules["cupy"]

    def to_host(self, *arrays: Any) -> list[HostArray]:
        packed = self.xp.concatenate([self.to_device(array).ravel() for array in arrays]).get()
        pieces = np.split(packed, np.cumsum([array.size for array in arrays[:-1]], dtype=int))
        return [
            (piece if like.dtype.kind == "c" else piece.real).astype(like.dtype).reshape(like.shape)
            for piece, like in zip(pieces, arrays, strict=True)
        ]

    def sparse_columns(self, vectors: Any) -> Any:
        from cupyx.scipy.sparse import csc_matrix

        return csc_matrix(super().sparse_columns(vectors.get() if on_gpu(vectors) else vectors))

    def total(self, array: Any) -> HostArray:
        return np.asarray(array.get())

    def require_memory(self, n_bytes: int, purpose: str, way_out: str) -> None:
        # What CuPy's pool holds in reserve is ours to use, though the driver counts it as taken.
        pool = self.xp.get_default_memory_pool()
        available = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if pool.get_limit():
            available = min(available, pool.get_limit() - pool.used_bytes())
        require_memory(n_bytes, f"on the GPU, {purpose}", way_out, available)

    def history_dtype(self, dtype: Any) -> np.dtype[Any]:
        return single(dtype)

    def gather(self, rows: HostArray, *arrays: RowArray) -> list[HostArray]:
        chosen = self.to_device(rows)
        parts = [array[..., chosen].astype(double(array.dtype), copy=False) for array in arrays]
        return self.to_host(*parts)

    def _stacked(self, numbers: list[Any]) -> Any:
        return self.xp.stack(numbers)

    def _ranked(self, score: RowArray, rows: RowArray, count: int) -> HostArray:
        # CuPy's sort is stable.
        return self.total(rows[self.xp.argsort(score[rows])[:count]])

    def peaks(self, block: RowArray) -> HostArray:
        if not len(block):
            return np.empty(0, np.int64)
        return self.total(self.xp.stack([abs(vector).argmax() for vector in block]))

    def interleave(self, block: RowArray, active: HostArray) -> RowArray:
        return block[self.to_device(active)].T

    def multiply_csr(
        self, matrix: Any, block: RowArray, active: HostArray, images: RowArray
    ) -> None:
        """`images[active] = (matrix @ block[active].T).T`, with no copy of consecutive columns."""
        first, end = int(active[0]), int(active[-1]) + 1
        if len(active) == 1:
            images[first] = matrix @ block[first]
        elif np.array_equal(active, np.arange(first, end)):
            images[first:end] = (matrix @ block[first:end].T).T
        else:
            self.deinterleave(matrix @ self.interleave(block, active), active, images)

    def measure(
        self,
        vectors: RowArray,
        images: RowArray,
        rule: StepRule,
        history: RowArray,
        slots: HostArray,
    ) -> Any:
        wide, (tiles, count) = double(vectors.dtype), self._grid(rule.active)
        sums = self.xp.empty((count, DOTS + len(slots), tiles * THREADS // WARP), dtype=wide)
        self._launch(
            instance("measure", vectors.dtype, history.dtype, wide, rule.diagonal.dtype),
            (tiles, count),
            vectors,
            images,
            self._packed(rule.active, np.int64),
            self._packed(rule.values, wide),
            self._packed(rule.shifts, wide),
            self._packed(rule.floors, np.float64),
            rule.diagonal,
            len(rule.model_rows),
            self._packed(rule.model_rows, np.int64),
            self._packed(rule.model_steps, wide),
            *self._history_arguments(history, slots),
            sums,
        )
        return sums.sum(axis=2)

    def advance(
        self,
        vectors: RowArray,
        active: HostArray,
        weights: HostArray,
        history: RowArray,
        slots: HostArray,
        out: int,
    ) -> None:
        wide = double(vectors.dtype)
        self._launch(
            instance("advance", vectors.dtype, history.dtype, wide),
            self._grid(active),
            vectors,
            self._packed(active, np.int64),
            self._packed(weights, wide),
            *self._history_arguments(history, slots),
            out,
        )

    def gershgorin_csr(self, matrix: Any) -> Gershgorin:
        xp, wide, blocks = self.xp, double(matrix.dtype), -(-self.n // THREADS)
        index = np.promote_types(matrix.indptr.dtype, matrix.indices.dtype)
        diagonal, radius = self.empty(dtype=matrix.dtype), self.empty(dtype=np.float64)
        skews = xp.empty(blocks * THREADS // WARP, dtype=wide)
        self._launch(
            instance("gershgorin", matrix.dtype, wide, index),
            (blocks, 1),
            self._packed(matrix.indptr, index),
            self._packed(matrix.indices, index),
            matrix.data,
            diagonal,
            radius,
            skews,
        )
        return Gershgorin(diagonal, radius, complex(self.total(skews.sum())))

    def _grid(self, active: HostArray) -> tuple[int, int]:
        return -(-self.n // TILE), len(active)

    def _packed(self, array: Any, dtype: Any) -> Any:
        return self.xp.ascontiguousarray(self.to_device(array), dtype=dtype)

    def _history_arguments(self, history: RowArray, slots: HostArray) -> tuple[Any, ...]:
        return history.shape[1], history, len(slots), self._packed(slots, np.int64)

    def _launch(self, name: str, grid: tuple[int, int], *arguments: Any) -> None:
        """Every kernel takes n first. It sees bare pointers, and would misread a strided array."""
        values = [np.int64(a) if isinstance(a, int) else a for a in (self.n, *arguments)]
        if not all(value.flags.c_contiguous for value in values):
            raise RuntimeError(f"the kernel {name} was given an array that is not C-ordered")
        _compiled(self.xp, name)(grid, (THREADS,), tuple(values))


@cache
def _compiled(cupy: Any, name: str) -> Any:
    """CuPy compiles it once for each kind of device, and keeps the result on disk."""
    module = cupy.RawModule(code=SOURCE, options=OPTIONS, name_expressions=[name])
    return module.get_function(name)
