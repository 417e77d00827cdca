"""Turning candidate pairs into the result that the user gets, and explaining a shortfall."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._check.defects import defective
from .._options import DEFAULT_MAXITER, Options
from .._problem.labels import MAJORITY
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._problem.record import joined_methods
from .._result import AmbiguousLabelWarning, ConvergenceWarning, EigResult, NoConvergence
from .._types import TINY, HostArray, complex_like

_LISTED = 8
# Residuals over this share of the eigenvalues and their couplings leave few digits right.
_UNRESOLVED = 1e-3
# An eigenvalue within this many tolerances of zero may be zero. Entries that were lost are looked
# for in this many rows.
_ZERO, _TELLING_ROWS = 4, 4
# Errors count as at least the threshold for a warning; those from left vectors as this share of it.
_LAPACK_SHARE = 1e-3
_AMPLITUDE_BATCH = 256


@dataclass(eq=False, repr=False)
class Outcome:
    """`detail` is a figure or a reason that the message for this `failure` quotes.

    `size` is that of the wanted eigenvalues, or of their couplings if those are larger.
    """

    result: EigResult
    failure: Failure | None
    options: Options
    detail: str = ""
    resume: str = "v0=result.eigenvectors"
    check_matvecs: int = 0
    size: float = np.inf

    def report(self, strict: bool, stacklevel: int, prefix: str = "", suffix: str = "") -> None:
        """Raise or warn if the result falls short. `stacklevel` is as the caller would give it."""
        if self.failure is None:
            return
        routine = self.failure is Failure.UNCHECKED and not self.options.verify
        message = prefix + _explain(self)
        if strict and not (routine or self.failure in (Failure.NON_NORMAL, Failure.UNRESOLVED)):
            suffix = suffix or "The partial result is this error's .result."
            raise NoConvergence(f"{message} {suffix}", self.result)
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)

    def warn_of_a_loose_tolerance(self, stacklevel: int) -> None:
        """SciPy's `tol` is relative. In small units, the same number asks for nothing here."""
        worst = float(self.result.residual_norms.max())
        if self.failure is None and 0 < self.size < min(self.result.tol, worst / _UNRESOLVED):
            warnings.warn(
                f"tol = {self.result.tol:.1e} exceeds the eigenvalues, of size {self.size:.1e}, so "
                "they may have few correct digits. Unlike SciPy's it is an absolute residual norm: "
                "leave it out, or scale it",
                ConvergenceWarning,
                stacklevel=stacklevel + 1,
            )


def assemble(problem: Problem, pairs: Pairs) -> Outcome:
    op, target, record, tol = problem.op, problem.target, problem.record, problem.tol
    backend, checked, detail = op.backend, pairs.checked, pairs.obstacle
    pairs, chosen = _choose(problem, pairs)
    converged, failure = tol.met(pairs.residuals[chosen]), pairs.failure
    if len(target.rows) and converged.all():
        failure = None
    if not op.hermitian:
        if converged.all() and pairs.error > tol.most_error:
            failure, detail = Failure.NON_NORMAL, f"{pairs.error * op.unit:.0e}"
        error = max(pairs.error, tol.most_error * (_LAPACK_SHARE if pairs.exhaustive else 1))
        broken = defective(backend, pairs, chosen, tol.value, error)
        converged &= ~broken
        failure = Failure.DEFECTIVE if broken.any() else failure
    if not converged.all():
        failure = failure or (Failure.MAXITER if record.exhausted else Failure.STALLED)
    pairs = pairs.taken(backend, chosen)
    if failure is None and _unresolved(problem, pairs):
        failure = Failure.UNRESOLVED
    duals = pairs.duals(op)
    labels = target.rows if len(target.rows) else duals.peaks(backend)
    amplitudes = _own_amplitudes(problem, duals, labels)
    pairs.scale(abs(amplitudes + TINY) / (amplitudes + TINY))

    if not op.is_standard:
        amplitudes = amplitudes / op.basis_norms(labels)
        residuals = np.hstack(
            [op.users_residuals(p.dense(), p.values, p.residuals) for p in pairs.batches(backend)]
        )
        pairs = replace(pairs, residuals=residuals, vectors=op.restored(pairs.vectors))
        converged = tol.met(pairs.residuals)
        failure = None if converged.all() and failure is Failure.ROUNDING else failure

    real = np.finfo(op.dtype).dtype
    dtype = op.result_dtype if op.hermitian else complex_like(op.dtype)
    vectors = pairs.vectors = pairs.vectors.astype(dtype, copy=False)
    vectors = backend.sparse_columns(vectors) if problem.options.sparse_output else pairs.dense().T
    values = (pairs.values * op.unit).astype(real if op.hermitian else complex_like(real))
    weights = abs(amplitudes) ** 2
    clear = op.hermitian and target.is_proved_by(weights)
    checked = "unchecked" if failure else "proved" if clear else checked
    result = EigResult(
        eigenvalues=backend.to_device(values),
        eigenvectors=vectors,
        residual_norms=backend.to_device((pairs.residuals * op.residual_unit).astype(real)),
        converged=backend.to_device(converged),
        indices=backend.to_device(labels.copy()),
        weights=backend.to_device(np.minimum(weights, 1).astype(real)),
        complete=True if checked == "proved" else None,
        checked=checked,
        tol=tol.value * op.residual_unit,
        matvecs=op.tally.matvecs,
        iterations=record.most_sweeps,
        history=tuple(record.history),
        method=joined_methods([sweep.method for sweep in record.history]),
    )
    size, spent = tol.size * op.residual_unit, record.check_matvecs
    return Outcome(result, failure, problem.options, detail, check_matvecs=spent, size=size)


def _unresolved(problem: Problem, pairs: Pairs) -> bool:
    """Whether the default tolerance had to resolve the levels, and rounding has not let it.

    Zeros have no digits to lose. But they may be more than that, if entries were lost with them.
    """
    op, tol = problem.op, problem.tol
    if not tol.blurs(pairs.values):
        return False
    # Short of the whole spectrum, any level within the tolerance may have passed for a tie.
    least = tol.least_spacing
    if pairs.exhaustive and tol.value > tol.least_measurable:
        least *= min(1, max(pairs.residuals.max(), pairs.error, tol.least_rounding) / tol.value)
    if (abs(np.diff(pairs.values)).min() if len(pairs) > 1 else pairs.gap) > least:
        return False
    if abs(pairs.values).max() > _ZERO * tol.value + 2 * pairs.error:
        return True
    vector = op.backend.to_device(pairs.taken(op.backend, np.zeros(1, int)).dense())[0]
    heaviest = op.backend.smallest(-abs(vector), _TELLING_ROWS, below=0)
    columns = (abs(op.couplings_of(row)[0]) for row in heaviest[:, None])
    return any(
        op.backend.count((sizes > 0) & (sizes < tol.least_spacing / 10)) for sizes in columns
    )


def _choose(problem: Problem, pairs: Pairs) -> tuple[Pairs, HostArray]:
    """The positions of the k wanted pairs, in order. Basis vectors stand in for missing ones."""
    op, target, backend = problem.op, problem.target, problem.op.backend
    chosen = target.wanted(op, pairs)
    if len(chosen) < target.count or (chosen < 0).any():
        chosen = np.pad(chosen, (0, target.count - len(chosen)), constant_values=-1)
        if len(target.rows):
            rows = target.rows[chosen < 0]
        else:
            rows = target.nearest_rows(backend, op.diagonal, target.count)
            rows = rows[~np.isin(rows, pairs.peaks(backend) if len(pairs) else [])]
            rows = rows[: np.count_nonzero(chosen < 0)]
        chosen[chosen < 0] = len(pairs) + np.arange(len(rows))
        pairs = Pairs.joined(backend, [pairs, _basis_pairs(problem, rows, pairs)])
    return pairs, chosen[target.arranged(pairs.values[chosen], problem.tol.value)]


def _basis_pairs(problem: Problem, rows: HostArray, like: Pairs) -> Pairs:
    op, count = problem.op, len(rows)
    if sp.issparse(like.vectors):
        places = op.backend.held(rows)
        ones = np.ones(len(places[0]), op.dtype)
        vectors = sp.csr_array((ones, places), (count, op.backend.n_local))
    else:
        vectors = op.backend.spread(np.eye(count), rows, op.dtype)
    return Pairs.rough(op.backend.gather(rows, op.diagonal)[0], vectors)


def _own_amplitudes(problem: Problem, pairs: Pairs, labels: HostArray) -> HostArray:
    backend, amplitudes = problem.op.backend, []
    if len(pairs) <= _AMPLITUDE_BATCH:
        return pairs.amplitudes(backend, labels).diagonal()
    for first in range(0, len(pairs), _AMPLITUDE_BATCH):
        batch = slice(first, first + _AMPLITUDE_BATCH)
        part = Pairs(pairs.values[batch], pairs.vectors[batch], pairs.residuals[batch])
        amplitudes.append(np.diag(part.amplitudes(backend, labels[batch])))
    return np.hstack(amplitudes)


def warn_of_unclear_labels(result: EigResult, labels: list[Any], stacklevel: int) -> None:
    rows = zip(labels, result.weights.tolist(), result.converged.tolist(), strict=True)
    if unclear := [label for label, weight, converged in rows if converged and weight <= MAJORITY]:
        warnings.warn(
            f"no eigenvector was found that holds more than half of basis states "
            f"{listed(unclear)}; their pairs are distinct, but see result.weights before "
            "relying on the labels",
            AmbiguousLabelWarning,
            stacklevel=stacklevel + 1,
        )


def listed(numbers: list[Any]) -> str:
    more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    return ", ".join(map(str, numbers[:_LISTED])) + more


def _explain(outcome: Outcome) -> str:
    """Which pairs failed, why, and what to try."""
    result, options = outcome.result, outcome.options
    failed = [j for j, converged in enumerate(result.converged.tolist()) if not converged]
    residuals = result.residual_norms.tolist()
    worst = max((residuals[j] for j in failed), default=0.0)
    which = (
        f"{len(failed)} of {options.k} eigenpairs failed (pairs {listed(failed)}; worst residual "
        f"{worst:.1e}, tol {result.tol:.1e})"
        if failed
        else f"The {options.k} eigenpairs converged, but may not be the wanted ones"
    )
    restricted = options.method != "auto" or options.model_space is not None
    defaults = "Use method='auto' and the automatic model_space" if restricted else ""
    why, remedy = {
        Failure.MAXITER: (
            f"maxiter = {options.maxiter or DEFAULT_MAXITER} sweeps were not enough",
            f"Raise maxiter, or resume with {outcome.resume}",
        ),
        Failure.STALLED: (
            "the iteration stalled or diverged, so the operator is probably too far from diagonal"
            + ("" if options.hermitian else ", or too non-normal")
            + (f". ARPACK could not take over: {outcome.detail}" if outcome.detail else ""),
            defaults or "See diagnose(op, k); try a better basis, or another solver",
        ),
        Failure.ASYMMETRY: (
            "the operator is not Hermitian to that accuracy; its asymmetry, or noise in its "
            "products, is about as large as the residual",
            f"Pass (A + A^H) / 2, or use tol={4 * worst:.0e} or more, or use eigs_near",
        ),
        Failure.ROUNDING: (
            "the tolerance is below the rounding error of this operator",
            f"It is an absolute residual norm: use tol={2 * worst:.0e} or more, or leave it out",
        ),
        Failure.DEFECTIVE: (
            "they form a defective or nearly defective cluster, with no independent eigenvectors",
            "Use a Schur decomposition for it, or a smaller tol if it is only nearly defective",
        ),
        Failure.MISSED: (
            "a wanted eigenvalue was missed, and could not be recovered",
            defaults or "Try a larger k, model_space or maxiter",
        ),
        Failure.UNCHECKED: (
            "the search for missed eigenvalues did not finish, so the result is unchecked. Too "
            "many levels crowd the wanted range"
            + ("" if options.hermitian else " or lie along its edge, or it is too non-normal"),
            "Check with another solver, or pass verify=False to go without the search"
            + ("" if options.hermitian or options.sigma is not None else "; or ask by sigma"),
        ),
        Failure.NON_NORMAL: (
            "the operator is so non-normal that, in spite of their small residuals, the "
            f"eigenvalues may be off by {outcome.detail} or more",
            "Scale the basis so that opposite entries are of like size, or use a higher precision",
        ),
        Failure.UNRESOLVED: (
            f"rounding in the operator's large entries blurs them by about {result.tol:.0e}, which "
            "does not resolve the wanted levels",
            "Lower any penalty or remove the rows that it excludes, or use a higher precision",
        ),
        Failure.NOT_LOCAL: (
            f"the states spread over more product states than fit in {outcome.detail}",
            f"Use a larger tol or memory_limit, or a better basis; {outcome.resume} resumes",
        ),
        Failure.INTERRUPTED: ("the work was interrupted", f"Resume with {outcome.resume}"),
    }[outcome.failure or Failure.STALLED]
    return f"{which}: {why}. {remedy}."
