"""Which eigenvector a given vector stands for, and how clearly.

It stands for the nearest one in angle. Among orthogonal eigenvectors, a squared overlap above a
half rules out all the others. Among general ones it rules out nothing, as they can be nearly
parallel. What counts then is the *share* v^H P v, where P projects on the eigenvalue along the
other eigenvectors. The shares of all eigenvalues add up to one, and are the squared overlaps if the
operator is Hermitian.
"""

from dataclasses import replace

import numpy as np

from .._algebra import components, shared_components
from .._result import EigResult
from .._types import HostArray, RowArray, double
from .probe import Probe

# No other eigenvector of a Hermitian operator can beat a squared overlap above this.
CLEAR = 0.5
# The shares of a general operator may be negative, so only one above this is conclusive.
_SURE = 0.95
# GMRES for the part of a vector that lies along unknown eigenvectors.
_REDUCTION, _GMRES_STEPS = 1e-3, 30
# A pair has strayed if it is this many times further off than the reference's residual explains.
_STRAYED = 10


def unit_rows(block: RowArray) -> RowArray:
    return block / np.linalg.norm(block, axis=1, keepdims=True)


def phases(numbers: HostArray) -> HostArray:
    """The factors that make `numbers` real and positive."""
    return np.divide(abs(numbers), numbers, np.ones_like(numbers), where=numbers != 0)


def eigenpairs_at(result: EigResult, places: HostArray) -> EigResult:
    return replace(
        result,
        eigenvalues=result.eigenvalues[places],
        eigenvectors=result.eigenvectors.T[places].T,
        residual_norms=result.residual_norms[places],
        converged=result.converged[places],
    )


def levels_of(result: EigResult, tol: float | HostArray) -> HostArray:
    """A number for each pair, which the converged copies of a repeated eigenvalue share."""
    values, done = result.eigenvalues, result.converged
    return components((abs(values[:, None] - values) <= tol / 4) & done & done[:, None])


class Matching:
    """A different pair of `found` for each unit row of `references`.

    `tols` are given if each pair was held to a tolerance of its own.

    Attributes
    ----------
    result
        Those pairs, with real and positive overlaps.
    sines
        Of the angles between the references and their eigenvectors.
    clarity
        How clearly each reference stands for its pair: 1 at best, and 0 if that is unconverged.
    settled
        Whether no eigenvector outside `found` is likely to be nearer.
    """

    def __init__(
        self,
        probe: Probe,
        diagonal: RowArray,
        references: RowArray,
        found: EigResult,
        tols: HostArray | None = None,
    ) -> None:
        self._probe, self._diagonal, self._references = probe, diagonal, references
        self._tols = np.full(len(found.eigenvalues), found.tol) if tols is None else tols
        self._found, self._levels = found, levels_of(found, self._tols)
        self._is_whole = len(self._levels) == len(diagonal) and bool(found.converged.all())
        distances = _sines(references, found.eigenvectors.T, self._levels)
        self._places = _nearest_first(distances)
        self.result = eigenpairs_at(found, self._places)
        for members in shared_components(self._levels):
            self._align(np.flatnonzero(np.isin(self._places, members)), members)
        vectors = self.result.eigenvectors.T
        own = (references.conj() * vectors).sum(axis=1)
        vectors *= phases(own if vectors.dtype.kind == "c" else own.real)[:, None]
        self.sines = _sines_between(references, vectors)
        self.clarity = (1 - self.sines**2) * self.result.converged
        if not probe.hermitian:
            self._weigh(distances)
        self.settled = self.clarity > (CLEAR if probe.hermitian else _SURE)
        # A solve that has gone on to other levels has found all the copies.
        all_own = not self._is_whole and np.isin(self._levels, self._levels[self._places]).all()
        if all_own and (moved := np.flatnonzero(self.settled & (self.sines > _REDUCTION))).size:
            self.settled[moved] = ~self._have_strayed(moved)

    def _align(self, columns: HostArray, members: HostArray) -> None:
        """The solver's basis for a repeated eigenvalue is arbitrary: take the nearest instead."""
        if not columns.size:
            return
        result, basis = self.result, np.linalg.qr(self._found.eigenvectors[:, members])[0].T
        weights = self._references[columns] @ basis.conj().T
        left, sizes, right = np.linalg.svd(weights, full_matrices=False)
        if self._probe.hermitian or sizes[-1] < 0.1:
            weights = left @ right
        if basis.dtype.kind != "c":
            weights = np.linalg.qr(weights.real.T)[0].T if weights.imag.any() else weights.real
        vectors = unit_rows(weights @ basis).astype(basis.dtype)
        values, residuals = self._probe.measure(vectors)
        if residuals.max() <= self._tols[members].min():
            result.eigenvectors[:, columns], result.eigenvalues[columns] = vectors.T, values
            result.residual_norms[columns] = residuals

    def _weigh(self, distances: HostArray) -> None:
        """Lower the clarity to the share. With every eigenvector known, a lead in angle will do."""
        own, done = self._levels[self._places], self._found.converged
        others = np.where(self._levels == own[:, None], np.inf, distances).min(axis=1)
        ratios = np.divide(self.sines, others, np.ones(len(own)), where=others > self.sines)
        leads = (1 - ratios) * self._is_whole
        columns = np.flatnonzero(self.result.converged & (leads <= _SURE))
        if not columns.size:
            return
        known = _in_double(self._found.eigenvectors.T[done])
        basis, factor = np.linalg.qr(known.T)
        expand = np.linalg.pinv(factor) @ basis.conj().T
        for column in columns.tolist():
            members = self._levels[done] == own[column]
            part = expand[members] @ self._within(basis, column) @ known[members]
            share = 1 - abs(1 - np.vdot(self._references[column], part))
            self.clarity[column] = min(self.clarity[column], max(share, leads[column]))

    def _within(self, basis: RowArray, column: int) -> RowArray:
        """A vector near the span of `basis` that has the reference's part along its eigenvalue w.

        The range of A - w has no such part, and holds every other eigenvector. So what lies outside
        the span is written as (A - w) t, and taken away. That needs no left eigenvectors.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        def outside(vector: RowArray) -> RowArray:
            return vector - basis @ (basis.conj().T @ vector)

        def image(vector: RowArray) -> RowArray:
            return self._shifted(column, vector / gaps)

        reference, gaps = self._references[column], self._gaps([column])[0]
        if self._is_whole or np.linalg.norm(self._shifted(column, reference)) <= self._found.tol:
            return reference
        system = LinearOperator((len(gaps),) * 2, lambda z: outside(image(z)), dtype=complex)
        rest = outside(reference) + 0j
        solution, _ = gmres(system, rest, rtol=_REDUCTION, restart=_GMRES_STEPS, maxiter=1)
        return reference - image(solution)

    def _have_strayed(self, columns: HostArray) -> HostArray:
        """Whether the solver may have left each reference for another copy of its eigenvalue."""
        references, values = self._references[columns], self.result.eigenvalues[columns, None]
        steps = (self._probe.times(references) - values * references) / self._gaps(columns)
        # A state that spreads over m rows has levels m times nearer than its couplings.
        peaks = abs(self.result.eigenvectors.T[columns]).max(axis=1) ** 2
        return self.sines[columns] * peaks > _STRAYED * np.linalg.norm(steps, axis=1)

    def _shifted(self, column: int, vector: RowArray) -> RowArray:
        return self._probe.times(vector[None])[0] - self.result.eigenvalues[column] * vector

    def _gaps(self, columns: HostArray | list[int]) -> RowArray:
        """The diagonal less each eigenvalue. Gaps under its vector's couplings say nothing."""
        gaps = self._diagonal - self.result.eigenvalues[columns, None]
        least = np.linalg.norm(gaps * self.result.eigenvectors.T[columns], axis=1, keepdims=True)
        least = np.maximum(least, self._found.tol)
        return np.where(abs(gaps) > least, gaps, np.where(least > 0, least, 1.0))


def _in_double(block: RowArray) -> RowArray:
    return block.astype(double(block.dtype), copy=False)


def _sines_between(first: RowArray, second: RowArray) -> HostArray:
    first, second = unit_rows(_in_double(first)), unit_rows(_in_double(second))
    rest = first - (second.conj() * first).sum(axis=1, keepdims=True) * second
    return np.minimum(np.linalg.norm(rest, axis=1), 1)


def _sines(references: RowArray, vectors: RowArray, levels: HostArray) -> HostArray:
    """The sine of the angle from each reference (rows) to the eigenspace of each vector.

    The overlaps with the vectors themselves break the ties within an eigenspace.
    """
    references, basis = unit_rows(_in_double(references)), unit_rows(_in_double(vectors))
    repeated = shared_components(levels)
    own = [abs(references @ basis[members].conj().T) for members in repeated]
    for members in repeated:
        basis[members] = np.linalg.qr(basis[members].T)[0].T
    overlaps = abs(references @ basis.conj().T) ** 2
    for members in repeated:
        overlaps[:, members] = overlaps[:, members].sum(axis=1, keepdims=True)
    sines = np.sqrt(np.maximum(1 - overlaps, 0))
    for members, sizes in zip(repeated, own, strict=True):
        sines[:, members] += 1e-12 * (1 - sizes)
    return sines


def _nearest_first(distances: HostArray) -> HostArray:
    """For each row a different column. The rows that have a near one choose first."""
    chosen, taken = np.empty(len(distances), int), np.zeros(distances.shape[1], bool)
    for row in np.argsort(distances.min(axis=1), kind="stable").tolist():
        chosen[row] = np.where(taken, np.inf, distances[row]).argmin()
        taken[chosen[row]] = True
    return chosen
