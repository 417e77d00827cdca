"""CuPy's sparse matrices, and what a solve on the GPU rules out."""

import sys
from typing import Any

import numpy as np

from .._backends.gpu import on_gpu
from .._options import Options
from .._types import HostArray, working_dtype
from .stored import SparseMatrix


def check_gpu_options(op: Any, options: Options) -> None:
    if on_gpu(op) and (options.comm is not None or options.executor is not None):
        raise ValueError(
            "a CuPy operator is solved on one GPU; leave out comm and executor, or pass a NumPy "
            "or SciPy operator"
        )


def check_current_device(array: Any) -> None:
    current = sys.modules["cupy"].cuda.runtime.getDevice()
    if array.device.id != current:
        raise ValueError(
            f"the matrix is on GPU {array.device.id}, but GPU {current} is the current one; "
            f"make the call inside `with cupy.cuda.Device({array.device.id}):`"
        )


def canonical_csr(matrix: Any) -> Any:
    """The input itself if CuPy can multiply by it as it is, or else a converted copy.

    CuPy would convert another format at every product, and sort a CSR matrix in place.
    """
    check_current_device(matrix.data)
    dtype = working_dtype(matrix.dtype)
    as_it_is = matrix.format == "csr" and matrix.dtype == dtype and matrix.data.flags.c_contiguous
    if as_it_is and matrix.has_canonical_format:
        return matrix
    matrix = matrix.astype(dtype).tocsr()
    matrix.sum_duplicates()
    return matrix


class GpuSparseMatrix(SparseMatrix):
    """Only the few rows that the model space or the proof asks for are read by the host."""

    def _entries(self, rows: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        strip = self.matrix[self.backend.to_device(rows)]
        starts, columns, values = self.backend.to_host(strip.indptr, strip.indices, strip.data)
        return np.repeat(np.arange(len(rows)), np.diff(starts)), columns, values
