"""Turning the user's `v0` into start vectors."""

from typing import Any

import numpy as np

from ._backends.arrays import Backend
from ._core.pairs import Pairs
from ._operators.base import Operator, not_finite
from ._types import Long, able_to_hold, working_dtype


def checked_columns(v0: Any, backend: Backend, k: int) -> Long:
    """`v0` as a 2-D array of floats, which may be the user's own."""
    if v0 is None:
        return None
    v0 = v0.toarray() if hasattr(v0, "toarray") else v0
    v0 = np.asarray(v0) if isinstance(v0, list | tuple | np.matrix) else v0
    if not hasattr(v0, "dtype"):
        raise TypeError(f"v0 must be an array, such as a result's eigenvectors, not {type(v0)}")
    v0 = backend.to_device(v0, working_dtype(v0.dtype, "v0"))
    v0 = v0[:, None] if v0.ndim == 1 else v0
    if v0.ndim != 2 or len(v0) != backend.n_local or v0.shape[1] > k:
        raise ValueError(
            f"v0 must have {backend.n_local} rows and at most k = {k} columns, "
            f"but has shape {v0.shape}"
        )
    return v0


def start_pairs(op: Operator, v0: Any, k: int) -> Pairs | None:
    """`v0` as unit vectors of the operator's type, with eigenvalues that are not known yet."""
    backend = op.backend
    v0 = checked_columns(v0, backend, k)
    if v0 is None:
        return None
    sizes = np.array([backend.largest(abs(column)) for column in v0.T])
    if not np.isfinite(sizes).all():
        raise not_finite("v0")
    if not sizes.any():
        return None
    block = v0.T[backend.to_device(np.flatnonzero(sizes))]
    block = block / backend.to_device(sizes[sizes > 0, None])
    if block.dtype.kind == "c" and op.dtype.kind != "c":
        block = _real_if_possible(op, block)
    block = backend.xp.ascontiguousarray(block, able_to_hold(op.dtype, block))
    start = Pairs(np.full(len(block), np.nan), block, np.full(len(block), np.inf))
    start.scale(1 / np.sqrt(backend.dots(block, block).real))
    return start


def _real_if_possible(op: Operator, block: Any) -> Any:
    """A real symmetric operator has real eigenvectors, so only the phases need removing."""
    if op.hermitian:
        phases = np.exp(-0.5j * np.angle(op.backend.dots(block.conj(), block)))
        return (block * op.backend.to_device(phases[:, None])).real
    return block if op.backend.count(block.imag != 0) else block.real
