"""Quick tests of whether an operator is too far from diagonal. `diagnose` shares them."""

import numpy as np

from .._backends.blas import scipy_linalg
from .._check.search import Search
from .._iteration.policy import LARGEST_MODEL, WHOLE_MATRIX
from .._operators.base import Operator
from .._problem.order import Order
from .._problem.pairs import Pairs
from .._problem.targets import Target
from .._types import epsilon

# A first-order correction above this norm means that couplings compete with gaps.
STRONG = 0.3
# An eigenvector reaches a few times further in energy than the spread of its basis state.
LARGEST_CROWD = LARGEST_MODEL // 4
# Enough to place the end of a spectrum to about a thousandth of its width.
_LANCZOS_STEPS = 30
# The chance of overlooking an eigenvalue far outside the diagonal's range. It costs only time.
_ROUGH_RISK = 0.1


def too_crowded(op: Operator, target: Target, crowd: int) -> bool:
    """Rayleigh-Ritz copes with a crowd at an end of the spectrum, unless that is most of it."""
    if target.extremal and op.hermitian:
        return 2 * crowd >= op.n > LARGEST_CROWD
    return crowd > LARGEST_CROWD


def far_from_diagonal(op: Operator, target: Target) -> bool:
    """Whether a typical wanted state mixes strongly with more states than a model could hold."""
    backend = op.backend
    if target.order.real and target.order.which == "LI":
        return op.n > WHOLE_MATRIX  # a real diagonal says nothing of imaginary parts
    if op.n <= max(WHOLE_MATRIX, LARGEST_CROWD):
        return False
    row = target.nearest_rows(backend, op.diagonal, target.count // 2 + 1)[-1:]
    gaps = abs(op.diagonal - backend.gather(row, op.diagonal)[0].item())
    if op.entries and not too_crowded(op, target, backend.count(gaps < op.coupling_norm(row))):
        return False
    couplings = abs(op.couplings_of(row)[0])
    ratios = couplings / backend.xp.maximum(gaps, couplings + np.finfo(couplings.dtype).tiny)
    spread, correction = np.sqrt(backend.dots([couplings, ratios], [couplings, ratios]))
    if not (correction > STRONG and too_crowded(op, target, backend.count(gaps < spread))):
        return False
    return not op.revise_diagonal(row) or far_from_diagonal(op, target)


def diagonal_misleads(op: Operator, target: Target) -> bool:
    """Whether an eigenvalue lies further beyond the diagonal than a typical wanted state spreads.

    The diagonal then points to the wrong rows, as it does past a phase transition. The test takes
    a few products, and at most `_LANCZOS_STEPS`.
    """
    if not (target.extremal and op.hermitian):
        return False
    backend, order = op.backend, target.order
    if order.which == "LM" or op.n <= LARGEST_CROWD:
        return False
    rows = target.nearest_rows(backend, op.diagonal, target.count // 2 + 1)
    first, row = float(order.key(backend.gather(rows, op.diagonal)[0][0])), rows[-1:]
    couplings = abs(op.couplings_of(row)[0])
    spread = float(backend.dots([couplings], [couplings])[0]) ** 0.5
    resolution = epsilon(op.dtype) * (abs(first) + spread) or 1.0
    search = Search(op, order, Pairs.none(backend, op.dtype), first - spread, resolution)
    return search.run(_ROUGH_RISK, _LANCZOS_STEPS, seed=0).lead is not None


def end_of_spectrum(op: Operator, order: Order) -> tuple[float, float]:
    """A key that the first eigenvalue of a Hermitian operator reaches, and its residual norm.

    It takes `_LANCZOS_STEPS` products.
    """
    backend, steps = op.backend, min(_LANCZOS_STEPS, op.n)
    vector = backend.noise(7)[None].astype(op.dtype)
    previous = 0 * vector
    diagonal: list[float] = []
    sizes: list[float] = []
    for _ in range(steps + 1):
        sizes.append(float(backend.dots(vector, vector)[0].real) ** 0.5)
        if len(diagonal) == steps or not sizes[-1]:
            break
        vector /= sizes[-1]
        image = op.images_of(vector) - sizes[-1] * previous
        diagonal.append(float(backend.dots(vector, image)[0].real))
        previous, vector = vector, image - diagonal[-1] * vector
    values, weights = scipy_linalg().eigh_tridiagonal(diagonal, sizes[1:-1])
    first = order.key(values).argmin()
    return float(order.key(values)[first]), float(sizes[-1] * abs(weights[-1, first]))
