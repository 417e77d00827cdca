"""Refusing arrays that do not say what their entries are: masked ones, and malformed sparse ones.

SciPy checks little when a sparse matrix is made, and nothing when its arrays are changed. Its
compiled code and ours then trust every index, so this has to come before any conversion.
"""

from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.gpu import on_gpu

# A diagonal may lie outside the matrix, but beyond this its offset overflows SciPy's indices.
_FARTHEST_DIAGONAL = 2**30


class _Malformed(Exception):
    """Says what is wrong with the arrays of a sparse matrix."""


def require_valid(array: Any, name: str) -> None:
    """`array` may be anything that a user passes. Only arrays, and lists of them, can fail."""
    if isinstance(array, list | tuple):
        for row in array:
            if isinstance(row, np.ndarray):
                require_valid(row, name)
    elif isinstance(array, np.ndarray):
        if np.ma.is_masked(array):
            raise ValueError(
                f"{name} has masked entries, which stand for no value; give them one, as in "
                "array.filled(0), or leave out their rows and columns"
            )
    elif (sp.issparse(array) or on_gpu(array)) and getattr(array, "format", None) in _CHECKS:
        require_valid(array.data, name)
        try:
            _CHECKS[array.format](array)
        except _Malformed as fault:
            raise ValueError(
                f"{name} is a malformed {array.format.upper()} matrix of shape {array.shape}: "
                f"{fault}; correct the arrays that it was made from"
            ) from None


def _check_compressed(matrix: Any) -> None:
    data, indices, indptr = matrix.data, matrix.indices, matrix.indptr
    height, width = (1, *matrix.shape)[-2:]
    _check_lengths(data, 3 if matrix.format == "bsr" else 1, "indices", indices)
    if matrix.format == "bsr":
        if 0 in data.shape[1:] or height % data.shape[1] or width % data.shape[2]:
            raise _Malformed(f"blocks of shape {data.shape[1:]} do not tile it")
        height, width = height // data.shape[1], width // data.shape[2]
    lines, places = (width, height) if matrix.format == "csc" else (height, width)
    _check_integers("indptr", indptr)
    if len(indptr) != lines + 1:
        raise _Malformed(f"indptr has {len(indptr)} entries, and needs {lines + 1}")
    first, used = int(indptr[0]), int(indptr[-1])
    if first:
        raise _Malformed(f"indptr starts at {first}, and not at 0")
    if used > len(data):
        raise _Malformed(f"indptr ends at {used}, but data has only {len(data)} entries")
    if (indptr[1:] < indptr[:-1]).any():
        raise _Malformed("indptr decreases")
    _check_range("row" if matrix.format == "csc" else "column", indices[:used], places)


def _check_coordinates(matrix: Any) -> None:
    # From SciPy 1.13 on there is an array for each of any number of axes.
    arrays = getattr(matrix, "coords", None) or [
        getattr(matrix, axis) for axis in ("row", "col") if hasattr(matrix, axis)
    ]
    for axis, indices, size in zip(("row", "column"), arrays, matrix.shape, strict=False):
        _check_lengths(matrix.data, 1, f"the array of {axis}s", indices)
        _check_range(axis, indices, size)


def _check_diagonals(matrix: Any) -> None:
    if not hasattr(matrix, "offsets"):
        return
    _check_lengths(matrix.data, 2, "offsets", matrix.offsets)
    offsets = matrix.offsets.tolist()
    if len(set(offsets)) < len(offsets):
        raise _Malformed("an offset is repeated")
    if max(map(abs, offsets), default=0) > max(_FARTHEST_DIAGONAL, *matrix.shape):
        raise _Malformed(f"the offset {max(offsets, key=abs)} is out of range")


def _check_lists(matrix: Any) -> None:
    lengths = list(map(len, matrix.rows))
    if len(lengths) != matrix.shape[0] or lengths != list(map(len, matrix.data)):
        raise _Malformed("rows and data need a list for each row, and of the same length")
    _check_range("column", np.fromiter(chain.from_iterable(matrix.rows), np.int64), matrix.shape[1])


def _check_lengths(data: Any, axes: int, name: str, indices: Any) -> None:
    if getattr(data, "ndim", None) != axes:
        raise _Malformed(f"data is not a {axes}-D array")
    _check_integers(name, indices)
    if len(indices) != len(data):
        raise _Malformed(f"{name} has {len(indices)} entries, but data has {len(data)}")


def _check_integers(name: str, indices: Any) -> None:
    if getattr(indices, "ndim", None) != 1 or indices.dtype.kind not in "iu":
        raise _Malformed(f"{name} is not a 1-D array of integers")


def _check_range(axis: str, indices: Any, size: int) -> None:
    if not len(indices):
        return
    # Read without their sign, negative indices are too large, so one pass clears a sound matrix.
    top = int(indices.view(indices.dtype.str.replace("i", "u")).max())
    if top < min(size, 2 ** (8 * indices.dtype.itemsize - 1)):
        return
    indices = indices.get() if on_gpu(indices) else indices
    least, most = int(indices.min()), int(indices.max())
    if least < 0 or most >= size:
        from_one = ", as if they counted from 1" if least > 0 and most == size else ""
        raise _Malformed(
            f"its {axis} indices run from {least} to {most}{from_one}, out of the range 0 to "
            f"{size - 1}"
        )


_CHECKS = {
    **dict.fromkeys(("csr", "csc", "bsr"), _check_compressed),
    "coo": _check_coordinates,
    "dia": _check_diagonals,
    "lil": _check_lists,
}
