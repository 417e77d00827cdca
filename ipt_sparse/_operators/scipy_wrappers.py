"""Looking inside the operators that SciPy (and CuPy, under the same names) builds from others.

Their classes are private, so they are recognised by name. One that is not recognised is merely
treated as opaque.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import RowArray, working_dtype

_COMBINATIONS = ("_SumLinearOperator", "_ScaledLinearOperator", "_ProductLinearOperator")
_MIRRORS = ("_AdjointLinearOperator", "_TransposedLinearOperator")


def _kind(op: Any) -> str:
    library = type(op).__module__.partition(".")[0]
    return type(op).__name__ if library in ("scipy", "cupyx") else ""


def inner_parts(op: Any) -> Iterator[Any]:
    """All that `op` was built from, at any depth."""
    for part in getattr(op, "args", ()) if _kind(op) else ():
        yield part
        yield from inner_parts(part)


def inner_matrix(op: Any) -> Any:
    """The matrix that `op` equals, if it is made of matrices by scaling, adding or transposing."""
    kind = _kind(op)
    if kind in ("MatrixLinearOperator", "_AdjointMatrixOperator"):
        return op.A
    if kind == "IdentityOperator" and type(op).__module__.startswith("scipy"):
        return sp.identity(op.shape[0], dtype=op.dtype or float, format="csr")
    if kind not in ("_ScaledLinearOperator", "_SumLinearOperator", *_MIRRORS):
        return None
    first = inner_matrix(op.args[0])
    if first is None:
        return None
    if kind in _MIRRORS:
        return first.T if kind == "_TransposedLinearOperator" else first.T.copy().conj()
    # Copies, because sums and conversions may sort a sparse matrix in place.
    first = first.copy()
    if first.dtype != working_dtype(first.dtype):
        first = first.astype(working_dtype(first.dtype))
    if kind == "_ScaledLinearOperator":
        return first * op.args[1]
    second = inner_matrix(op.args[1])
    return None if second is None else first + second.copy()


def inner_diagonal(op: Any) -> RowArray | None:
    """The diagonal, if `op` or all the terms that it is made of can tell theirs."""
    if callable(getattr(op, "diagonal", None)):
        return op.diagonal()
    kind = _kind(op)
    if kind == "_ScaledLinearOperator":
        part = inner_diagonal(op.args[0])
        return None if part is None else part * op.args[1]
    if kind == "_SumLinearOperator":
        first, second = (inner_diagonal(term) for term in op.args)
        return None if first is None or second is None else first + second
    matrix = inner_matrix(op)
    if matrix is None:
        return None
    diagonal = (np.asarray(matrix) if isinstance(matrix, np.matrix) else matrix).diagonal()
    return diagonal.astype(working_dtype(diagonal.dtype))


def takes_blocks(op: Any) -> bool:
    """Whether `op.matmat` is a true block product.

    The inherited one hands n x 1 arrays to `matvec`, where `d * x` broadcasts to n x n.
    """
    kind = _kind(op)
    if kind == "_CustomLinearOperator":
        return getattr(op, "_CustomLinearOperator__matmat_impl", None) is not None
    if kind in (*_COMBINATIONS, "_PowerLinearOperator"):
        return all(takes_blocks(term) for term in op.args if hasattr(term, "matmat"))
    if kind in _MIRRORS:
        return False
    owners = [c for c in type(op).__mro__ if "matmat" in vars(c) or "_matmat" in vars(c)]
    if owners and owners[0].__name__ == "LinearOperator" and hasattr(owners[0], "_matvec"):
        return False
    return hasattr(op, "matmat")
