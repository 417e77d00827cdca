"""Requested symmetries that the sectors do not separate: total spin, and |Lz| of a linear molecule.

Roots of other values are found too, and then passed over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import symm

from .distribution import RowDistribution
from .elements import one_body_matrix
from .hamiltonian import Hamiltonian
from .strings import strings_for

IMPURITY = 0.05  # in S² or Lz², whose eigenvalues within a sector are at least 2 apart


@dataclass(frozen=True)
class QuantumNumber:
    """`measure(space, vectors)` is this process's part of the matrix between the vectors of an
    operator that commutes with H; wanted roots give it the eigenvalue `value`. Unless it is
    `penalised`, roots with other eigenvalues lie as low as the wanted ones."""

    name: str
    value: float
    measure: Callable[[Any, np.ndarray], np.ndarray]
    penalised: bool


def requested_spin(hamiltonian: Hamiltonian) -> float | None:
    """The S that the spin penalty favours, if these electrons have such a state."""
    penalty, (alpha, beta) = hamiltonian.penalty, hamiltonian.nelec
    if penalty is None or penalty.shift <= 0:
        return None
    most_open = min(alpha + beta, 2 * hamiltonian.norb - alpha - beta)
    spins = np.arange(abs(alpha - beta), most_open + 1, 2) / 2
    return next((float(s) for s in spins if abs(s * (s + 1) - penalty.target) < 1e-6), None)


def total_spin(spin: float) -> QuantumNumber:
    def measure(space: Any, vectors: np.ndarray) -> np.ndarray:
        return np.array([space.spin_square(x) @ vectors for x in vectors.T])

    return QuantumNumber(f"S = {spin:g}", spin * (spin + 1), measure, True)


def axial_momentum(
    h2e: np.ndarray,
    nelec: tuple[int, int],
    orbsym: Any,
    wfnsym: int,
    full: Callable[..., Any],
    distribution: RowDistribution,
) -> QuantumNumber:
    """`full` spreads a vector that is cut to one irrep over all determinants."""
    generator = _rotation_generator(h2e, orbsym)
    alpha, beta = (one_body_matrix(generator, strings_for((0,) * len(h2e), n)) for n in nelec)

    def turn(civec: np.ndarray) -> np.ndarray:
        rows = civec.reshape(-1, beta.shape[0])
        turned = distribution.transposed(rows, alpha.shape[0]) @ alpha.T
        return (distribution.transposed(turned, beta.shape[0]) - rows @ beta).ravel()

    def measure(space: Any, vectors: np.ndarray) -> np.ndarray:
        turned = np.array([turn(full(space.embed(x))) for x in vectors.T])
        return turned @ turned.T

    momentum = abs(symm.basis.linearmole_irrep2momentum(wfnsym))
    return QuantumNumber(f"|Lz| = {momentum}", momentum**2, measure, False)


def _rotation_generator(h2e: np.ndarray, orbsym: Any) -> np.ndarray:
    """The antisymmetric matrix that turns each orbital into its partner, m times as fast.

    The phases of partners are arbitrary, so the signs are those that leave the integrals alone.
    """
    turns = []
    for p, partner in enumerate(orbsym.degen_mapping):
        if p < partner:
            turn = np.zeros(h2e.shape[:2])
            turn[p, partner] = abs(symm.basis.linearmole_irrep2momentum(orbsym[p]))
            turns.append(turn - turn.T)
    if not turns:
        return np.zeros(h2e.shape[:2])
    changes = np.array([_change_under(turn, h2e).ravel() for turn in turns])
    weights = np.linalg.eigh(changes @ changes.T)[1][:, 0]
    return np.tensordot(np.where(weights < 0, -1, 1), turns, 1)


def _change_under(turn: np.ndarray, h2e: np.ndarray) -> np.ndarray:
    """How the integrals change, with their last index summed against a fixed generic vector."""
    probe = np.cos(np.arange(len(turn)))
    summed = h2e @ probe
    change = np.tensordot(turn, summed, 1)
    return change + change.transpose(1, 0, 2) + summed @ turn.T + h2e @ (probe @ turn)
