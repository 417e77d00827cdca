"""Continuation: eigenpairs along a sequence of operators."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._interface.output import Outcome, listed
from .._options import Options
from .._problem.labels import MAJORITY
from .._result import AmbiguousLabelWarning, EigResult
from .._run import attempt
from .._types import HostArray
from .extrapolation import Extrapolator
from .overlap import solve_by_overlap
from .probe import Probe

# A state is in doubt if its successor holds a smaller share of it than this.
_LEAST_SHARE = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class FollowResult(EigResult):
    """One step of `follow`: an `EigResult` whose column j continues column j of the step before.

    `indices` are the labels of the first step throughout, and `weights` tell how much of those
    basis states is left. After the first step, each eigenvector has a real and positive overlap
    with the one that it continues.

    Attributes
    ----------
    overlaps : numpy.ndarray, shape (k,)
        The squared overlap of each eigenvector with the one that it continues; ones at first.
    doubtful : numpy.ndarray of bool, shape (k,)
        The states whose identity is in doubt from this step on: the new eigenvector accounts for
        under 0.8 of the old one, or the pair did not converge. At the first step, those that hold
        no more than half of their basis state in `indices`.
    """

    overlaps: Any
    doubtful: Any

    def __repr__(self) -> str:
        unclear = np.flatnonzero(self.doubtful).tolist()
        return super().__repr__() + (f"\nin doubt: pairs {listed(unclear)}" if unclear else "")


def follow(
    operators: Iterable[Any],
    k: int | None = None,
    *,
    which: str | None = None,
    sigma: complex | None = None,
    indices: Sequence[int] | Any = None,
    diag: Any = None,
    v0: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    method: str = "auto",
    model_space: int | None = None,
    strict: bool = True,
    hermitian: bool | None = None,
) -> list[FollowResult]:
    """Follow eigenpairs along a sequence of operators, keeping each state in its column.

    Each solve starts from an extrapolation of the earlier eigenvectors, and its results are
    matched to those of the step before by overlap, whatever the order of the eigenvalues.

    Parameters
    ----------
    operators : iterable
        Operators of one size, Hermitian or not, in any form that `eigsh_near` takes on the CPU.
        They are read one at a time and not kept, so a generator saves memory.
    k, which, sigma, indices, v0
        Choose the states at the first operator, as in `eigsh_near`.
    diag, tol, maxiter, method, model_space
        As in `eigsh_near`, for every step.
    strict : bool
        If False, warn of a step that did not converge and go on.
    hermitian : bool, optional
        By default this is detected for each operator.

    Returns
    -------
    list of FollowResult
        For each operator an `EigResult`, with the further fields `overlaps` and `doubtful`.

    Raises
    ------
    NoConvergence
        If a step did not converge. Its `result` attribute is that step. This and any other
        exception has the list of finished steps as its `results` attribute.

    Warns
    -----
    AmbiguousLabelWarning
        Once, naming the steps at which the identity of a converged state is in doubt.

    Examples
    --------
    >>> import numpy as np
    >>> from ipt_sparse import follow
    >>> steps = follow((np.diag([t, 1.0, 3.0]) for t in (0.0, 0.8, 1.6)), 2)
    >>> [step.eigenvalues.tolist() for step in steps]
    [[0.0, 1.0], [0.8, 1.0], [1.6, 1.0]]
    """
    if len(getattr(operators, "shape", ())) == 2 or not isinstance(operators, Iterable):
        raise TypeError(
            "operators must be a sequence or a generator of operators; for a single one, use "
            "eigsh_near or eigs_near"
        )
    settings = Options(diag=diag, tol=tol, maxiter=maxiter, method=method, model_space=model_space)
    path = _Path(settings._replace(k=k, which=which, sigma=sigma, indices=indices, v0=v0), settings)
    try:
        for number, op in enumerate(operators):
            step, outcome = path.solve(Probe.of(op, hermitian))
            where, earlier = f"At step {number}: ", "Earlier steps are this error's .results."
            replace(outcome, result=step).report(strict, 2, where, earlier)
            path.steps.append(step)
    except (Exception, KeyboardInterrupt) as error:
        error.results = path.steps  # type: ignore[union-attr]
        raise
    if not path.steps:
        raise ValueError("operators is empty; if it is a generator, it may have been used up")
    _warn_of_doubt(path.steps)
    return path.steps


class _Path:
    def __init__(self, first: Options, settings: Options) -> None:
        self._first, self._settings = first, settings
        self._extrapolator = Extrapolator()
        self._diagonal: Any = None
        self.steps: list[FollowResult] = []

    def solve(self, probe: Probe) -> tuple[FollowResult, Outcome]:
        self._check_size(probe.operator.n)
        self._extrapolator.move_to(probe.times(probe.operator.backend.noise(0)[None])[0])
        outcome, overlaps, doubtful = (self._go_on if self.steps else self._begin)(probe)
        result = outcome.result
        self._extrapolator.record(result.eigenvectors.T)
        fields = vars(replace(result, matvecs=result.matvecs + probe.matvecs))
        step = FollowResult(**fields, overlaps=overlaps, doubtful=doubtful | ~result.converged)
        return step, outcome

    def _check_size(self, n: int) -> None:
        if self.steps and n != len(self.steps[0].eigenvectors):
            raise ValueError(
                f"operator {len(self.steps)} has {n} rows, but the first has "
                f"{len(self.steps[0].eigenvectors)}; all must act on the same basis"
            )

    def _begin(self, probe: Probe) -> tuple[Outcome, HostArray, HostArray]:
        # Every eigenvalue of a Hermitian operator ranks by its distance from the real part alone.
        first = self._first._replace(hermitian=probe.hermitian)
        if probe.hermitian and isinstance(first.sigma, complex):
            first = first._replace(sigma=first.sigma.real)
        outcome = attempt(probe.source, first)
        weights = outcome.result.weights
        return outcome, np.ones(len(weights)), (weights <= MAJORITY) & (first.indices is not None)

    def _go_on(self, probe: Probe) -> tuple[Outcome, HostArray, HostArray]:
        previous, labels = self.steps[-1].eigenvectors.T, self.steps[0].indices
        start = self._extrapolator.predict()
        # The matching needs only a rough diagonal, so the products for an estimate are spent once.
        if probe.stored or self._diagonal is None:
            self._diagonal = probe.diagonal(self._settings.diag)
        outcome, clarity = solve_by_overlap(probe, self._diagonal, previous, start, self._settings)
        weights = abs(outcome.result.eigenvectors[labels, np.arange(len(labels))]) ** 2
        outcome.result = replace(outcome.result, indices=labels.copy(), weights=weights)
        overlaps = abs((previous.conj() * outcome.result.eigenvectors.T).sum(axis=1)) ** 2
        return outcome, np.minimum(overlaps, 1).astype(float), clarity < _LEAST_SHARE


def _warn_of_doubt(steps: list[FollowResult]) -> None:
    unclear = np.array([step.doubtful & step.converged for step in steps])
    if unclear.any():
        numbers, pairs = (np.flatnonzero(unclear.any(axis=axis)).tolist() for axis in (1, 0))
        warnings.warn(
            f"the identity of pairs {listed(pairs)} is in doubt at steps {listed(numbers)}; see "
            "each step's .doubtful and .overlaps, and take smaller steps there",
            AmbiguousLabelWarning,
            stacklevel=3,
        )
