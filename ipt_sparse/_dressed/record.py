"""The record of a solve, and the result that it ends in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.labels import MAJORITY
from .._problem.pairs import Failure
from .._problem.record import joined_methods
from .._product.space import Space
from .._result import Sweep
from .groups import Group, Run
from .growth import Step
from .result import BasisSweep, DressedResult, on_one_basis


class Record:
    """The rounds of all the groups, told to the listeners as they come."""

    def __init__(self, space: Space, tol: float, listeners: list[Callable[[Sweep], Any]]) -> None:
        self._space, self._tol, self._listeners = space, tol, listeners
        self._history: list[Sweep] = []
        self._sweeps: dict[int, int] = {}
        self._matvecs = 0

    def note(self, group: Group, step: Step) -> None:
        name, self._matvecs = int(group.places.min()), self._matvecs + step.matvecs
        self._sweeps[name] = self._sweeps.get(name, 0) + step.sweeps
        pairs = step.values, step.residuals, step.residuals <= self._tol
        counts = len(self._history) + 1, self._matvecs
        self._history.append(BasisSweep(*counts, *pairs, step.method, name, step.rows))
        for listener in self._listeners:
            listener(self._history[-1])

    def result(self, run: Run) -> tuple[DressedResult, Failure | None]:
        solutions = run.solutions()
        basis, vectors, labels = on_one_basis(solutions)
        order = np.argsort(np.hstack([group.places for group in run.groups]))
        vectors, labels = vectors[:, order], labels[order]

        def each(name: str) -> np.ndarray:
            return np.hstack([getattr(solution, name) for solution in solutions])[order]

        failure = next((solution.failure for solution in solutions if solution.failure), None)
        occupations = basis.occupations.T.astype(np.min_scalar_type(-max(self._space.dims)), "C")
        weights = np.hstack(
            [abs(s.vectors[s.labels, range(len(s.labels))]) ** 2 for s in solutions]
        )
        checked = "unchecked" if failure else solutions[0].checked
        if not (failure or run.groups[0].wanted.lowest):
            checked = "proved" if (weights > MAJORITY).all() else "unchecked"
        result = DressedResult(
            eigenvalues=each("values"),
            eigenvectors=vectors,
            residual_norms=each("residuals"),
            converged=each("residuals") <= self._tol,
            indices=labels,
            weights=np.minimum(weights[order], 1),
            complete=True if checked == "proved" else None,
            checked=checked,
            tol=self._tol,
            matvecs=self._matvecs,
            iterations=max(self._sweeps.values(), default=0),
            history=tuple(self._history),
            method=joined_methods([sweep.method for sweep in self._history]),
            basis=occupations,
            labels=occupations[labels].astype(np.int64),
            corrections=each("corrections"),
            dims=tuple(self._space.dims),
        )
        return result, failure
