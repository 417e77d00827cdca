"""The one dense solver: a matrix that is small enough to be solved whole, by LAPACK."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._algebra import beyond_a_wall, gap_to_others
from .._backends.blas import scipy_linalg
from .._backends.interruptible import interruptibly
from .._operators.base import Operator
from .._problem.pairs import Pairs
from .._problem.problem import Problem
from .._types import NO_ROWS, TINY, HostArray, able_to_hold, epsilon
from .convergence import judged
from .extraction import orthonormalise_eigenspaces, turn_to_labels
from .model import Model
from .policy import WHOLE_MATRIX

# Eigenvalues within this many times their errors may be one.
_SAME_VALUE = 10
# LAPACK's eigenvalues are good to this many eps of the largest.
_LAPACK_ROUNDING = 32


class Spectrum(NamedTuple):
    """LAPACK's eigenvalues, each with the size of the matrix whose rounding it has."""

    values: HostArray
    sizes: HostArray

    def doubtful(self, problem: Problem, found: HostArray) -> HostArray:
        """The others that rounding may have moved past the `found` ones, which have residuals."""
        tol, key = problem.tol, problem.target.order.key
        blurs = _LAPACK_ROUNDING * epsilon(float) * self.sizes
        blurred = blurs > max(tol.value, tol.rounding)
        if not (problem.target.has_region and blurred.any()):
            return NO_ROWS
        others = key(self.values).argsort()[len(found) :]
        return others[(blurred & (key(self.values) < key(found).max() + blurs))[others]]


def _are_exact(problem: Problem, matrix: HostArray, vectors: HostArray, owed: HostArray) -> bool:
    """Whether the images of `vectors` are what is `owed`, but for their own rounding."""
    residuals = np.linalg.norm(vectors @ matrix.T - owed, axis=1)
    tol, sizes = problem.tol, np.linalg.norm(abs(vectors) @ abs(matrix).T, axis=1)
    return bool(
        (residuals <= np.maximum(max(tol.value, tol.rounding), tol.rounding_of(sizes))).all()
    )


def suits_lapack(problem: Problem) -> bool:
    """Whether the model space is to be the whole matrix, or LAPACK looks the quicker."""
    op, options, target = problem.op, problem.options, problem.target
    if target.follow or options.bare:
        return False
    if options.model_space is not None:
        return options.model_space >= op.n
    if op.n <= WHOLE_MATRIX:
        return True
    if not (options.automatic and op.storable and op.backend.processes == 1):
        return False
    states = len(_places(problem) or range(op.n))
    return op.prices.lapack(states) < op.prices.usual_solve(target.count, op.group_width)


def _places(problem: Problem) -> range | None:
    """Those in a Hermitian spectrum of the wanted levels and the next, if they are few."""
    op, target, count = problem.op, problem.target, problem.target.count + 1
    at_one_end = problem.variational and target.has_region and len(target.order.sides) == 1
    if not (at_one_end and op.entries and WHOLE_MATRIX < op.n > 4 * count):
        return None
    return range(count) if target.order.which == "SA" else range(op.n - count, op.n)


def solve_whole(problem: Problem) -> Pairs:
    """The wanted pairs, with true residuals."""
    op = problem.op
    pairs = (_hermitian_pairs if op.hermitian else _general_pairs)(problem)
    # Sweeps would not bring the vectors of a general matrix under their own rounding.
    return judged(problem, pairs, "dense" if op.n == op.n_whole else "model", not op.hermitian)


def _hermitian_pairs(problem: Problem) -> Pairs:
    op, target, rows = problem.op, problem.target, np.arange(problem.op.n)
    model = Model.exact(op, rows, _places(problem))
    weights = abs(model.dual_states[:, target.rows]) ** 2
    count = max(target.count, target.columns_for(model.levels, weights, 0))
    # On a part of the rows, the next states may yet come down.
    states = target.ranking(model.levels, weights)[: count + problem.guards * (op.n < op.n_whole)]
    values, parts = model.levels[states], model.states[states]
    model.note_scale(problem, values[: target.count], parts[: target.count])
    vectors = op.backend.spread(parts, rows, op.dtype)
    images = op.images_of_start(vectors, rows, parts)
    pairs = Pairs(values, vectors, op.residual_norms(vectors, images, values))
    turn_to_labels(problem, pairs, images)
    note_if_exhaustive(problem, pairs, model)
    return pairs


def note_if_exhaustive(problem: Problem, pairs: Pairs, model: Model) -> None:
    """Whether a model of the whole, for all its rounding, shows these to be the wanted pairs."""
    op, target = problem.op, problem.target
    if len(model.rows) < op.n_whole or problem.options.bare or target.follow or pairs.failure:
        return
    chosen = target.wanted(op, pairs)
    values = pairs.values[chosen[chosen >= 0]]
    size = abs(model.levels).max() if op.entries is None else op.entries.magnitude
    others = Spectrum(model.levels, np.full(len(model.levels), size)).doubtful(problem, values)
    if others.size:
        owed = model.levels[others, None] * model.dual_states[others]
        if len(model.levels) < op.n or not _are_exact(
            problem, model.matrix, model.states[others], owed
        ):
            return
    pairs.exhaustive, pairs.gap = True, gap_to_others(values, model.levels)


def _general_pairs(problem: Problem) -> Pairs:
    """The wanted pairs, with errors from the left eigenvectors."""
    op, target, rows = problem.op, problem.target, np.arange(problem.op.n)
    matrix = op.submatrix(rows)
    parts = [_Side(op, matrix, side) for side in _sides(matrix)]
    spectrum = Spectrum(*map(np.hstack, zip(*(part.spectrum for part in parts), strict=True)))
    values = spectrum.values
    vectors = np.vstack([part.vectors for part in parts])
    weights = abs(vectors[:, target.rows]) ** 2
    wanted = target.contenders(values, np.zeros(op.n), weights)
    if not wanted.any():
        return problem.nothing()
    shares = np.split(wanted, np.cumsum([len(part.values) for part in parts[:-1]], dtype=int))
    errors, overlaps = np.hstack([p.errors(own) for p, own in zip(parts, shares, strict=True)])
    gap = gap_to_others(values[wanted][: target.count], values)
    all_vectors, values, vectors = vectors, values[wanted], vectors[wanted]
    values = values if vectors.dtype.kind == "c" else values.real

    off_diagonal = abs(matrix - np.diag(matrix.diagonal()))
    couplings = np.maximum(off_diagonal.sum(axis=0), off_diagonal.sum(axis=1))
    problem.note_scale(couplings[abs(vectors).argmax(axis=1)].max(), abs(values).max())
    # Undoing the scaling can magnify a vector's rounding errors.
    residuals = np.linalg.norm(vectors @ matrix.T - values[:, None] * vectors, axis=1)
    for j in np.flatnonzero((residuals > problem.goal) & (len(parts) == 1)):
        vectors[j] = _null_vector(matrix - values[j] * np.eye(op.n), problem.goal)
    # A scaling can also make the residuals far larger than the gaps that LAPACK has resolved.
    blur = _SAME_VALUE * (errors.max() + epsilon(op.dtype) * abs(values).max())
    errors[orthonormalise_eigenspaces(matrix, values, vectors, problem.goal, blur)] = 0
    block = op.backend.spread(vectors, rows, able_to_hold(op.dtype, vectors))
    images = op.images_of_start(block, rows, vectors)
    pairs = Pairs(values, block, op.backend.residual_norms(block, images, values))
    others = spectrum.doubtful(problem, values)
    owed = spectrum.values[others, None] * all_vectors[others]
    if op.n == op.n_whole and _are_exact(problem, matrix, all_vectors[others], owed):
        pairs.exhaustive, pairs.gap = True, gap
    pairs.error, pairs.condition = errors.max(), 1 / max(overlaps.min(), 1e-150)
    turn_to_labels(problem, pairs, images)
    return pairs


def dense_spectrum(op: Operator) -> Spectrum:
    """All eigenvalues, in under half the time that their vectors would take."""
    matrix, values, sizes = op.submatrix(np.arange(op.n)), [], []
    for side in _sides(matrix):
        centre, _, scaled = _prepared(matrix, side)
        work = _work(op, scaled) / 2
        values.append(interruptibly(partial(np.linalg.eigvals, scaled), work) + centre)
        sizes.append(_sizes(scaled))
    return Spectrum(np.hstack(values), np.hstack(sizes))


def _sizes(block: HostArray) -> HostArray:
    return np.full(len(block), abs(block).sum(axis=1).max())


def _sides(matrix: HostArray) -> list[HostArray]:
    far = beyond_a_wall(matrix)
    return [np.ones(len(matrix), bool)] if far is None else [~far, far]


def _prepared(matrix: HostArray, side: HostArray) -> tuple[float, HostArray, HostArray]:
    """The centre of the rows on one side of a wall, and their block less that, `balanced`."""
    block = matrix[np.ix_(side, side)]
    centre = float(np.median(block.diagonal().real))
    gaps = matrix.diagonal()[~side] - centre
    block -= centre * np.eye(len(block))
    block -= matrix[np.ix_(side, ~side)] / gaps @ matrix[np.ix_(~side, side)]
    return centre, *balanced(block)


class _Side:
    """The eigenpairs of the rows on one side of a wall, which is most often all of them."""

    def __init__(self, op: Operator, matrix: HostArray, side: HostArray) -> None:
        centre, self._logs, self._scaled = _prepared(matrix, side)
        diagonalise = partial(scipy_linalg().eig, self._scaled, left=True)
        self._values, left, right = interruptibly(diagonalise, _work(op, self._scaled))
        self._left, self._right, self.values = left.T, right.T, self._values + centre
        self.spectrum = Spectrum(self.values, _sizes(self._scaled))
        self._own = own = _unit_rows(self._right, self._logs)
        levels = self.values if own.dtype.kind == "c" else self.values.real
        self.vectors = np.zeros((len(own), op.n), own.dtype)
        self.vectors[:, side] = own
        tails = own @ matrix[np.ix_(~side, side)].T
        self.vectors[:, ~side] = tails / (levels[:, None] - matrix.diagonal()[~side])

    def errors(self, chosen: HostArray) -> HostArray:
        """Those of some eigenvalues, and the overlaps of their left and right vectors."""
        left, right, scaled = self._left[chosen], self._right[chosen], self._scaled
        # To first order an eigenvalue is off by <y, r> / <y, x>.
        bounds = abs(right @ scaled.T - self._values[chosen, None] * right)
        bounds += epsilon(float) * abs(right) @ abs(scaled).T
        pairing = np.maximum(abs((left.conj() * right).sum(axis=1)), 1e-150)
        overlaps = abs((_unit_rows(left, -self._logs).conj() * self._own[chosen]).sum(axis=1))
        return np.array([(abs(left) * bounds).sum(axis=1) / pairing, overlaps])


def _work(op: Operator, matrix: HostArray) -> float:
    return op.prices.dense * len(matrix) ** 3 / 4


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
    sizes = np.where(vectors == 0, -np.inf, np.log(np.maximum(abs(vectors), TINY))) + logs
    scaled = vectors / np.maximum(abs(vectors), TINY) * np.exp(sizes - sizes.max(axis=1)[:, None])
    return np.asarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))


def _null_vector(matrix: HostArray, tol: float) -> HostArray:
    """A unit vector that the matrix shrinks to `tol`: by QR if that shows one, else by the SVD."""
    basis, triangle, _ = scipy_linalg().qr(matrix.conj().T, pivoting=True)
    return basis[:, -1] if abs(triangle[-1, -1]) <= tol else np.linalg.svd(matrix)[2][-1].conj()
