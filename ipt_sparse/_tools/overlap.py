"""Finding the eigenvectors that most resemble some given vectors.

The solver chooses states by basis state or by eigenvalue. So it is asked for the states on which
the vectors peak, the answers are matched to the vectors by overlap, and a vector that is left
without a good match is searched for near its Rayleigh quotient.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.monitor import joined_methods
from .._core.pairs import Failure
from .._core.small import components, match, shared_components
from .._interface.output import Outcome
from .._options import Options, Settings
from .._result import EigResult
from .._run import attempt
from .._types import HostArray, RowArray, epsilon
from .probe import Probe

# No other eigenvector of a Hermitian operator can beat a squared overlap above this.
_CLEAR = 0.5
_SEARCH_WIDTHS = (4, 16)


def _attempt(probe: Probe, options: Options) -> Outcome:
    """With no target of its own, a solve follows its start. The matching is the only check."""
    follow = options.indices is None and options.sigma is None
    settings = Settings(follow, may_hand_over=False)
    return attempt(probe.source, replace(options, verify=False), settings)


def unit_rows(block: RowArray) -> RowArray:
    return block / np.linalg.norm(block, axis=1, keepdims=True)


def phases(numbers: HostArray) -> HostArray:
    """The factors that make `numbers` real and positive."""
    return np.divide(abs(numbers), numbers, np.ones_like(numbers), where=numbers != 0)


def with_work_of(result: EigResult, other: EigResult) -> EigResult:
    """`result`, with the cost and the record of a later solve added."""
    later = [
        replace(s, iteration=s.iteration + len(result.history), matvecs=s.matvecs + result.matvecs)
        for s in other.history
    ]
    return replace(
        result,
        matvecs=result.matvecs + other.matvecs,
        iterations=max(result.iterations, other.iterations),
        history=(*result.history, *later),
        method=joined_methods(f"{result.method}+{other.method}".split("+")),
    )


def solve_by_overlap(
    probe: Probe, references: RowArray, start: RowArray, settings: Options
) -> tuple[Outcome, HostArray]:
    """For each unit row of `references` its eigenpair, with a real and positive overlap.

    The iteration begins at the rows of `start`. Also returns the squared overlaps of every
    reference (rows) with every eigenvector (columns). The result's `indices` and `weights` are
    left for the caller to set.
    """
    settings = replace(settings, hermitian=probe.hermitian)
    outcome = _attempt(probe, _aimed_at(start, settings))
    matching = _Matching(probe, references, outcome.result)
    matching.align_eigenspaces()
    if outcome.failure not in (Failure.MAXITER, Failure.ROUNDING):
        matching.improve(replace(settings, tol=outcome.result.tol))
    result, overlaps = matching.finished()
    failure = outcome.failure or Failure.STALLED
    if result.converged.all() and failure is not Failure.NON_NORMAL:
        return Outcome(result, None, settings), overlaps
    return Outcome(result, failure, replace(settings, k=len(references)), outcome.detail), overlaps


def _aimed_at(start: RowArray, settings: Options) -> Options:
    """Labels bring guard columns and locality, but mean nothing for states that are spread out."""
    rows = abs(start).argmax(axis=1)
    weights = abs(start[np.arange(len(start)), rows]) ** 2
    if weights.mean() <= _CLEAR:
        return replace(settings, k=len(start), v0=start.T)
    if len(np.unique(rows)) < len(rows):
        rows = match(start)
    return replace(settings, indices=rows, v0=start.T)


class _Matching:
    """One eigenpair for each reference, improved in place."""

    def __init__(self, probe: Probe, references: RowArray, found: EigResult) -> None:
        self._probe, self._references, self._work = probe, references, found
        order = match(references.conj() @ found.eigenvectors)
        self._vectors = found.eigenvectors.T[order]
        self._values, self._residuals = found.eigenvalues[order], found.residual_norms[order]
        self._converged = found.converged[order]

    def align_eigenspaces(self) -> None:
        """The solver's basis for a repeated eigenvalue is arbitrary: take the nearest instead."""
        tol, done = self._work.tol, np.flatnonzero(self._converged)
        equal = abs(self._values[done, None] - self._values[done]) <= tol / 4
        for members in shared_components(components(equal)):
            columns = done[members]
            basis = np.linalg.qr(self._vectors[columns].T)[0].T
            weights = self._references[columns] @ basis.conj().T
            left, sizes, right = np.linalg.svd(weights)
            if self._probe.hermitian or sizes[-1] < 0.1:
                weights = left @ right
            if self._vectors.dtype.kind != "c":
                weights = np.linalg.qr(weights.real.T)[0].T if weights.imag.any() else weights.real
            vectors = unit_rows(weights @ basis).astype(self._vectors.dtype)
            values, residuals = self._probe.measure(vectors)
            if residuals.max() <= tol:
                self._vectors[columns], self._values[columns] = vectors, values
                self._residuals[columns] = residuals

    def improve(self, settings: Options) -> None:
        """Search for each reference that has no clear match, until one shows that it is futile."""
        overlaps = abs(self._probe.operator.backend.dots(self._references, self._vectors)) ** 2
        for column in np.flatnonzero(~self._converged | (overlaps <= _CLEAR)).tolist():
            self._search(column, settings)
            if not self._converged[column]:
                return

    def _search(self, column: int, settings: Options) -> None:
        reference = self._references[column]
        for options in self._searches(reference, settings):
            found = _attempt(self._probe, options).result
            self._work = with_work_of(self._work, found)
            overlaps = abs(reference.conj() @ found.eigenvectors) ** 2 * found.converged
            held = abs(np.vdot(reference, self._vectors[column])) ** 2 * self._converged[column]
            for candidate in np.argsort(-overlaps).tolist():
                if overlaps[candidate] > held + 1e-3 and self._adopt(column, found, candidate):
                    held = overlaps[candidate]
            # Unconverged pairs mean that wider searches are hopeless too.
            hopeless = options.sigma is not None and not found.converged.all()
            if held > _CLEAR or held > 1 - overlaps.sum() or hopeless:
                return

    def _searches(self, reference: RowArray, settings: Options) -> Iterator[Options]:
        if len(self._references) > 1 or abs(reference).max() ** 2 > _CLEAR:
            yield replace(settings, k=1, v0=reference)
        (value,), _ = self._probe.measure(reference[None])
        for width in _SEARCH_WIDTHS:
            yield replace(settings, k=min(width, len(reference)), sigma=value, v0=reference)

    def _adopt(self, column: int, found: EigResult, candidate: int) -> bool:
        """Take a pair for `column`, unless another column has it already."""
        vector = found.eigenvectors[:, candidate]
        shared = abs(self._vectors @ vector.conj()) * self._converged
        shared[column] = 0
        # Vectors from different solves are orthogonal only to residual over gap.
        tol, gaps = self._work.tol, abs(self._values - found.eigenvalues[candidate])
        limits = 2 * tol / np.maximum(gaps, 2e3 * tol) + 1e3 * epsilon(vector.dtype)
        if (shared > (limits if self._probe.hermitian else 0.99)).any():
            return False
        self._vectors[column], self._values[column] = vector, found.eigenvalues[candidate]
        self._residuals[column], self._converged[column] = found.residual_norms[candidate], True
        return True

    def finished(self) -> tuple[EigResult, HostArray]:
        overlaps = self._references.conj() @ self._vectors.T
        own = np.diag(overlaps)
        own = own if self._vectors.dtype.kind == "c" else own.real
        self._vectors *= phases(own)[:, None]
        result = replace(
            self._work,
            eigenvalues=self._values,
            eigenvectors=self._vectors.T,
            residual_norms=self._residuals,
            converged=self._converged,
            complete=None,
            checked="unchecked",
        )
        return result, np.minimum(abs(overlaps) ** 2, 1)
