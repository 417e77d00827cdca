"""Turning what the user passed into an `Operator`, without changing it."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Backend
from .._backends.compiled import cpu_backend, packed
from .._backends.cpu import csr_on
from .._backends.gpu import GpuBackend, on_gpu
from .._types import RowArray, working_dtype
from .base import Operator, not_finite
from .foreign import admitted
from .gpu import GpuSparseMatrix, canonical_csr, check_current_device
from .host import HostSparseMatrix
from .opaque import Opaque
from .products import Products
from .scipy_wrappers import inner_matrix, inner_parts
from .stored import DenseMatrix
from .validity import require_valid


def unwrapped(op: Any) -> Any:
    """`op` as a matrix if it is one in disguise. Raises unless it is usable and 2-D."""
    op = admitted(op, "the operator")
    if isinstance(op, list | tuple):
        op = np.asarray(op)
    if not hasattr(op, "shape") or not any(
        hasattr(op, name) for name in ("matvec", "matmat", "__matmul__")
    ):
        raise TypeError(
            f"cannot use a {type(op).__name__} as an operator; pass an array, a sparse matrix, a "
            "LinearOperator, or an object with `shape` and one of `matvec`, `matmat` and `@`"
        )
    if len(op.shape) != 2:
        raise ValueError(f"the operator must be a square matrix, but has shape {tuple(op.shape)}")
    if is_product_operator(op):
        op._require_rows(op.dtype.itemsize, "an eigenvector")
    for part in inner_parts(op):
        require_valid(part, "a matrix inside the operator")
    matrix = inner_matrix(op)
    return op if matrix is None else matrix


def is_product_operator(op: Any) -> bool:
    """Asked without importing that class, which would import SciPy's sparse solvers."""
    module = sys.modules.get("ipt_sparse._product.operator")
    return module is not None and isinstance(op, module.ProductOperator)


def square_size(op: Any) -> int:
    rows, columns = op.shape
    if rows != columns or rows < 1:
        raise ValueError(f"the operator must be square and not empty, but is {rows} x {columns}")
    return int(rows)


def as_operator(op: Any, hermitian: bool, diag: Any, columns: int) -> Operator:
    """Adapt an `unwrapped` operator, of which about `columns` eigenpairs are wanted."""
    n = square_size(op)
    backend: Any
    if is_product_operator(op):
        from .product import ProductMatrix, built_if_quick

        backend, op = cpu_backend(n, columns, n * op._moves.size), built_if_quick(op, hermitian)
        if not sp.issparse(op):
            return ProductMatrix(backend, op, hermitian, checked_diagonal(diag, backend))
    if sp.issparse(op):
        matrix = as_csr(op)
        backend = cpu_backend(n, columns, matrix.nnz)
        return HostSparseMatrix(backend, matrix, hermitian, checked_diagonal(diag, backend))
    backend = GpuBackend(n) if on_gpu(op) else cpu_backend(n, columns)
    diagonal = checked_diagonal(diag, backend)
    if on_gpu(op) and hasattr(op, "tocsr"):
        return GpuSparseMatrix(backend, canonical_csr(op), hermitian, diagonal)
    if not isinstance(op, backend.xp.ndarray):
        return Opaque(backend, Products(op, backend), hermitian, diagonal, columns)
    if on_gpu(op):
        check_current_device(op)
    matrix = backend.to_device(op, working_dtype(op.dtype))
    if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
        matrix = backend.xp.ascontiguousarray(matrix)
    dense = DenseMatrix(backend, matrix, hermitian, diagonal)
    dense.prefer_single(columns)
    return dense


def as_real_operator(op: Any, diag: Any, columns: int) -> Operator:
    """A Hermitian operator in real arithmetic if it can be. Its results keep the user's type."""
    own = real_if_possible(op)
    operator = as_operator(own, True, diag, columns)
    operator.result_dtype = operator.dtype if own is op else working_dtype(op.dtype)
    return operator


def real_if_possible(op: Any) -> Any:
    """A matrix on the host without its imaginary part, if that is zero. QuTiP stores all so."""
    if not (sp.issparse(op) or isinstance(op, np.ndarray)) or op.dtype.kind != "c":
        return op
    if not sp.issparse(op):
        return op if op.imag.any() else np.ascontiguousarray(op.real)
    op = as_csr(op)
    if op.data.imag.any():
        return op
    return csr_on(np.ascontiguousarray(op.data.real), op.indices, op.indptr, op.shape[1])


def as_csr(matrix: Any) -> Any:
    """A CSR array of native floats, which shares the input's arrays where it can."""
    dtype = working_dtype(matrix.dtype)
    if matrix.format != "csr":
        if matrix.dtype != dtype and matrix.format not in ("lil", "dok"):
            # Before repeated entries are added up, which could overflow a small integer type.
            data, matrix = matrix.data.astype(dtype), matrix.__class__(matrix, copy=False)
            matrix.data = data
        matrix = matrix.tocsr()
    index = np.int32 if matrix.indices.itemsize == matrix.indptr.itemsize == 4 else np.int64
    used = int(matrix.indptr[-1])
    data, columns = packed(matrix.data[:used], dtype), packed(matrix.indices[:used], index)
    return csr_on(data, columns, packed(matrix.indptr, index), matrix.shape[1])


def checked_diagonal(diag: Any, backend: Backend) -> RowArray | None:
    if diag is None:
        return None
    diag = admitted(diag, "diag")
    if on_gpu(diag) and backend.xp is np:
        raise TypeError(
            "diag is on the GPU but the operator is not; pass diag.get(), or make the operator a "
            "cupyx.scipy.sparse.linalg.LinearOperator"
        )
    values = (
        diag if hasattr(diag, "dtype") and not isinstance(diag, np.matrix) else np.asarray(diag)
    )
    if hasattr(values, "tocsr") or values.shape not in ((backend.n_local,), (1, backend.n_local)):
        raise ValueError(
            f"diag must be a vector with one entry for each of the {backend.n_local} rows, "
            f"but has shape {values.shape}"
        )
    values = backend.to_device(values.astype(working_dtype(values.dtype, "diag"), copy=False))
    if not backend.xp.isfinite(values).all():
        raise not_finite("diag")
    return values.reshape(-1)
