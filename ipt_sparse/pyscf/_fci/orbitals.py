"""Localised orbitals, in which stretched bonds give a Hamiltonian that is nearly diagonal.

In canonical orbitals the same states are spread over all determinants, and take hundreds of sweeps.
"""

import numpy as np

from .distribution import RowDistribution
from .strings import diagonal_factors, strings_for

_MOST_STEPS = 30
_SETTLED = 1e-6  # a relative gain in self-repulsion
# Localising gives up the point group. That pays once it shrinks the correlation energy this much.
_WORTHWHILE = 20


def better_orbitals(h1: np.ndarray, eri: np.ndarray, nelec: tuple[int, int]) -> np.ndarray | None:
    """Localised orbitals as columns, if one determinant of them is far nearer the ground state."""
    if len(h1) > 2 * sum(nelec):  # the electrons can keep apart in any orbitals
        return None
    turn, given = _localising_turn(eri), _low_determinant(h1, eri, nelec)[0]
    h1, eri = turn.T @ h1 @ turn, turned_integrals(eri, turn)
    energy, *occupied = _low_determinant(h1, eri, nelec)
    repulsion = np.einsum("pppp", eri) / len(h1)
    # To second order, the correlation energy that is left is couplings² / repulsion.
    gain = max(given - energy, 0) * repulsion
    return turn if gain > _WORTHWHILE * _squared_couplings(h1, eri, *occupied) else None


def turned_integrals(eri: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """In the orbitals that are the columns of `turn`."""
    for _ in range(4):
        eri = eri.reshape(len(turn), -1).T @ turn
    return eri.reshape((len(turn),) * 4)


def turned_vector(
    civec: np.ndarray, turn: np.ndarray, nelec: tuple[int, int], distribution: RowDistribution
) -> np.ndarray:
    """A flat CI vector in the orbitals `turn`, expressed in those that they are made of."""
    norb, rest = len(turn), turn.T.copy()
    rotations = []
    for column in range(norb):
        for p in range(norb - 2, column - 1, -1):
            angle = np.arctan2(rest[p + 1, column], rest[p, column])
            givens = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            rest[p : p + 2] = givens @ rest[p : p + 2]
            rotations.append((p, givens))
    alpha, beta = (strings_for((0,) * norb, count).occupied for count in nelec)
    matrix = np.reshape(civec, (-1, len(beta)))
    for occupied, count in ((beta, len(alpha)), (alpha, len(beta))):
        columns = np.array(matrix.T, float, order="C")
        # An electron that moves to the next orbital passes no other, so there is no sign.
        moves = np.diff(occupied, axis=1).T
        pairs = [np.array([np.flatnonzero(move < 0), np.flatnonzero(move > 0)]) for move in moves]
        for p, givens in rotations:
            columns[pairs[p]] = np.tensordot(givens, columns[pairs[p]], 1)
        signs = np.where(occupied[:, -1], np.sign(rest[-1, -1]), 1)
        matrix = distribution.transposed(columns.T * signs, count)
    return matrix.ravel()


def _localising_turn(eri: np.ndarray) -> np.ndarray:
    """The orbitals of greatest self-repulsion (Edmiston and Ruedenberg), from the integrals alone.

    The leading eigenvectors of (pq|rs) are like functions of position, which localised orbitals
    make diagonal. A mixture of them gives the start.
    """
    norb = len(eri)
    pairs, position = eri.reshape(norb**2, -1), np.zeros((norb, norb))
    p, q = np.tril_indices(norb)
    weights = np.where(p == q, 1, 2**0.5)
    leading = np.linalg.eigh(eri[p, q][:, p, q] * np.outer(weights, weights))[1][:, -norb:]
    position[p, q] = leading @ np.cos(np.arange(norb) ** 2) / weights
    turn, best = np.linalg.eigh(position)[1], 0.0
    for _ in range(_MOST_STEPS):
        densities = (turn[:, None] * turn).reshape(norb**2, norb)
        gradient = np.einsum("pqi,qi->pi", (pairs @ densities).reshape((norb,) * 3), turn)
        if (repulsion := float(np.vdot(gradient, turn))) - best <= _SETTLED * abs(repulsion):
            break
        left, _, right = np.linalg.svd(gradient)
        best, turn = repulsion, left @ right
    return turn


def _low_determinant(
    h1: np.ndarray, eri: np.ndarray, nelec: tuple[int, int]
) -> tuple[float, np.ndarray, np.ndarray]:
    """The energy, and the α and β occupations, after each spin has twice adapted to the other."""
    alpha, beta = (strings_for((0,) * len(h1), count) for count in nelec)
    of_alpha, of_beta = diagonal_factors(h1, eri, alpha, beta)
    field = of_beta.mean(axis=0)
    for _ in range(2):
        i = np.argmin(of_alpha @ field)
        field = of_beta[j := np.argmin(of_beta @ of_alpha[i])]
    return float(of_alpha[i] @ field), alpha.occupied[i] > 0, beta.occupied[j] > 0


def _squared_couplings(h1: np.ndarray, eri: np.ndarray, *occupied: np.ndarray) -> float:
    """Of a determinant, with its single excitations and its double ones of opposite spins."""
    alpha, beta = occupied
    total = np.sum(eri[np.ix_(alpha, ~alpha, beta, ~beta)] ** 2)
    field = h1 + np.einsum("pqrr,r->pq", eri, 1.0 * alpha + beta)
    for own in occupied:
        total += np.sum((field - np.einsum("prrq,r->pq", eri, 1.0 * own))[np.ix_(own, ~own)] ** 2)
    return float(total)
