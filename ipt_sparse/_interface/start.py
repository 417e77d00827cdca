"""Turning the user's `v0` into start vectors."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.gpu import on_gpu
from .._operators.base import Operator, not_finite
from .._operators.foreign import admitted_vectors
from .._problem.pairs import Pairs
from .._types import HostArray, RowArray, able_to_hold, double, namespace, working_dtype


def checked_columns(v0: Any, rows: int, k: int) -> Any:
    """`v0` as a 2-D array of floats, which may be sparse, and may be the user's own."""
    if v0 is None:
        return None
    v0 = admitted_vectors(v0, "v0")
    if isinstance(v0, list | tuple):
        v0 = np.asarray([row.get() if on_gpu(row) else row for row in v0])
    elif on_gpu(v0):
        v0 = v0.get() if hasattr(v0, "toarray") else v0  # sparse pairs live on the host
    elif not hasattr(v0, "dtype"):
        raise TypeError(f"v0 must be an array, such as a result's eigenvectors, not {type(v0)}")
    elif not sp.issparse(v0):
        v0 = np.asarray(v0)
    dtype = working_dtype(v0.dtype, "v0")
    v0 = v0.reshape((v0.shape[0], 1)) if v0.ndim == 1 else v0
    if v0.ndim != 2 or v0.shape[0] != rows or v0.shape[1] > k:
        raise ValueError(
            f"v0 must have {rows} rows and at most k = {k} columns, but has shape {v0.shape}"
        )
    numbers = v0.tocoo().data if sp.issparse(v0) else v0
    if not namespace(numbers).isfinite(numbers).all():
        raise not_finite("v0")
    return v0 if v0.dtype == dtype else v0.copy().astype(dtype)


def start_pairs(op: Operator, v0: Any) -> Pairs | None:
    """`checked_columns` as unit vectors of the operator's type, with eigenvalues not known yet."""
    if v0 is None:
        return None
    v0 = op.scaled(v0.T).T
    block = _sparse_block(op, v0) if sp.issparse(v0) else _dense_block(op, v0)
    if block is None:
        return None
    start = Pairs.rough(np.full(block.shape[0], np.nan), block)
    start.scale(1 / np.sqrt(_dots(op, block, block).real))
    return start


def _dense_block(op: Operator, v0: Any) -> RowArray | None:
    """The columns that are not zero, scaled so that their squares cannot overflow."""
    backend = op.backend
    v0 = backend.to_device(v0.get() if on_gpu(v0) and backend.xp is np else v0)
    sizes = np.array([backend.largest(abs(column)) for column in v0.T])
    if not sizes.any():
        return None
    block = v0.T[backend.to_device(np.flatnonzero(sizes))]
    block = _real_if_possible(op, block / backend.to_device(sizes[sizes > 0, None]))
    return backend.xp.ascontiguousarray(block, able_to_hold(op.dtype, block))


def _sparse_block(op: Operator, v0: Any) -> Any:
    """As `_dense_block`, but as CSR rows: a sparse result may be too large to hold densely."""
    block = sp.csr_array(v0.T, dtype=double(v0.dtype), copy=True)
    block.sum_duplicates()
    sizes = np.zeros(block.shape[0])
    np.maximum.at(sizes, block.tocoo().row, abs(block.data))
    sizes = op.backend.host_total(sizes)
    if not sizes.any():
        return None
    block = block[np.flatnonzero(sizes)]
    block.data /= np.repeat(sizes[sizes > 0], np.diff(block.indptr))
    block = _real_if_possible(op, block)
    return block.astype(able_to_hold(op.dtype, block))


def _dots(op: Operator, left: Any, right: Any) -> HostArray:
    if sp.issparse(left):
        return op.backend.host_total((left.conj() * right).sum(axis=1))
    return op.backend.dots(left, right)


def _real_if_possible(op: Operator, block: Any) -> Any:
    """A real symmetric operator has real eigenvectors, so only the phases need removing."""
    if block.dtype.kind != "c" or op.dtype.kind == "c":
        return block
    if not op.hermitian:
        return block if _dots(op, block.imag, block.imag).any() else block.real
    phases = np.exp(-0.5j * np.angle(_dots(op, block.conj(), block)))
    if sp.issparse(block):
        return (sp.diags_array(phases, format="csr") @ block).real
    return (block * op.backend.to_device(phases[:, None])).real
