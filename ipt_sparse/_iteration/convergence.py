"""Whether the columns have converged; and if they never will, whether noise is the reason."""

from collections import deque

import numpy as np

from .._operators.base import Operator
from .._problem.pairs import Failure, Pairs
from .._problem.problem import Problem
from .._types import NO_ROWS, TINY, HostArray, RowArray
from .block import Block
from .policy import Status
from .schur import conditions

# The sweeps that an eigenvalue is compared over.
_REMEMBERED = 6
# A row that a vector hardly reaches can still move its eigenvalue. The first sweep puts an
# amplitude there, and the second brings back its effect.
_CONFIRMING = 2
# A residual is put down to errors of the product that are this share of it.
_TELLING_NOISE = 0.1


class Convergence:
    """Judges a block by the problem's tolerance. `pending` are the columns that fall short."""

    def __init__(self, problem: Problem, block: Block) -> None:
        self._problem, self.block, self.pending = problem, block, NO_ROWS
        self._errors = EigenvalueErrors()

    def note_sweep(self, method: str) -> None:
        problem, block = self._problem, self.block
        if not problem.op.hermitian:
            worst = block.residuals[block.contenders].max(initial=0)
            self._errors.note(block.values, max(worst, problem.tol.least_rounding))
        wanted = block.wanted[problem.target.arranged(block.values[block.wanted].real, 0.0)]
        problem.note_sweep(method, block.values[wanted], block.residuals[wanted])
        if watch := problem.settings.watch:
            watch(block.values[wanted] * problem.op.unit, [block.vectors[i] for i in wanted])

    def status(self, stuck: bool = False) -> Status:
        block, shortfalls = self.block, self._shortfalls()
        self.pending = pending = (shortfalls > 1).nonzero()[0]
        if not len(pending):
            return Status(0.0)
        at_rounding = block.residuals[pending].max() <= self._problem.tol.rounding
        to_gain = float(np.log(shortfalls[pending]).sum())
        return Status(to_gain, block.step_sizes[pending].max(), at_rounding, stuck, block.values)

    def _shortfalls(self) -> HostArray:
        """For each column, the factor by which it misses its goal; at most one if it is done."""
        problem, block = self._problem, self.block
        shortfalls = block.contenders * block.residuals / max(problem.goal, TINY)
        if problem.op.hermitian or shortfalls.max() > 1:
            return shortfalls
        shortfall = self.error() / max(problem.tol.accuracy, TINY)
        shortfall = max(shortfall, 2 * (not self._errors.confirmed))
        return block.contenders * (block.residuals > 0) * shortfall

    def error(self) -> float:
        """The largest of the wanted eigenvalues of a general operator, as estimated."""
        block, tol = self.block, self._problem.tol
        errors = self._errors.of(block.values)
        if block.schur is not None:
            # A mere scaling of the basis inflates this bound, so it is held to the looser standard.
            bounds = conditions(block.schur, block.values)
            bounds *= np.maximum(block.residuals, tol.least_rounding)
            errors = np.maximum(errors, np.where(bounds > tol.most_error, bounds, 0))
        return float(errors[block.wanted].max(initial=0))

    def noise(self, last_try: bool) -> float | None:
        """The worst residual, if what has slowed the iteration is the product's own error."""
        problem, block, op, tol = self._problem, self.block, self._problem.op, self._problem.tol
        worst = int(self.pending[block.residuals[self.pending].argmax()])
        residual = float(block.residuals[worst])
        if residual <= max(problem.goal, tol.rounding):
            return residual if last_try and residual > problem.goal else None
        column, values = slice(worst, worst + 1), block.in_arithmetic(block.values)
        vector = block.vectors[column]
        possible = last_try or tol.rounding_of(op.diagonal_reach) >= residual
        if possible and problem.note_rounding(vector, values[column], residual):
            return residual if last_try or residual <= problem.goal else None
        small = residual <= tol.most_noise
        if not (last_try or small if op.hermitian else last_try and small):
            return None
        # The block's image is a sum of earlier ones, whose rounding is not the product's fault.
        image = op.images_of(vector)
        if op.hermitian:
            noisy = _is_skew(op, vector, image, float(values[worst]))
        else:
            noisy = _nonlinearity(op, vector, image) > _TELLING_NOISE * residual
        return residual if noisy else None


def judged(problem: Problem, pairs: Pairs, method: str, last_try: bool = False) -> Pairs:
    """Those that another `method` has found. Its rounding follows the whole spectrum."""
    op, tol = problem.op, problem.tol
    chosen = problem.target.wanted(op, pairs)
    chosen = chosen[chosen >= 0]
    values, residuals = pairs.values[chosen], pairs.residuals[chosen]
    problem.note_scale(0.0, abs(values).max(initial=0))
    problem.note_sweep(method, values, residuals)
    if not tol.met(worst := float(residuals.max(initial=0))):
        rounded = problem.note_rounding(pairs.taken(op.backend, chosen).vectors, values, worst)
        if rounded and last_try:
            pairs.failure = None if tol.try_loosening(worst) else Failure.ROUNDING
        elif not tol.met(worst):
            pairs.failure = Failure.INEXACT
    return pairs


def _is_skew(op: Operator, vector: RowArray, image: RowArray, value: float) -> bool:
    """Whether the residual r of a vector z is the product's own error. It costs one product.

    <r, Az> and <Ar, z> are equal for a Hermitian operator. Asymmetry or rounding that keeps the
    residual from falling makes them differ by about as much as <r, r>.
    """
    residual = image - value * op.duals(vector)
    unit = residual / float(np.sqrt(op.backend.dots(residual, residual)[0].real))
    pushed = op.images_of(unit) - value * op.duals(unit)
    there, back = op.backend.dots([unit[0], pushed[0]], [residual[0], vector[0]])
    return bool(abs(there - back) > _TELLING_NOISE * abs(there))


def _nonlinearity(op: Operator, vector: RowArray, image: RowArray) -> float:
    """The noise in the product of an operator that has no symmetry to test. It costs one more."""
    error = 3 * op.images_of(vector / 3) - image
    return float(op.backend.dots(error, error)[0].real) ** 0.5


class EigenvalueErrors:
    """Estimates the errors of a general matrix's eigenvalues, from how they have been moving.

    The sensitivity of an eigenvalue is how far it moved for the residual that it had. Its error is
    that times the residual it has now. Unlike a condition number, this is not inflated by a mere
    scaling of the basis, such as a rate matrix has.
    """

    def __init__(self) -> None:
        self._past: deque[tuple[HostArray, float]] = deque(maxlen=_REMEMBERED + 1)

    def note(self, values: HostArray, residual: float) -> None:
        self._past.append((values.copy(), max(residual, TINY)))

    @property
    def confirmed(self) -> bool:
        return len(self._past) > _CONFIRMING

    def of(self, values: HostArray) -> HostArray:
        errors, now = np.zeros(len(values)), self._past[-1][1]
        for earlier, residual in list(self._past)[:-1]:
            moves = abs(values[:, None] - earlier).min(axis=1)
            errors = np.maximum(errors, moves * min(1, now / residual))
        return errors
