"""The model space: the few basis states whose block of the matrix is treated exactly.

With it the D of the partition is block diagonal, and equal diagonal entries do no harm.
"""

from dataclasses import dataclass

import numpy as np

from .._backends.arrays import Backend
from .._operators.base import Operator, asymmetry_limit, not_hermitian
from .._types import Small, epsilon
from .small import eigenpairs, match

_WORST_CONDITION = 1e6
_FRAGILE_CONDITION = 100.0
_LEAST_OVERLAP = 0.2


@dataclass
class Model:
    """The `block` on the sorted `rows` has the eigenvalues `levels` and eigenvectors `states`."""

    rows: Small
    block: Small
    levels: Small
    states: Small
    dual: Small

    @classmethod
    def exact(cls, op: Operator, rows: Small) -> "Model":
        block = op.block(rows)
        if op.hermitian:
            _check_symmetry(op, block, rows)
            levels, states = eigenpairs(block, hermitian=True)
            return cls(rows, block, levels, states, states.conj().T)
        levels, states = eigenpairs(block, hermitian=False)
        dual = _inverse(states)
        if dual is None:
            # A defective block has no basis of eigenvectors. A nearby one serves equally well,
            # since D only preconditions.
            noise = np.random.default_rng(0).standard_normal(block.shape)
            size = abs(block - np.diag(np.diag(block))).max() / _WORST_CONDITION
            levels, states = eigenpairs(block + size * noise, hermitian=False)
            dual = np.linalg.pinv(states)
        return cls(rows, block, levels, states, dual)

    @classmethod
    def bare(cls, op: Operator, rows: Small) -> "Model":
        """The paper's own partition, in which even the target rows keep only their diagonal."""
        (levels,) = op.backend.gather(rows, op.partition)
        return cls(rows, np.diag(levels), levels, np.eye(len(rows)), np.eye(len(rows)))

    def on_device(self, backend: Backend) -> "Model":
        """A copy whose `steps` takes and returns `xp` arrays."""
        arrays = map(backend.to_device, (self.levels, self.states, self.dual))
        return Model(self.rows, self.block, *arrays)

    @property
    def fragile(self) -> bool:
        """Whether the states are so nearly dependent that the map would magnify errors."""
        return bool(abs(self.dual).max() > _FRAGILE_CONDITION)

    def coordinates(self, parts: Small) -> Small:
        """Expand the model-space parts of vectors in the model's states."""
        return parts @ self.dual

    def anchors(self, parts: Small) -> Small:
        """For the parts of unit vectors, a different state that each resembles, or -1."""
        return match(self.coordinates(parts), _LEAST_OVERLAP)

    def energies(self, parts: Small) -> Small:
        """The Rayleigh quotients of the parts alone."""
        weights = (abs(parts) ** 2).sum(axis=1)
        return (parts.conj() * (parts @ self.block.T)).sum(axis=1) / np.maximum(weights, 1e-300)

    def steps(
        self, residuals: Small, shifts: Small, floors: Small, frozen: Small
    ) -> tuple[Small, Small]:
        """The map's steps on the model rows, and their sum of |residual| |step|.

        Vectors keep their amplitudes on the states that `frozen` marks for them.
        """
        gaps = shifts[:, None] - self.levels
        floors = floors[:, None]
        gaps = np.where(abs(gaps) >= floors, gaps, np.where(gaps.real > 0, floors, -floors))
        forces = np.where(frozen, 0, self.coordinates(residuals))
        moves = forces / gaps
        steps = moves @ self.states
        pull = abs(forces * moves).sum(axis=1)
        return (steps if residuals.dtype.kind == "c" else steps.real), pull


def _inverse(states: Small) -> Small | None:
    try:
        dual = np.linalg.inv(states)
    except np.linalg.LinAlgError:
        return None
    return dual if abs(dual).max() < _WORST_CONDITION else None


def _check_symmetry(op: Operator, block: Small, rows: Small) -> None:
    skew = abs(block - block.conj().T)
    if skew.max() > (asymmetry_limit(op.dtype) + 100 * epsilon(op.dtype)) * abs(block).max():
        i, j = rows[list(np.unravel_index(skew.argmax(), skew.shape))]
        raise not_hermitian(
            f"A[{i}, {j}] and the conjugate of A[{j}, {i}] differ by {skew.max() * op.unit:.1e}"
        )
