"""The model space: the few basis states whose block of the matrix is treated exactly.

With it the D of the partition is block diagonal, and equal diagonal entries do no harm.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._algebra import beyond_a_wall, eigenpairs
from .._backends.blas import scipy_linalg
from .._backends.interruptible import interruptibly
from .._backends.ipt_map import inverse_gaps
from .._operators.base import Operator, asymmetry_limit, not_hermitian
from .._problem.problem import Problem
from .._types import TINY, HostArray, epsilon

# Condition numbers of the states: beyond the first the map would magnify errors, and beyond the
# second they are no basis at all.
_FRAGILE_CONDITION, _WORST_CONDITION = 1e3, 1e6
# A unit vector with much less of its weight than this on the model rows stands for no state.
_LEAST_ON_MODEL = 0.05
# Levels whose shifts are under this share of their gaps hardly mix, if their states are no worse
# conditioned than this.
_APART, _NEARLY_NORMAL = 0.02, 2


@dataclass(eq=False, repr=False)
class Model:
    """The `matrix` on the sorted `rows` has the eigenvalues `levels` and eigenvectors `states`.

    The columns of `left` are its left eigenvectors, which expand a vector in the states.
    """

    rows: HostArray
    matrix: HostArray
    levels: HostArray
    states: HostArray
    left: HostArray

    @classmethod
    def exact(cls, op: Operator, rows: HostArray, only: range | None = None) -> "Model":
        """A Hermitian one may have `only` the states at these places, in ascending order."""
        purpose = f"a model space of {len(rows):,} states"
        op.backend.require_memory(64 * len(rows) ** 2, purpose, "lower model_space")
        block = op.submatrix(rows)
        if op.hermitian:
            if not (op.entries and op.entries.exactly_hermitian):
                _check_symmetry(op, block, rows)
                block = (block + block.conj().T) / 2
            if (metric := op.metric_block(rows)) is not None:
                return PencilModel.of(rows, block, metric)
        return cls(rows, block, *_states(block, op.hermitian, only))

    @classmethod
    def bare(cls, op: Operator, rows: HostArray) -> "Model":
        """The paper's own partition, in which even the target rows keep only their diagonal."""
        (levels,) = op.backend.gather(rows, op.partition)
        return cls(rows, np.diag(levels), levels, np.eye(len(rows)), np.eye(len(rows)))

    def note_scale(self, problem: Problem, values: HostArray, parts: HostArray) -> None:
        """Let the default tolerance follow the rows on which these vectors peak."""
        peaks = abs(parts).argmax(axis=1)
        inside = abs(self.matrix[:, peaks]) ** 2
        inside[peaks, np.arange(len(peaks))] = 0
        couplings = max(inside.sum(axis=0).max() ** 0.5, problem.op.coupling_norm(self.rows[peaks]))
        problem.note_scale(couplings, abs(values).max())

    def places(self, rows: HostArray) -> HostArray:
        return self.rows.searchsorted(rows)

    @property
    def dual_states(self) -> HostArray:
        """B times the states."""
        return self.states

    @property
    def fragile(self) -> bool:
        """Far from a normal matrix, the larger a block is, the more nearly dependent its states."""
        return bool(abs(self.left).max() > _FRAGILE_CONDITION)

    def keeps_apart(self, values: HostArray, shifts: HostArray) -> bool:
        """Whether eigenvalues that the other rows shift this far can be told by their states."""
        if len(self.levels) < 2 or abs(self.left).max() > _NEARLY_NORMAL:
            return False
        nearest, next_nearest = np.partition(abs(values[:, None] - self.levels), 1, axis=1).T[:2]
        return bool((np.maximum(nearest, shifts) < _APART * next_nearest).all())

    def represented(self, parts: HostArray) -> HostArray:
        """Which states the orthonormal vectors with these model-space `parts` stand for."""
        gram = parts @ parts.conj().T + _LEAST_ON_MODEL * np.eye(len(parts))
        # The diagonal, in the basis of states, of the projector on the parts.
        expanded = np.linalg.solve(gram, parts @ self.left)
        weights = ((self.states @ parts.conj().T) * expanded.T).sum(axis=1).real
        count = round(weights.sum() * (1 + _LEAST_ON_MODEL))
        represented = np.zeros(len(self.rows), bool)
        represented[np.argsort(-weights, kind="stable")[:count]] = True
        return represented

    def energies(self, parts: HostArray) -> HostArray:
        """The Rayleigh quotients of the parts alone."""
        weights = (abs(parts) ** 2).sum(axis=1)
        return (parts.conj() * (parts @ self.matrix.T)).sum(axis=1) / np.maximum(weights, TINY)

    def inverse_gaps(self, shifts: HostArray, floors: HostArray, frozen: HostArray) -> HostArray:
        """The G of the map in the basis of states. It is zero on those that are `frozen`."""
        return np.asarray(inverse_gaps(shifts, self.levels, floors) * ~frozen)

    def steps(self, residuals: HostArray, inverses: HostArray) -> tuple[HostArray, HostArray]:
        """The map's steps on the model rows, and their sums of |residual| |step|."""
        expanded = residuals @ self.left
        moves = expanded * inverses
        steps = moves @ self.states
        return (steps if residuals.dtype.kind == "c" else steps.real), abs(expanded * moves).sum(1)


@dataclass(eq=False, repr=False)
class PencilModel(Model):
    """For Av = λBv. The states are orthonormal under `metric`, and `left` expands a residual."""

    metric: HostArray
    fragile = False  # type: ignore[assignment]

    @classmethod
    def of(cls, rows: HostArray, matrix: HostArray, metric: HostArray) -> "PencilModel":
        levels = matrix.diagonal().real / metric.diagonal().real
        centre = levels[abs(levels).argmin()]
        levels, states = scipy_linalg().eigh(matrix - centre * metric, metric)
        return cls(rows, matrix, levels + centre, states.T, states.conj(), metric)

    @property
    def dual_states(self) -> HostArray:
        return self.states @ self.metric.T

    def keeps_apart(self, values: HostArray, shifts: HostArray) -> bool:
        return False

    def represented(self, parts: HostArray) -> HostArray:
        """`parts` are those of B times the vectors, here and in `energies`."""
        unit = np.eye(len(self.rows))
        return Model(self.rows, unit, self.levels, unit, unit).represented(parts @ self.left)

    def energies(self, parts: HostArray) -> HostArray:
        weights = abs(parts @ self.left) ** 2
        return weights @ self.levels / np.maximum(weights.sum(axis=1), TINY)


def _states(
    block: HostArray, hermitian: bool, only: range | None = None
) -> tuple[HostArray, HostArray, HostArray]:
    """The `levels`, `states` and `left` of a block; on each side of a wall apart."""
    if (far := beyond_a_wall(block)) is not None:
        parts = [_states(block[np.ix_(side, side)], hermitian) for side in (~far, far)]
        values, own, duals = zip(*parts, strict=True)
        places = np.argsort(np.argsort(far, kind="stable"))
        states, left = scipy_linalg().block_diag(*own), scipy_linalg().block_diag(*duals)
        return np.hstack(values), states[:, places], left[places]
    centre = float(block.diagonal().real[abs(block.diagonal()).argmin()])
    if not hermitian:
        levels, states, left = _general_states(_less(block, centre))
        return levels + centre, states, left
    levels, vectors = interruptibly(partial(_eigh, block, centre, only), len(block) ** 3 / 4)
    return levels + centre, vectors.T, vectors.conj()


def _less(block: HostArray, centre: float) -> HostArray:
    """Without its common offset, a block loses no digits to that."""
    centred = block.copy()
    centred.flat[:: len(block) + 1] -= centre
    return centred


def _eigh(block: HostArray, centre: float, only: range | None) -> tuple[HostArray, HostArray]:
    """LAPACK's solver for a part of the spectrum can fail on clusters, and then all is found."""
    if only is not None:
        lapack = scipy_linalg().lapack
        evr = lapack.zheevr if block.dtype.kind == "c" else lapack.dsyevr
        places = {"range": "I", "il": only.start + 1, "iu": only.stop, "lwork": 64 * len(block)}
        # By default its bisection stops at the rounding of the largest entry, and skips levels.
        levels, vectors, found, _, failed = evr(
            _less(block, centre).T, lower=1, overwrite_a=1, abstol=TINY, **places
        )
        if found == len(only) and not failed:
            return levels[:found], vectors.conj()
    return np.linalg.eigh(_less(block, centre))


def _general_states(block: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    levels, states = eigenpairs(block, hermitian=False)
    left = _inverse(states)
    if left is None:
        # A defective block has no basis of eigenvectors. A nearby one serves equally well, since D
        # only preconditions.
        noise = np.random.default_rng(0).standard_normal(block.shape)
        size = abs(block - np.diag(np.diag(block))).max() / _WORST_CONDITION
        levels, states = eigenpairs(block + size * noise, hermitian=False)
        left = np.linalg.pinv(states)
    return levels, states, left


def _inverse(states: HostArray) -> HostArray | None:
    try:
        left = np.linalg.inv(states)
    except np.linalg.LinAlgError:
        return None
    return left if abs(left).max() < _WORST_CONDITION else None


def _check_symmetry(op: Operator, block: HostArray, rows: HostArray) -> None:
    skew = abs(block - block.conj().T)
    if skew.max() > (asymmetry_limit(op.dtype) + 100 * epsilon(op.dtype)) * abs(block).max():
        i, j = rows[list(np.unravel_index(skew.argmax(), skew.shape))]
        raise not_hermitian(
            f"A[{i}, {j}] and the conjugate of A[{j}, {i}] differ by {skew.max() * op.unit:.1e}"
        )
