"""A lower bound on the Hamiltonian that leaves out every determinant with a hole in the core.

Those are most of an all-electron space. Write H = [[A, Bᵀ], [B, C]], with A on the determinants
whose core is full. If C − E ≥ γ > 0, then H has no more eigenvalues under E than A − BᵀB / γ has,
by the inertia of the Schur complement. Both γ and an upper bound on BᵀB follow from the integrals,
and the latter is again a two-electron operator. So the bound is a Hamiltonian of fewer orbitals.
"""

import numpy as np
from pyscf import ao2mo
from pyscf.fci import direct_spin1

from .hamiltonian import Hamiltonian, SectorOperator
from .strings import strings_for

_FLAT = 1e-12  # a curvature that counts as zero, as a share of the largest integral


class ValenceBound:
    """In each sector, it has at least as many eigenvalues under `energy` as `whole` has."""

    def __init__(self, whole: Hamiltonian, core: int, gap: float) -> None:
        nelec = (whole.nelec[0] - core, whole.nelec[1] - core)
        h2e = _lowered_integrals(whole, core, gap)
        irreps = whole.irreps[core:]
        bound = Hamiltonian(h2e, nelec, (), whole.penalty, find_symmetry=False, irreps=irreps)
        self._spaces = {space.sector.label: space for space in bound.sectors()}
        strings = [strings_for((0,) * whole.norb, count) for count in whole.nelec]
        rows, columns = (np.flatnonzero(spin.occupied[:, :core].all(axis=1)) for spin in strings)
        self._full_core = (rows[:, None] * len(strings[1]) + columns).ravel()

    @classmethod
    def under(cls, whole: Hamiltonian, energy: float) -> "ValenceBound | None":
        """None unless the leading orbitals are a core, whose holes provably lie over `energy`."""
        penalty, filled = whole.penalty, min(whole.nelec)
        if not 1 < filled < whole.norb or (penalty and penalty.shift < 0):
            return None
        core, floor = _floor_of_holes(whole.h2e, whole.nelec)
        gap = floor - energy - (penalty.shift * abs(penalty.target) if penalty else 0)
        return cls(whole, core, gap) if gap > 0 and _is_repulsive(whole.h2e) else None

    def space_for(self, space: SectorOperator) -> SectorOperator | None:
        """None if no state of this sector has a full core."""
        return self._spaces.get(space.sector.label)

    def part_of(self, space: SectorOperator, x: np.ndarray) -> np.ndarray:
        """The amplitudes of `x` on the determinants with a full core, in `space_for(space)`."""
        return self._spaces[space.sector.label].project(space.sector.embed(x)[self._full_core])


def _floor_of_holes(h2e: np.ndarray, nelec: tuple[int, int]) -> tuple[int, float]:
    """The orbitals under the widest gap, and an energy under all states with a hole in them.

    A repulsive H lies above its tangent at any density, which is a one-electron operator. Raising
    the core's levels by μ adds at most μ (2 · core − 1) to a state with a hole.
    """
    orbitals = np.arange(len(h2e))
    density = (orbitals < nelec[0]) * 1.0 + (orbitals < nelec[1])
    field = 2 * np.einsum("pqrr,r->pq", h2e, density)
    levels, filled = field.diagonal(), min(nelec)
    core = int(np.diff(levels[:filled]).argmax()) + 1
    lift = max(levels[filled] - levels[core - 1], 0)
    lifted = np.linalg.eigvalsh(field + np.diag(lift * (orbitals < core)))
    return core, float(density @ (lifted - levels / 2) - lift * (2 * core - 1))


def _is_repulsive(h2e: np.ndarray) -> bool:
    """Whether H is convex in the changes of the density that keep the number of electrons."""
    p, q = np.tril_indices(len(h2e))
    keeping = np.eye(len(p)) - np.outer(p == q, p == q) / len(h2e)
    curvatures = np.linalg.eigvalsh(keeping @ h2e[p, q][:, p, q] @ keeping)
    return bool(curvatures[0] >= -_FLAT * abs(h2e).max())


def _lowered_integrals(whole: Hamiltonian, core: int, gap: float) -> np.ndarray:
    """Those of A − BᵀB / gap, or rather of an operator under that.

    One hole is made by Σ_p a†_p T_pc a_c, where T_pc is a one-electron operator. Over both spins
    its square is at most (electrons + 2) Σ_p T_pc². Two are made by Σ (pc|rd) a†_p a†_r a_d a_c,
    whose norm is at most the sum of the singular values in p and r.
    """
    c, v, eri = slice(core), slice(core, None), 2 * whole.h2e
    norb, electrons = whole.norb - core, sum(whole.nelec) - 2 * core
    field = whole.one_body + 2 * np.einsum("pqcc->pq", eri[:, :, c, c])
    field -= np.einsum("pccq->pq", eri[:, c, c])
    one = eri[v, c, v, v] + np.multiply.outer(field[v, c], np.eye(norb)) / electrons
    two = np.linalg.norm(eri[v, c, v, c], "nuc", axis=(0, 2))
    constant = np.trace((whole.one_body + field)[c, c]) - ((2 - np.eye(core)) * two**2).sum() / gap
    h1 = field[v, v] + constant / electrons * np.eye(norb)
    frozen = direct_spin1.absorb_h1e(h1, eri[v, v, v, v].copy(), norb, electrons, 0.5)
    squares = np.tensordot(one, one, ((0, 1), (0, 1)))
    return ao2mo.restore(1, frozen, norb) - (electrons + 2) / gap * squares
