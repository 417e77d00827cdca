"""Telling, without a solve, whether a problem suits the method."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._iteration.policy import LARGEST_MODEL, WHOLE_MATRIX
from .._operators.adapt import as_operator
from .._operators.base import Operator
from .._options import Options, Settings
from .._problem.problem import Problem
from .._run import target_of
from .._solver.fallback import Arpack
from .._solver.suitability import LARGEST_CROWD, STRONG, diagonal_misleads, far_from_diagonal
from .._types import HostArray, RowArray
from . import condition
from .probe import Probe

_LISTED_TARGETS = 8
_BATCH_ELEMENTS = 1 << 22
_SMALL_CROWD = 64


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for a summary.

    Attributes
    ----------
    verdict : {"easy", "suitable", "doubtful", "unsuitable"}
        The outlook for ``method="auto"``. It is a rule of thumb, not a proof.
    advice : str
    g_norm, delta_norm : float
        The spectral norms of the inverse gaps G and of Delta = M - D.
    norms : {"exact", "upper bounds", "estimates"}
        What these two numbers are.
    guaranteed : bool
        Whether it is proved that their product is under 3 - 2 sqrt(2), so that the paper's bare
        map converges for all n eigenpairs. Most problems that are solved easily fail this test.
    indices : numpy.ndarray, shape (k,)
        The basis states that the wanted eigenvectors would grow from.
    ratios, partners : numpy.ndarray, shape (k,)
        For each such state i, the largest ``|M[j, i]| / |D[j] - D[i]|`` and the state j that
        gives it; 0 and -1 if i is coupled to nothing.
    hermitian : bool
    matvecs : int
        The products that the diagnosis took.
    """

    verdict: str
    advice: str
    g_norm: float
    delta_norm: float
    norms: str
    guaranteed: bool
    indices: HostArray
    ratios: HostArray
    partners: HostArray
    hermitian: bool
    matvecs: int

    def __repr__(self) -> str:
        product = self.g_norm * self.delta_norm if self.delta_norm else 0.0
        status = "not met" if self.norms == "exact" or self.g_norm == np.inf else "not shown"
        if product < condition.LIMIT:
            status = "met" if self.guaranteed else "probably met"
        worst = np.argsort(-self.ratios, kind="stable")[:_LISTED_TARGETS]
        lines = [
            f"Diagnosis: {self.verdict} ({'Hermitian' if self.hermitian else 'general'} operator)",
            f"Sufficient condition ||G|| ||Delta|| < {condition.LIMIT:.3f}: {status}",
            f"  {self.g_norm:.3g} * {self.delta_norm:.3g} = {product:.3g} ({self.norms})"
            + ("; D has equal entries" if self.g_norm == np.inf else ""),
            f"{'target':>10}  coupling/gap  {'with state':>10}",
        ]
        for j in worst.tolist():
            partner = self.partners[j] if self.partners[j] >= 0 else "none"
            lines.append(f"{self.indices[j]:>10}  {self.ratios[j]:>12.3g}  {partner:>10}")
        if len(worst) < len(self.ratios):
            lines.append(f"{'...':>10}  and {len(self.ratios) - len(worst)} more, none worse")
        return "\n".join([*lines, textwrap.fill(self.advice, 80)])


def diagnose(
    op: Any,
    k: int | None = None,
    *,
    which: str | None = None,
    sigma: complex | None = None,
    indices: Sequence[int] | Any = None,
    diag: Any = None,
    hermitian: bool | None = None,
) -> Diagnosis:
    """Say, without solving, whether a problem suits iterative perturbation theory.

    A stored matrix takes a few passes over its entries. An opaque operator takes k + 8
    products, and 37 more if its diagonal is unknown.

    Parameters
    ----------
    op, k, which, sigma, indices, diag
        As in `eigsh_near`, on the CPU.
    hermitian : bool, optional
        By default this is detected.

    Returns
    -------
    Diagnosis
        The paper's sufficient condition, each target's worst coupling over gap, and advice.

    Examples
    --------
    >>> import numpy as np
    >>> from ipt_sparse import diagnose
    >>> report = diagnose(np.diag(np.arange(100.0)) + 0.01 * np.eye(100, k=-1), 2)
    >>> report.verdict, report.guaranteed, report.ratios, report.partners
    ('easy', True, array([0.01, 0.01]), array([1, 2]))
    """
    probe = Probe.of(op, hermitian)
    options = Options(k=k, which=which, sigma=sigma, indices=indices, hermitian=probe.hermitian)
    options = options.checked(probe.operator.n)
    spent = probe.matvecs
    if diag is not None or probe.operator.entries is None:
        probe = replace(probe, operator=as_operator(probe.source, probe.hermitian, diag, options.k))
    operator = probe.operator
    if options.which == "BE":
        raise ValueError("diagnose takes one end at a time: which='SA', then which='LA'")
    problem = Problem.of(operator, target_of(operator, options), options, Settings())
    rows = problem.target.nearest_rows(operator.backend, operator.diagonal, options.k)
    couplings = _Couplings(operator, rows)
    g_norm, delta_norm, norms = _norms(probe)
    proved = operator.entries is not None and (
        not delta_norm or g_norm * delta_norm < condition.LIMIT
    )
    verdict, advice = _judge(problem, couplings)
    if operator.entries is None and indices is None and verdict != "unsuitable":
        advice += (
            " Only the targets' own couplings were seen: a solve searches the rest, and more"
            " strictly with verify=True."
        )
    return Diagnosis(
        verdict=verdict,
        advice=advice,
        g_norm=g_norm,
        delta_norm=delta_norm,
        norms=norms,
        guaranteed=proved,
        indices=rows.copy(),
        ratios=couplings.ratios,
        partners=couplings.partners,
        hermitian=probe.hermitian,
        matvecs=spent + probe.matvecs,
    )


def _norms(probe: Probe) -> tuple[float, float, str]:
    op = probe.operator
    g_norm = condition.inverse_gaps_norm(op.partition) / op.unit
    if op.entries is None:
        return g_norm, condition.estimated_delta_norm(probe, op.partition * op.unit), "estimates"
    kind = "exact" if op.n <= condition.EXACT_SIZE else "upper bounds"
    return g_norm, condition.stored_delta_norm(op.entries.matrix, op.partition) * op.unit, kind


class _Couplings:
    """What the off-diagonal entries of the columns `rows` come to.

    Attributes
    ----------
    ratios, partners
        The largest coupling over gap, and its row.
    corrections
        The norm of all couplings over gaps, which is that of the first-order correction.
    spreads
        The norm of the couplings, which is the spread in energy of the basis state.
    """

    def __init__(self, op: Operator, rows: HostArray) -> None:
        count = len(rows)
        self.levels = op.partition[rows]
        self.ratios, self.corrections, self.spreads = np.zeros((3, count))
        self.partners = np.full(count, -1)
        for owners, others, sizes in _entries(op, rows):
            kept = (others != rows[owners]) & (sizes > 0)
            owners, others, sizes = owners[kept], others[kept], sizes[kept].astype(float)
            with np.errstate(divide="ignore", over="ignore"):
                ratios = sizes / abs(op.partition[others] - self.levels[owners])
            np.maximum.at(self.ratios, owners, ratios)
            worst = ratios == self.ratios[owners]
            self.partners[owners[worst]] = others[worst]
            self.corrections += np.sqrt(np.bincount(owners, np.minimum(ratios, 1e3) ** 2, count))
            self.spreads += np.sqrt(np.bincount(owners, sizes**2, count))


def _entries(op: Operator, rows: HostArray) -> Iterator[tuple[HostArray, RowArray, RowArray]]:
    """For batches of the columns `rows`: each entry's position in `rows`, its row and its size."""
    if op.entries and sp.issparse(op.entries.matrix):
        entries = op.entries.matrix[:, rows].tocoo()
        entries.sum_duplicates()
        yield entries.col, entries.row, abs(entries.data)
        return
    width = max(1, _BATCH_ELEMENTS // op.n)
    for first in range(0, len(rows), width):
        batch = rows[first : first + width]
        if op.entries:
            columns = op.entries.matrix[:, batch].T
        else:
            columns = op.images_of(op.backend.spread(np.eye(len(batch)), batch, op.dtype))
        owners, others = np.nonzero(columns)
        yield first + owners, others, abs(columns[owners, others])


def _crowds(op: Operator, couplings: _Couplings) -> HostArray:
    """For each target, how many basis states lie within its spread."""
    levels, spreads, counts = couplings.levels, couplings.spreads, []
    for part in (np.real, np.imag):
        line = np.sort(part(op.partition))
        ends = np.searchsorted(line, part(levels) + spreads, "right")
        counts.append(ends - np.searchsorted(line, part(levels) - spreads))
    return np.where(spreads > 0, np.minimum(*counts), 0)


def _judge(problem: Problem, couplings: _Couplings) -> tuple[str, str]:
    """The verdict "unsuitable" is the solver's own test, after which it does not try IPT first."""
    crowds, strong = _crowds(problem.op, couplings), couplings.corrections > STRONG
    far = far_from_diagonal(problem.op, problem.target)
    if far or strong.any():
        return _judge_strong(problem, max(2, int(crowds[strong].max(initial=0))), far)
    if crowds.max() <= _SMALL_CROWD:
        return "easy", "The targets are weakly coupled: a few sweeps should do."
    fits = crowds.max() <= LARGEST_MODEL or problem.target.extremal
    return "suitable" if fits else "doubtful", (
        f"The targets are weakly coupled, but up to {crowds.max():,} basis states are near "
        "enough in energy to resonate with one indirectly, which slows the iteration."
    )


def _judge_strong(problem: Problem, crowd: int, far: bool) -> tuple[str, str]:
    op = problem.op
    ours = "eigsh_near" if op.hermitian else "eigs_near"
    dense = f"scipy.linalg.{'eigh' if op.hermitian else 'eig'}"
    state = f"Couplings compete with gaps, among about {crowd:,} basis states around a target"
    if op.n <= WHOLE_MATRIX:
        return "suitable", f"{state}. At this size {ours} makes a dense solve, as {dense} does."
    obstacle = Arpack(problem).obstacle
    others = f"{_alternative(problem, dense)}, or change to a basis that is nearer the eigenvectors"
    if far:
        fate = (
            f"may fail, as ARPACK cannot take over: {obstacle}"
            if obstacle
            else "hands over to ARPACK"
        )
        return "unsuitable", (
            f"{state}, so the operator is not near diagonal there, and {ours} {fate}. Use {others}."
        )
    fate = "fails" if obstacle else "hands over to ARPACK"
    if crowd <= LARGEST_CROWD // 2 and not diagonal_misleads(op, problem.target):
        return "suitable", (
            f"{state}. The bare map may fail, but method='auto' treats such states exactly, so "
            f"{ours} should converge."
        )
    return "doubtful", (
        f"{state}, and the mixing reaches further than can be treated exactly. {ours} may "
        f"converge, by Rayleigh-Ritz and at the pace of Davidson's method, and else {fate}. "
        f"Compare it with {others}."
    )


def _alternative(problem: Problem, dense: str) -> str:
    op = problem.op
    if op.n <= 2000 or problem.target.count > op.n // 10:
        return dense
    krylov = f"scipy.sparse.linalg.{'eigsh' if op.hermitian else 'eigs'}"
    if not problem.target.extremal:
        return f"{krylov} with sigma (shift and invert)"
    return f"{krylov}, lobpcg or PRIMME" if op.hermitian else krylov
