"""Abelian symmetry, read off the integrals.

A symmetry is a set of orbitals whose signs can be flipped together without changing any
integral. It is held as the bits of an integer; an orbital's irrep has one bit for each symmetry.
"""

from collections.abc import Iterable

import numpy as np

_MOST_SYMMETRIES = 4  # each one doubles the number of sectors


def find_irreps(h2e: np.ndarray, negligible: float, given: Iterable[int] = ()) -> tuple[int, ...]:
    """Orbital irreps that forbid only negligible integrals. Their low bits are the `given` ones."""
    norb = len(h2e)
    irreps = [int(irrep) for irrep in given] or [0] * norb
    count = max(irreps).bit_length()
    known = [(1 << norb) - 1]  # flipping every orbital tells no two determinants apart
    for bit in range(count):
        _add_if_independent(known, sum((irreps[p] >> bit & 1) << p for p in range(norb)))
    for symmetry in _sign_symmetries(h2e, negligible):
        if count < _MOST_SYMMETRIES and _add_if_independent(known, symmetry):
            irreps = [irrep | (symmetry >> p & 1) << count for p, irrep in enumerate(irreps)]
            count += 1
    return tuple(irreps)


def leak_bound(h2e: np.ndarray, electrons: int, irreps: tuple[int, ...], mask: int) -> float:
    """A bound on the norm of the part of H that breaks only the symmetries outside `mask`."""
    labels = np.array(irreps)
    of_pairs = (labels[:, None] ^ labels).ravel()
    broken = of_pairs[:, None] ^ of_pairs
    dropped = h2e.reshape(broken.shape)[(broken > 0) & (broken & mask == 0)]
    return float(np.linalg.norm(dropped)) * _casimir(len(h2e), electrons)


def harmless_integral(norb: int, electrons: int, leak: float) -> float:
    """The size up to which all integrals may be dropped, for a `leak_bound` under `leak`."""
    return leak / (norb**2 * max(_casimir(norb, electrons), 1))


def _casimir(norb: int, electrons: int) -> float:
    """The largest eigenvalue of Σ E_pq E_qp."""
    return electrons * (norb + 2 - electrons / 2)


def _add_if_independent(basis: list[int], vector: int) -> bool:
    for known in basis:
        vector = min(vector, vector ^ known)
    if vector:
        basis.append(vector)
    return bool(vector)


def _sign_symmetries(h2e: np.ndarray, negligible: float) -> list[int]:
    """The null space over GF(2) of "flip an even number of p, q, r, s", with orbital 0 fixed."""
    norb = len(h2e)
    p, q = np.tril_indices(norb)
    of_pairs = (1 << p) ^ (1 << q)
    present = np.abs(h2e[p, q][:, p, q]) > negligible
    rules = np.append((of_pairs[:, None] ^ of_pairs)[present], 1)
    pivots: dict[int, int] = {}
    for bit in range(norb):
        involved = (rules >> bit & 1).astype(bool)
        if involved.any():
            rule = int(rules[involved.argmax()])
            rules = np.where(involved, rules ^ rule, rules)
            pivots = {at: old ^ rule if old >> bit & 1 else old for at, old in pivots.items()}
            pivots[bit] = rule
    return [
        1 << free | sum(1 << at for at, rule in pivots.items() if rule >> free & 1)
        for free in range(norb)
        if free not in pivots
    ]
