"""Making sure that the B of Av = λBv is positive definite."""

from typing import Any

import numpy as np

from .._backends.gpu import on_gpu
from .._operators import factors
from .._operators.adapt import as_real_operator, square_size, unwrapped
from .._operators.base import Operator
from .._problem.order import Order
from .._problem.pairs import Pairs
from .._types import TINY, epsilon
from .search import STRICT_RISK, Search

# Conjugate gradients get this far on a condition number of 100, and then of 10^6.
_FEW_STEPS, _MANY_STEPS = 100, 10_000
# Factors that take more multiply-adds than this, about a minute's worth, are no quick check.
_QUICK_FACTORS = 1e11


def checked_metric(matrix: Any, a: Operator, columns: int) -> Operator:
    """The user's `M` as an operator to go with `a`, or an error that names it."""
    try:
        matrix = unwrapped(matrix)
        if on_gpu(matrix) or a.backend.xp is not np:
            raise TypeError("generalised problems run on the CPU; move both operators there")
        if square_size(matrix) != a.n:
            raise ValueError(f"it has {matrix.shape[0]} rows, and the operator has {a.n}")
        b = as_real_operator(matrix, None, columns)
        if np.finfo(b.dtype).bits != np.finfo(a.dtype).bits:
            raise TypeError(f"it is {b.dtype} and the operator {a.dtype}; use one precision")
        _require_definite(b)
    except (ValueError, TypeError) as error:
        raise type(error)(f"M is unusable: {error}") from None
    return b


def _require_definite(b: Operator) -> None:
    if b.entries:
        if (b.entries.radius < (1 - 100 * epsilon(b.dtype)) * b.diagonal).all():
            return
        if b.diagonal.min() <= 0:
            raise _indefinite(f"its diagonal entry {b.diagonal.argmin()} is not positive")
    # An eigenvalue under this is lost in the rounding of the products.
    least = 100 * epsilon(b.dtype) * float(abs(b.diagonal).min())
    search = Search(b, Order(), Pairs.none(b.backend, b.dtype), least, least or TINY)
    finding = search.run(STRICT_RISK, _FEW_STEPS, 0)
    work = factors.estimate(b.pattern()).work if b.storable and not finding.finished else np.inf
    if work < _QUICK_FACTORS:
        if factors.definite_solver(b.shifted(least, b.dtype), work) is None:
            raise _indefinite("its Cholesky factors do not exist")
        return
    finding = finding if finding.finished else search.run(STRICT_RISK, _MANY_STEPS, 0)
    if finding.lead is not None:
        raise _indefinite("a vector x has x^H M x <= 0, to within rounding")
    if not finding.finished:
        raise _indefinite("or else it is too nearly singular to tell")


def _indefinite(evidence: str) -> ValueError:
    return ValueError(
        f"it is not positive definite ({evidence}); remove any linear dependence from the basis, "
        "or use SciPy's eigsh with sigma, or its dense eig"
    )
