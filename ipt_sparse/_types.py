"""Array aliases, and the arithmetic of precisions."""

import sys
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

HostArray: TypeAlias = NDArray[Any]
"""A NumPy array whose size does not grow with n. It is the same on every MPI rank."""

RowArray: TypeAlias = NDArray[Any]
"""An array of the backend whose last axis runs over the operator's (local) rows.

On a GPU it is CuPy's array, which has the same methods. A *block* is a C-ordered `RowArray` of
shape (columns, rows): the transpose of the paper's Z, so that each vector is contiguous and can
leave the iteration without any copying.
"""

NO_ROWS: HostArray = np.empty(0, np.int64)
# It keeps a divisor or a logarithm's argument from being zero.
TINY = 1e-300
# Sorting an entry takes as long as scanning this many slots of a table.
_TABLE_PAYS = 32


def namespace(array: RowArray) -> Any:
    """NumPy or CuPy, whichever `array` belongs to."""
    return np if isinstance(array, np.ndarray) else sys.modules["cupy"]


def working_dtype(dtype: Any, what: str = "the operator") -> np.dtype[Any]:
    """The native single or double precision type in which numbers of `dtype` are handled."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f" and dtype.itemsize <= 8:
        return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return dtype.newbyteorder("=")
    raise TypeError(f"{what} has dtype {dtype}; convert it to float64 or complex128")


@cache
def epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def is_single(dtype: Any) -> bool:
    return np.dtype(dtype).char in "fF"


def single(dtype: Any) -> np.dtype[Any]:
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def double(dtype: Any) -> np.dtype[Any]:
    return np.promote_types(dtype, np.float64)


def complex_like(dtype: Any) -> np.dtype[Any]:
    return np.promote_types(dtype, np.complex64)


def in_precision(block: RowArray, dtype: Any) -> RowArray:
    """A real or complex block, as precise as `dtype`. It may be the block itself."""
    return block.astype(able_to_hold(np.finfo(dtype).dtype, block), copy=False)


def able_to_hold(dtype: Any, values: Any) -> np.dtype[Any]:
    """`dtype`, made complex if `values` are."""
    return complex_like(dtype) if values.dtype.kind == "c" else np.dtype(dtype)


def among(rows: HostArray, ordered: HostArray) -> HostArray:
    """Which of `rows` are in the sorted and non-empty `ordered`."""
    return ordered[np.minimum(np.searchsorted(ordered, rows), len(ordered) - 1)] == rows


def distinct(rows: HostArray) -> tuple[HostArray, HostArray]:
    """`np.unique(rows, return_inverse=True)`, without its sort where a table is quicker."""
    if not len(rows) or (size := int(rows.max()) + 1) > _TABLE_PAYS * len(rows):
        return np.unique(rows, return_inverse=True)
    present = np.zeros(size, bool)
    present[rows] = True
    found, places = np.flatnonzero(present), np.empty(size, np.intp)
    places[found] = np.arange(len(found))
    return found, places[rows]
