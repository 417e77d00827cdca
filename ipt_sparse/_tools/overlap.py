"""Finding the eigenvectors that most resemble some given vectors.

The solver chooses states by basis state or by eigenvalue. So it is asked for the states on which
the vectors peak, the answers are matched to the vectors by angle, and a vector that is left
without a sure match is searched for near its Rayleigh quotient, and then among all eigenvectors.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._algebra import match
from .._check.defects import defective
from .._interface.output import Outcome
from .._options import Options, Settings
from .._problem.pairs import Failure, Pairs
from .._problem.record import joined_methods
from .._problem.tolerance import Tolerance
from .._result import EigResult
from .._run import attempt
from .._types import HostArray, RowArray, epsilon
from .identity import CLEAR, Matching, eigenpairs_at, levels_of
from .probe import Probe

_SAME_ANGLE, _ROUGH = 1e-3, 100
_SEARCH_WIDTHS = (4, 16)
# LAPACK takes a few seconds for all the eigenvectors of this many rows.
_MOST_DENSE_ROWS = 1000


def _attempt(probe: Probe, options: Options) -> Outcome:
    """Unless it is given a `sigma`, a solve follows its start. The matching is the only check."""
    settings = Settings(options.sigma is None and options.v0 is not None, may_fall_back=False)
    return attempt(probe.source, options._replace(verify=False), settings)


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
        method=joined_methods([result.method, other.method]),
    )


def solve_by_overlap(
    probe: Probe, diagonal: RowArray, references: RowArray, start: RowArray, settings: Options
) -> tuple[Outcome, HostArray]:
    """For each unit row of `references` its eigenpair, with a real and positive overlap.

    The iteration begins at the rows of `start`, and `diagonal` may be rough. Also returns how
    clearly each reference stands for its pair, up to 1. The result's `indices` and `weights` are
    left for the caller to set.
    """
    settings = settings._replace(hermitian=probe.hermitian)
    outcome = _attempt(probe, _aimed_at(start, settings))
    search = _Search(probe, diagonal, references, outcome)
    if outcome.failure not in (Failure.MAXITER, Failure.ROUNDING):
        search.run(settings)
    result = replace(search.best.result, complete=None, checked="unchecked")
    reached = result.residual_norms[result.converged].max(initial=result.tol)
    result = replace(result, tol=max(result.tol, float(reached)))
    if result.converged.all():
        failure, detail = search.caveat
    else:
        failure, detail = outcome.failure or Failure.STALLED, outcome.detail
    options = settings._replace(k=len(references))
    return Outcome(result, failure, options, detail), search.best.clarity


def _caveat(outcome: Outcome) -> tuple[Failure | None, str]:
    """What a solve warns of, although its pairs have converged."""
    return (outcome.failure, outcome.detail) if outcome.result.converged.all() else (None, "")


def _aimed_at(start: RowArray, settings: Options) -> Options:
    """Labels bring guard columns and locality, but mean nothing for states that are spread out."""
    rows = abs(start).argmax(axis=1)
    weights = abs(start[np.arange(len(start)), rows]) ** 2
    if weights.mean() <= CLEAR:
        return settings._replace(k=len(start), v0=start.T)
    if len(np.unique(rows)) < len(rows):
        rows = match(start)
    return settings._replace(indices=rows, v0=start.T)


class _Search:
    """Improves the `best` matching with the pairs of further solves."""

    def __init__(
        self, probe: Probe, diagonal: RowArray, references: RowArray, first: Outcome
    ) -> None:
        self._probe, self._diagonal, self._references = probe, diagonal, references
        self.best = Matching(probe, diagonal, references, first.result)
        self.caveat, self._is_mixed = _caveat(first), False

    def run(self, settings: Options) -> None:
        """Search for each reference that is not settled, until one shows that it is futile."""
        best, n = self.best, self._probe.operator.n
        waiting = np.ones(len(self._references), bool)
        while (due := waiting & (~best.settled | self._are_rough(best.result.tol))).any():
            column = int(due.argmax())
            waiting[column] = False
            self._search(column, settings)
            if not best.result.converged[column]:
                break
        automatic = settings.method == "auto" and settings.model_space is None
        if automatic and n <= _MOST_DENSE_ROWS and not best.settled.all():
            # Its own tolerance would follow the largest level, and blur the others.
            tol = settings.tol or _ROUGH * best.result.tol
            whole = self._solve(settings._replace(k=n, model_space=n, tol=tol)).result
            whole = replace(whole, tol=min(whole.tol, best.result.tol))
            self._consider(np.arange(len(self._references)), whole)
        rough = self._are_rough(best.result.tol) & best.result.converged
        for column in np.flatnonzero(rough).tolist():
            best.result.converged[column] = self._meets_its_own_default(column)
        if self._probe.hermitian and self._is_mixed and best.result.converged.all():
            self._orthonormalise()

    def _orthonormalise(self) -> None:
        """Vectors from different solves are orthogonal only to residual over gap."""
        result = self.best.result
        left, _, right = np.linalg.svd(result.eigenvectors, full_matrices=False)
        vectors = left @ right
        values, residuals = self._probe.measure(vectors.T)
        if residuals.max() <= result.tol:
            result.eigenvectors[:], result.eigenvalues[:] = vectors, values
            result.residual_norms[:] = residuals

    def _are_rough(self, tol: float) -> HostArray:
        """A default tolerance follows the largest pair of its solve, which may be a wrong one."""
        return np.asarray(self.best.result.residual_norms > _ROUGH * tol)

    def _meets_its_own_default(self, column: int) -> bool:
        """Whatever other pairs have made of the tolerance of the solve that found it."""
        result, noise = self.best.result, self._probe.operator.backend.noise(0)
        vector = result.eigenvectors[:, column]
        # Random factors keep the terms of its product from cancelling.
        scrambled = (vector * 3**0.5 * noise).astype(vector.dtype)
        size, tol = (
            float(np.linalg.norm(self._probe.times(scrambled[None]))),
            Tolerance(None, vector.dtype),
        )
        tol.note(size, size)
        tol.resolve(float(abs(result.eigenvalues[column])))
        return bool(result.residual_norms[column] <= max(tol.value, tol.rounding))

    def _solve(self, options: Options) -> Outcome:
        outcome = _attempt(self._probe, options)
        self.best.result = with_work_of(self.best.result, outcome.result)
        return outcome

    def _search(self, column: int, settings: Options) -> None:
        best, reference = self.best, self._references[column]
        for options in self._searches(reference, settings):
            outcome, levels = self._solve(options), levels_of(best.result, best.result.tol)
            found = outcome.result
            # The copies of an eigenvalue are turned together.
            together = (levels == levels[column]) & (options.sigma is not None)
            together[column] = True
            free = [
                place
                for place in np.flatnonzero(found.converged).tolist()
                if not self._is_held(~together, found, place)
            ]
            taken = self._consider(
                np.flatnonzero(together), eigenpairs_at(found, np.array(free, int))
            )
            if taken and self.caveat[0] is None:
                self.caveat = _caveat(outcome)
            # Orthogonal vectors leave only so much overlap for those that are not yet found.
            left = 1 - (abs(reference.conj() @ found.eigenvectors) ** 2 * found.converged).sum()
            unbeaten = self._probe.hermitian and left < best.clarity[column] <= CLEAR
            # Unconverged pairs mean that wider searches are hopeless too.
            hopeless = options.sigma is not None and not found.converged.all()
            if best.settled[column] or unbeaten or hopeless:
                return

    def _searches(self, reference: RowArray, settings: Options) -> Iterator[Options]:
        if len(self._references) > 1 or abs(reference).max() ** 2 > CLEAR:
            yield settings._replace(k=1, v0=reference)
        (value,), _ = self._probe.measure(reference[None])
        for width in _SEARCH_WIDTHS:
            yield settings._replace(k=min(width, len(reference)), sigma=value, v0=reference)

    def _is_held(self, columns: HostArray, found: EigResult, place: int) -> bool:
        """Whether one of `columns` has this pair of `found` already."""
        held = eigenpairs_at(self.best.result, columns & self.best.result.converged)
        value, vector, tol = found.eigenvalues[place], found.eigenvectors[:, place], held.tol
        if not self._probe.hermitian:
            values = np.append(held.eigenvalues, value)
            pairs = Pairs(values, np.vstack([held.eigenvectors.T, vector]), 0 * values.real)
            backend = self._probe.operator.backend
            return bool(defective(backend, pairs, np.array([-1]), tol, 100 * tol)[0])
        # Vectors from different solves are orthogonal only to residual over gap.
        gaps = abs(held.eigenvalues - value)
        limits = 2 * tol / np.maximum(gaps, 2e3 * tol) + 1e3 * epsilon(vector.dtype)
        return bool((abs(vector.conj() @ held.eigenvectors) > limits).any())

    def _consider(self, columns: HostArray, found: EigResult) -> bool:
        """Give `columns` their pairs among `found`, or return False if those are further off."""
        if len(found.eigenvalues) < len(columns):
            return False
        old = self.best
        new = Matching(self._probe, self._diagonal, self._references[columns], found)
        before, after = (np.where(m.result.converged, m.sines, 2) for m in (old, new))
        before[self._are_rough(max(found.tol, new.result.residual_norms.max()))] = 2
        # The same pair is taken again, as its clarity is known better among more others.
        if after.sum() > (1 + _SAME_ANGLE) * before[columns].sum():
            return False
        for name in ("eigenvalues", "eigenvectors", "residual_norms", "converged"):
            getattr(old.result, name)[..., columns] = getattr(new.result, name)
        old.sines[columns], old.clarity[columns] = new.sines, new.clarity
        old.settled[columns] = new.settled
        self._is_mixed = len(columns) < len(self._references)
        old.result = replace(old.result, tol=min(old.result.tol, found.tol))
        return True
