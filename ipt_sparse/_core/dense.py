"""A general matrix that is small enough to be solved whole, by LAPACK."""

from functools import partial

import numpy as np
import scipy.linalg

from .._backends.interruptible import interruptibly
from .._operators.base import Operator
from .._types import HostArray, able_to_hold, epsilon
from .context import Context
from .extraction import orthonormalise_eigenspaces, turn_to_labels
from .pairs import Pairs
from .small import gap_to_others


def dense_pairs(context: Context) -> Pairs:
    """The wanted pairs, with errors from the left eigenvectors."""
    op, target, rows = context.op, context.target, np.arange(context.op.n)
    matrix = op.submatrix(rows)
    centre = np.median(matrix.diagonal().real)
    logs, scaled = balanced(matrix - centre * np.eye(op.n))
    values, left, right = interruptibly(partial(scipy.linalg.eig, scaled, left=True), _work(op))
    vectors = _unit_rows(right.T, logs)
    weights = abs(vectors[:, target.rows]) ** 2
    chosen = np.flatnonzero(target.contenders(values + centre, np.zeros(op.n), weights))
    if not len(chosen):
        return Pairs.none(op.backend, op.dtype)
    gap = gap_to_others(values[chosen[: target.count]], values)
    values, left, right, vectors = values[chosen], left.T[chosen], right.T[chosen], vectors[chosen]
    values = values if right.dtype.kind == "c" else values.real

    # To first order an eigenvalue is off by <y, r> / <y, x>.
    bounds = abs(right @ scaled.T - values[:, None] * right)
    bounds += epsilon(float) * abs(right) @ abs(scaled).T
    errors = (abs(left) * bounds).sum(axis=1) / np.maximum(
        abs((left.conj() * right).sum(axis=1)), 1e-150
    )
    overlaps = abs((_unit_rows(left, -logs).conj() * vectors).sum(axis=1))

    values += centre
    off_diagonal = abs(matrix - np.diag(matrix.diagonal()))
    couplings = np.maximum(off_diagonal.sum(axis=0), off_diagonal.sum(axis=1))
    context.note_scale(couplings[abs(vectors).argmax(axis=1)].max(), abs(values).max())
    # Undoing the scaling can magnify a vector's rounding errors.
    residuals = np.linalg.norm(vectors @ matrix.T - values[:, None] * vectors, axis=1)
    for j in np.flatnonzero(residuals > context.goal):
        vectors[j] = _null_vector(matrix - values[j] * np.eye(op.n), context.goal)
    errors[orthonormalise_eigenspaces(matrix, values, vectors, context.goal)] = 0
    block = op.backend.spread(vectors, rows, able_to_hold(op.dtype, vectors))
    images = op.images_of_start(block, rows, vectors)
    pairs = Pairs(values, block, op.backend.residual_norms(block, images, values))
    pairs.exhaustive, pairs.gap = op.n == op.n_whole, gap
    pairs.error, pairs.condition = errors.max(), 1 / max(overlaps.min(), 1e-150)
    turn_to_labels(context, pairs, images)
    return pairs


def dense_values(op: Operator) -> HostArray:
    """All eigenvalues, in under half the time that their vectors would take."""
    matrix = op.submatrix(np.arange(op.n))
    centre = np.median(matrix.diagonal().real)
    scaled = balanced(matrix - centre * np.eye(op.n))[1]
    return interruptibly(partial(np.linalg.eigvals, scaled), _work(op) / 2) + centre


def _work(op: Operator) -> float:
    return op.prices.dense * op.n**3 / 4


def balanced(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """log s, and A_ij s_j / s_i, for scales s that make opposite entries alike in size.

    It is a least-squares fit, and exact for a rate matrix with detailed balance. LAPACK's own
    balancing stops far short of that.
    """
    sizes = abs(matrix)
    np.fill_diagonal(sizes, 0)
    strengths = np.sqrt(sizes * sizes.T)
    logs, degrees = np.log(np.where(strengths > 0, sizes, 1)), strengths.sum(axis=1)
    # The small lift fixes the free constant of each connected part.
    laplacian = np.diag(degrees * (1 + 1e-12) + (degrees == 0)) - strengths
    logs = np.linalg.solve(laplacian, (strengths * (logs - logs.T)).sum(axis=1) / 2)
    scaled = matrix * np.exp(np.clip(logs - logs[:, None], -200, 200))
    if np.linalg.norm(scaled) < np.linalg.norm(matrix):
        return logs, scaled
    return 0 * logs, matrix


def _unit_rows(vectors: HostArray, logs: HostArray) -> HostArray:
    """The rows times exp(`logs`), which may overflow by itself, scaled to unit length."""
    sizes = np.where(vectors == 0, -np.inf, np.log(np.maximum(abs(vectors), 1e-300))) + logs
    scaled = vectors / np.maximum(abs(vectors), 1e-300) * np.exp(sizes - sizes.max(axis=1)[:, None])
    return np.asarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))


def _null_vector(matrix: HostArray, tol: float) -> HostArray:
    """A unit vector that the matrix shrinks to `tol`: by QR if that shows one, else by the SVD."""
    basis, triangle, _ = scipy.linalg.qr(matrix.conj().T, pivoting=True)
    return basis[:, -1] if abs(triangle[-1, -1]) <= tol else np.linalg.svd(matrix)[2][-1].conj()
