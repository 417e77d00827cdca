"""From a block of columns, or from the vectors of another solver, to eigenpairs."""

from dataclasses import replace

import numpy as np

from .._algebra import close_groups, eigenpairs, orthonormalising, schur_eigenpairs
from .._problem.pairs import Pairs
from .._problem.problem import Problem
from .._types import HostArray, RowArray, able_to_hold, epsilon, in_precision
from .block import Block
from .convergence import judged

# A label with less weight than this in an eigenspace does not get a vector of it.
_LEAST_WEIGHT = 0.1


def pairs_of(problem: Problem, block: Block) -> Pairs:
    """The pairs that are or may be wanted, and any others that have converged."""
    op, backend = problem.op, problem.op.backend
    kept, stale = block.contenders, block.stale
    if block.schur is None:
        kept = kept | ((block.residuals <= problem.goal) & ~stale)
    columns = kept.nonzero()[0]
    leading = not len(columns) or columns[-1] < len(columns)
    index = slice(len(columns)) if leading else backend.to_device(columns)
    vectors, images = block.vectors[index], block.images[index]
    values, residuals = block.values[columns], block.residuals[columns]
    if block.schur is not None and len(columns):
        matrix = block.schur[np.ix_(columns, columns)].T
        centre = matrix.diagonal().real.mean()
        values, weights = schur_eigenpairs(matrix - centre * np.eye(len(matrix)))
        values = values + centre if values.imag.any() else values.real + centre
        orthonormalise_eigenspaces(matrix, values, weights, problem.goal)
        vectors, images = (_mixed(problem, weights, array) for array in (vectors, images))
        residuals = backend.residual_norms(vectors, images, values)
    if stale[columns].any():
        residuals = np.where(stale[columns] | (not op.hermitian), np.inf, residuals)
    pairs = Pairs(values, vectors, residuals)
    turn_to_labels(problem, pairs, images)
    return pairs


def ritz_pairs(problem: Problem, vectors: RowArray, method: str) -> Pairs:
    """Those of the span of vectors that another `method` has converged."""
    op, backend = problem.op, problem.op.backend
    vectors = vectors if op.is_standard else in_precision(vectors, op.dtype)
    if not op.hermitian and problem.target.order.pairs_conjugates and vectors.dtype.kind == "c":
        vectors = backend.xp.concatenate([vectors.real, vectors.imag])
    for _ in range(2):
        gram = op.gram(vectors)
        floor = 1e3 * epsilon(vectors.dtype) * gram.diagonal().real.max()
        vectors = backend.mix(orthonormalising(gram, floor), vectors)
    vectors = in_precision(vectors, op.dtype)
    images = op.images_of(vectors)
    centre = backend.dots(vectors[:1], images[:1]).real.item()
    matrix = backend.inner(vectors, images - centre * op.duals(vectors))
    values, weights = eigenpairs(matrix, True) if op.hermitian else schur_eigenpairs(matrix)
    if not op.hermitian:
        orthonormalise_eigenspaces(matrix, values, weights, problem.goal)
    pairs = measured(problem, _mixed(problem, weights, vectors), method)
    # Polishing finds the errors of the others anew.
    if not op.hermitian and pairs.failure is None:
        wanted = problem.target.wanted(op, pairs)
        conditions = np.linalg.norm(np.linalg.pinv(weights, 1e-100), axis=0)[wanted]
        pairs.error = float(conditions.max() * pairs.residuals[wanted].max())
    return pairs


def measured(problem: Problem, vectors: RowArray, method: str) -> Pairs:
    """Unit vectors that another `method` has converged, with their values and true residuals."""
    op, vectors = problem.op, in_precision(vectors, problem.op.dtype)
    images = op.images_of(vectors)
    values = op.backend.dots(vectors, images) / op.backend.dots(vectors, op.duals(vectors)).real
    values = values.real if op.hermitian else values
    return judged(
        problem, Pairs(values, vectors, op.residual_norms(vectors, images, values)), method
    )


def with_conjugates(problem: Problem, pairs: Pairs) -> Pairs:
    """A real matrix has them for free, wherever they are wanted alike."""
    target, values, backend = problem.target, pairs.values, problem.op.backend
    if problem.op.hermitian or not target.order.pairs_conjugates:
        return pairs
    alone = np.flatnonzero(~np.isin(values.conj(), values))
    alone = alone[abs(values[alone, None].conj() - values).min(axis=1) > problem.tol.most_error]
    if not len(alone):
        return pairs
    own = pairs.taken(backend, alone)
    mirrored = replace(own, values=own.values.conj(), vectors=own.vectors.conj())
    return replace(
        Pairs.joined(backend, [pairs, mirrored]), exhaustive=pairs.exhaustive, gap=pairs.gap
    )


def _mixed(problem: Problem, weights: HostArray, block: RowArray) -> RowArray:
    block = block.astype(able_to_hold(block.dtype, weights), copy=False)
    return problem.op.backend.mix(weights, block)


def orthonormalise_eigenspaces(
    matrix: HostArray, values: HostArray, vectors: HostArray, tol: float, blur: float = np.inf
) -> HostArray:
    """Give each repeated eigenvalue an orthonormal basis, if it has one; return which have.

    Values that differ by over `tol` or `blur` are distinct.
    """
    done = np.zeros(len(values), bool)
    for group in close_groups(values, min(tol, blur)):
        value = values[group].mean()
        value = value.real if abs(value.imag) <= tol else value
        _, sizes, right = np.linalg.svd(matrix - value * np.eye(len(matrix)))
        if sizes[-len(group)] <= tol:
            values[group], vectors[group], done[group] = value, right[-len(group) :].conj(), True
    return done


def turn_to_labels(problem: Problem, pairs: Pairs, images: RowArray) -> None:
    """Within each eigenspace, turn the vectors towards the labelled basis states."""
    if not len(problem.target.rows):
        return
    backend, converged = problem.op.backend, np.flatnonzero(problem.tol.met(pairs.residuals))
    for group in close_groups(pairs.values[converged], problem.goal / 4):
        members, index = converged[group], backend.to_device(converged[group])
        vectors = pairs.vectors[index]
        if abs(problem.op.gram(vectors) - np.eye(len(group))).max() > _LEAST_WEIGHT:
            continue  # a defective eigenvalue
        (amplitudes,) = backend.gather(problem.target.rows, problem.op.duals(vectors))
        weights = (abs(amplitudes) ** 2).sum(axis=0)
        labels = np.argsort(-weights, kind="stable")[: len(group)]
        labels = labels[weights[labels] > _LEAST_WEIGHT]
        # Those labels get the nearest orthonormal vectors; the rest complete the basis.
        left, _, right = np.linalg.svd(amplitudes[:, labels])
        left[:, : len(labels)] = left[:, : len(labels)] @ right
        turned = [backend.mix(left.conj().T, array) for array in (vectors, images[index])]
        values = abs(left.T) ** 2 @ pairs.values[members]
        residuals = problem.op.residual_norms(turned[0], turned[1], values)
        if residuals.max() <= problem.tol.goal:
            pairs.vectors[index] = turned[0]
            pairs.values[members], pairs.residuals[members] = values, residuals
