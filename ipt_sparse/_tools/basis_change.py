"""Refining all n eigenvectors: the map in the basis that they form."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from .._check.defects import defective
from .._interface.output import Outcome
from .._options import Options
from .._problem.pairs import Failure, Pairs
from .._problem.tolerance import Tolerance
from .._run import attempt
from .._types import HostArray, RowArray, able_to_hold, complex_like, epsilon, is_single
from .identity import Matching, unit_rows
from .overlap import with_work_of
from .probe import Probe

_LEAST_PIVOT = 1e-6
# Each pass starts from the vectors of the last, and solves the pairs that fell short to the
# loosest of their tolerances.
_PASSES = 6
# Eigenvalues within this many eps of the entries around them count as one level.
_TIE = 1e3
# A default residual is a share of the couplings, which count as at most this many times the level
# or its gap. A change of basis rounds even a diagonal matrix, so they count as at least the gap
# over this.
_MOST_COUPLINGS, _MOST_COUPLINGS_IN_SINGLE = 1e4, 1e2


def refine_all(probe: Probe, block: RowArray, settings: Options) -> tuple[Outcome, HostArray]:
    """The pair of each of the n unit rows of `block`, and how clearly the row stands for it."""
    refinement = _Refinement(probe, block, settings)
    for _ in range(_PASSES):
        if refinement.improve():
            break
    return refinement.finished()


def require_independent(block: RowArray, hermitian: bool) -> None:
    """General eigenvectors may be as nearly parallel as rounding can tell apart."""
    if hermitian:
        _orthonormal(block)
    elif np.linalg.matrix_rank(block) < len(block):
        raise _dependent()


class _Refinement:
    def __init__(self, probe: Probe, block: RowArray, settings: Options) -> None:
        self._probe, self._block, self._settings = probe, block, settings
        self._transpose = probe.times(np.eye(len(block)))
        self._vectors, self._open = block, np.arange(len(block))
        self._inner: Any = None

    def improve(self) -> bool:
        """One pass. Returns whether another would be of no use."""
        probe, settings, rows = self._probe, self._settings, self._open
        self._vectors, matrix = _in_basis(self._transpose, self._vectors, probe.hermitian)
        tolerances = self._tolerances(matrix.diagonal())
        # The way back to a skew basis can stretch a residual.
        share = 0.01 if settings.tol is None else 0.5 if probe.hermitian else 0.1
        rounding = 2 * epsilon(float) * abs(matrix[:, rows]).max()
        if self._inner is None and settings.tol is None and not probe.hermitian:
            # Under this, the copies of a repeated eigenvalue would count as a defective cluster.
            spread = abs(matrix.diagonal() - matrix[0, 0]).max()
            rounding = max(rounding, _TIE * epsilon(float) * spread)
        goal = max(share * max(tolerances[row].value for row in rows), rounding) or None
        inner = attempt(matrix, settings._replace(indices=rows, tol=goal))
        del matrix
        solved = _combined(inner.result.eigenvectors.T, self._vectors)
        is_sound = inner.failure in (None, Failure.ROUNDING)
        if self._inner is not None:
            if not is_sound:
                return True  # the vectors of the last pass are better
            inner.result = with_work_of(self._inner.result, inner.result)
        self._inner = inner
        vectors = self._vectors.astype(np.result_type(solved, self._vectors))
        vectors[rows] = solved
        # Pairs of different groups are orthogonal only to residual over gap.
        if probe.hermitian and is_sound:
            # A vector takes on the errors of those before it, so the most exacting go first.
            order = np.argsort([tolerance.value for tolerance in tolerances], kind="stable")
            self._vectors = _orthonormal(vectors[order])[np.argsort(order)]
        else:
            self._vectors = unit_rows(vectors)
        images = self._vectors @ self._transpose
        values = (self._vectors.conj() * images).sum(axis=1)
        residuals = np.linalg.norm(images - values[:, None] * self._vectors, axis=1)
        self._limits = self._tolerances(values)
        short = residuals > self._reachable()
        # Copies of an eigenvalue stay independent only if they are solved together.
        near = abs(values[:, None] - values[short]) <= residuals[short]
        self._open = np.flatnonzero(near.any(axis=1))
        return not (is_sound and self._open.size)

    def _reachable(self) -> HostArray:
        """The tolerances, with a default raised to what rounding may explain."""
        return np.array([max(tol.value, tol.rounding * tol.is_default) for tol in self._limits])

    def _tolerances(self, values: HostArray) -> list[Tolerance]:
        """One for each pair, as that of the largest level need not resolve the smallest."""
        dtype, entries = self._probe.operator.dtype, abs(self._transpose)
        sizes = np.linalg.norm(abs(self._vectors) @ entries, axis=1)
        np.fill_diagonal(entries, 0)
        most = _MOST_COUPLINGS_IN_SINGLE if is_single(dtype) else _MOST_COUPLINGS
        couplings = min(np.linalg.norm(entries, axis=0).max(), abs(values).max())
        tie = _TIE * epsilon(dtype) * max(couplings, epsilon(float) * abs(values).max())
        tolerances = [Tolerance(self._settings.tol, dtype) for _ in values]
        for tolerance, value, size in zip(tolerances, values, sizes, strict=True):
            gaps = abs(values - value)
            gap = gaps[gaps > tie].min(initial=abs(values).max())
            tolerance.note(np.clip(couplings, gap / most, most * max(abs(value), gap)), size)
        return tolerances

    def finished(self) -> tuple[Outcome, HostArray]:
        """The result for the operator itself, whatever the solves in new bases made of it."""
        probe, op, inner = self._probe, self._probe.operator, self._inner
        vectors = self._vectors.astype(able_to_hold(op.dtype, self._vectors), copy=False)
        values, residuals = probe.measure(vectors)
        for limit, residual in zip(self._limits, residuals, strict=True):
            if residual > limit.value and inner.failure in (None, Failure.ROUNDING):
                limit.try_loosening(residual)
        limits = np.array([limit.value for limit in self._limits])
        converged = residuals <= limits
        failure = None if converged.all() else inner.failure or Failure.ROUNDING
        real = np.finfo(op.dtype).dtype
        if not probe.hermitian:
            pairs = Pairs(values, vectors, residuals)
            broken = defective(op.backend, pairs, np.arange(op.n), limits.min(), np.inf)
            converged &= ~broken
            failure = Failure.DEFECTIVE if broken.any() else failure
            vectors = vectors.astype(complex_like(real), copy=False)
        result = replace(
            inner.result,
            eigenvalues=values.astype(real if probe.hermitian else complex_like(real)),
            eigenvectors=vectors.T,
            residual_norms=residuals.astype(real),
            converged=converged,
            complete=True if failure is None else None,
            checked="unchecked",
            tol=float(limits.max()),
        )
        clarity = np.ones(op.n)
        if failure is None:
            diagonal = self._transpose.diagonal()
            matching = Matching(probe, diagonal, self._block, result, self._reachable())
            # A mixture of Hermitian eigenvectors shows in its weight.
            result, clarity = matching.result, clarity if probe.hermitian else matching.clarity
        tol = float(result.residual_norms[result.converged].max(initial=result.tol))
        result = replace(result, tol=max(tol, result.tol), matvecs=probe.matvecs)
        return Outcome(result, failure, inner.options._replace(k=op.n)), clarity


def _dependent() -> ValueError:
    return ValueError(
        "the columns of V are linearly dependent, or nearly so; give each eigenvector once. A "
        "defective matrix has no basis of eigenvectors: use a Schur decomposition for it"
    )


def _in_basis(transpose: RowArray, block: RowArray, hermitian: bool) -> tuple[RowArray, RowArray]:
    """A basis that is close to `block`, and the operator's matrix in it."""
    if hermitian:
        basis = _orthonormal(block)
        matrix = basis.conj() @ (basis @ transpose).T
        return basis, (matrix + matrix.conj().T) / 2
    # The units of the unknowns must not decide whether the vectors are independent.
    units = np.maximum(abs(block).max(axis=0), np.finfo(float).tiny)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
        try:
            images = block @ transpose / units
            return block, scipy.linalg.solve((block / units).T, images.T, check_finite=False)
        except (np.linalg.LinAlgError, scipy.linalg.LinAlgWarning):
            raise _dependent() from None


def _orthonormal(block: RowArray) -> RowArray:
    """Gram-Schmidt on nearly unit rows, by Cholesky's method; twice if they are far from it."""
    try:
        factor = np.linalg.cholesky(block @ block.conj().T)
    except np.linalg.LinAlgError:
        raise _dependent() from None
    pivot = abs(np.diag(factor)).min()
    if pivot < _LEAST_PIVOT:
        raise _dependent()
    (trsm,) = scipy.linalg.get_blas_funcs(("trsm",), (factor,))
    basis = trsm(1.0, factor.T, block.T, side=1).T
    return basis if pivot > 0.9 else _orthonormal(basis)


def _combined(weights: RowArray, basis: RowArray) -> RowArray:
    """A general solve returns complex numbers even where real arithmetic will do."""
    return (weights if weights.imag.any() else np.ascontiguousarray(weights.real)) @ basis
