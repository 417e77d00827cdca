"""Inverses of A - shift: whether they can be had, what they cost, and where to put the shift."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from .._backends.memory import require_memory
from .._operators import factors
from .._operators.base import Operator
from .._operators.factors import Solver
from .._problem.order import Order
from .._problem.problem import Problem
from .._types import RowArray, complex_like, double
from .suitability import end_of_spectrum

# Factors that take more multiply-adds than this, some minutes' worth, are not started unasked.
MOST_WORK = 1e12
# A shift that may fail is worth a factorisation if it would be this many times nearer.
_FAR_BETTER = 30
# A solve by the user's inverse may leave this share of a vector as its residual.
_ROUGHEST = 1e-3
_INVERSE_STEPS = 5


class Inverses:
    """They work in double precision, whatever the operator's is."""

    def __init__(self, problem: Problem, order: Order) -> None:
        self._problem, self._op, self._order = problem, problem.op, order

    @cached_property
    def obstacle(self) -> str | None:
        """Why there can be none, if there can be none."""
        if self.users:
            return None
        if not self._op.storable:
            return "with sigma it needs a stored matrix to factorise, or OPinv and no M"
        entries, dtype = self.estimate.entries, self._dtype(self._order.sigma or 0.0)
        if not self.estimate.countable:
            return "the matrix or its factors are too large for SuperLU's 32-bit sizes"
        try:
            require_memory(int(2 * (size := entries * (dtype.itemsize + 4))), "", "")
        except MemoryError:
            return f"the factors of A - sigma would fill about {size / 1e9:,.0f} GB"
        if self.estimate.work > MOST_WORK:
            return f"the factors of A - sigma would fill about {entries:.0e} entries"
        return None

    @cached_property
    def estimate(self) -> factors.Estimate:
        if self.users:
            return factors.Estimate(entries=self._op.prices.product, work=0.0)
        return factors.estimate(self._op.pattern())

    @cached_property
    def users(self) -> Solver | None:
        """SciPy's `OPinv`, where we cannot factorise. Residuals are still those of the operator."""
        op, inverse, sigma = self._op, self._problem.options.OPinv, self._order.sigma
        if inverse is None or sigma is None or op.storable or not op.is_standard:
            return None
        return _checked(op, inverse, sigma) if self._dtype(sigma).kind == op.dtype.kind else None

    def at(self, shift: complex) -> Solver:
        """It takes complex vectors too. A shift that is an eigenvalue moves off by rounding."""
        dtype, step = self._dtype(shift), self._problem.tol.least_gap
        while (solve := factors.solver(self._op.shifted(shift, dtype), self.estimate.work)) is None:
            shift, step = shift + step, _FAR_BETTER * step
        return _by_parts(solve) if dtype.kind != "c" else solve

    def exact(self, vector: RowArray, shift: complex) -> RowArray:
        return self.at(shift)(vector)

    def error_of(self, value: complex) -> float:
        """Far from a normal matrix, any shift can pass for an eigenvalue. Only a true one stays
        where it is when the shift moves off."""
        step = _FAR_BETTER * self._problem.tol.most_error
        solve, vector = self.at(value + step), self._op.backend.noise(5)
        with np.errstate(all="ignore"):
            for _ in range(_INVERSE_STEPS):
                vector = solve(previous := vector / np.linalg.norm(vector))
            return float(np.nan_to_num(abs(step + 1 / np.vdot(previous, vector)), nan=step))

    def beyond_the_end(self, offset: float) -> Solver:
        """For a Hermitian operator: the sum of 1 / (key - first) over the wanted ends."""
        op, ends = self._op, self._order.sides
        for key in self._keys_before_the_first(ends):
            solvers = []
            for sign in (int(end.direction.real) for end in ends):
                matrix = op.shifted(sign * (key - offset), double(op.dtype))
                if (solve := factors.definite_solver(matrix, self.estimate.work, sign)) is None:
                    break
                solvers.append((sign, solve))
            else:
                return partial(_signed_sum, solvers)
        raise ValueError("no shift makes the operator definite; is it Hermitian, and finite?")

    def _keys_before_the_first(self, ends: list[Order]) -> list[float]:
        """Guesses at a key just under the first eigenvalue's, the nearest first."""
        op, order, tol = self._op, self._order, self._problem.tol
        first = float(order.key(op.diagonal).min())
        drops = max(tol.couplings, abs(first), tol.least_gap) * 10.0 ** np.arange(-2, 20)
        # Zero is under a stiffness matrix, whose diagonal is far above its lowest eigenvalue.
        guesses = [0.0] * (first > 0) + (min(first, 0) - drops).tolist()
        if op.entries is None:
            return guesses
        key, residual = end_of_spectrum(op, order)
        safe = float((order.key(op.diagonal) - op.entries.radius).min())
        near = max(key - residual, safe)
        # Lanczos' estimate is good to a share of the width, which is useless if that is huge.
        better = [guess for guess in guesses if near < guess < key]
        better = [
            guess for guess in better if _FAR_BETTER * (key - guess) < key - near or not guess
        ]
        return [*better, near, safe]

    def _dtype(self, shift: complex) -> np.dtype[Any]:
        dtype = self._op.dtype
        return double(complex_like(dtype) if isinstance(shift, complex) else dtype)


def _signed_sum(solvers: list[tuple[int, Solver]], vector: np.ndarray) -> np.ndarray:
    return np.sum([sign * solve(vector) for sign, solve in solvers], axis=0)


def _by_parts(solve: Solver) -> Solver:
    def solve_any(vector: np.ndarray) -> np.ndarray:
        if vector.dtype.kind != "c":
            return solve(vector)
        return solve(vector.real.copy()) + 1j * solve(vector.imag.copy())

    return solve_any


def _checked(op: Operator, inverse: Any, sigma: complex) -> Solver:
    """That of another shift would lead to true eigenpairs, but not to the wanted ones."""

    def solve(vector: np.ndarray) -> np.ndarray:
        solved = np.asarray(op.unit * (inverse @ vector.astype(op.dtype)))
        return solved.reshape(-1).astype(double(op.dtype), copy=False)

    # A first solve brings out the nearest states, which feel an error in the shift most.
    near = solve(op.backend.noise(0))
    solved = solve(near).astype(op.dtype)
    error = np.linalg.norm(op.images_of(solved[None])[0] - sigma * solved - near)
    if not error < _ROUGHEST * np.linalg.norm(near):
        raise ValueError("OPinv is not the inverse of A - sigma; correct it, or leave it out")
    return solve if op.dtype.kind == "c" else _by_parts(solve)
