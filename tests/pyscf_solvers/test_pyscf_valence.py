"""The lower bound that spares the search every determinant with a hole in the core."""

import numpy as np
import pytest
from scipy.linalg import expm

pytest.importorskip("pyscf")

from pyscf import fci  # noqa: E402

from bench_vs_primme.problems.fci_stress import lattice  # noqa: E402
from bench_vs_primme.problems.molecules import (  # noqa: E402
    SMALL_WATER,
    System,
    chain,
    diatomic,
    integrals,
)
from ipt_sparse.pyscf import with_ipt  # noqa: E402
from ipt_sparse.pyscf._fci.eigensolver import Eigensolver  # noqa: E402
from ipt_sparse.pyscf._fci.hamiltonian import (  # noqa: E402
    Hamiltonian,
    SpinPenalty,
    unpack_if_supported,
)
from ipt_sparse.pyscf._fci.orbitals import turned_integrals  # noqa: E402
from ipt_sparse.pyscf._fci.valence import ValenceBound  # noqa: E402


def absorbed(h1, eri, norb, nelec):
    return unpack_if_supported(fci.direct_spin1.absorb_h1e(h1, eri, norb, nelec, 0.5), norb)


def dense(space):
    return space.submatrix(np.arange(space.shape[0]))


@pytest.mark.parametrize(
    ("system", "mixing", "penalty"),
    [
        (SMALL_WATER, 0, None),
        (SMALL_WATER, 0.02, SpinPenalty(0.2, 2.0, squared=True)),
        (diatomic("Li", "H", 1.6), 0.05, SpinPenalty(0.2, 0.0, squared=False)),
        (diatomic("O", "O", 1.2, spin=2), 0, None),
        (diatomic("B", "H", 1.2, spin=1, charge=1), 0.02, None),
    ],
)
def test_the_bound_lies_just_under_the_schur_complement(system, mixing, penalty):
    space = integrals(system)
    generator = mixing * np.random.default_rng(0).normal(size=space.h1.shape)
    h2e = turned_integrals(absorbed(*space[:4]), expm(generator - generator.T))
    whole = Hamiltonian(h2e, space.nelec, penalty=penalty)
    energy = 0.3 + min(np.linalg.eigvalsh(dense(sector))[0] for sector in whole.sectors())
    bound = ValenceBound.under(whole, energy)
    for sector in whole.sectors():
        shifted, valence = dense(sector) - energy * np.eye(sector.shape[0]), bound.space_for(sector)
        kept = np.array([bound.part_of(sector, unit) for unit in np.eye(len(shifted))])
        holes = ~kept.any(axis=1)
        of_holes, couplings = shifted[np.ix_(holes, holes)], shifted[holes] @ kept
        assert np.linalg.eigvalsh(of_holes).min(initial=1) > 0
        schur = kept.T @ shifted @ kept - couplings.T @ np.linalg.solve(of_holes, couplings)
        slack = np.linalg.eigvalsh(schur + energy * np.eye(len(schur)) - dense(valence))
        assert slack[0] > 0 and (mixing or slack[0] < 0.05)


def test_there_is_no_bound_without_a_core_or_with_attraction():
    hydrogens = integrals(chain(6, 1.0))
    energy = fci.direct_spin1.kernel(*hydrogens[:4])[0]
    assert ValenceBound.under(Hamiltonian(absorbed(*hydrogens[:4]), (3, 3)), energy) is None
    for repulsion in (1, -1):
        model = lattice(5, (2, 2), repulsion, potential=np.array([-100, 0, 0, 0, 0]))
        whole = Hamiltonian(absorbed(model.h1, model.eri, 5, (2, 2)), (2, 2))
        assert (ValenceBound.under(whole, -200) is None) == (repulsion < 0)


def test_the_search_leaves_out_the_core_and_still_finds_a_missed_root(monkeypatch):
    methylene = System("CH2", "C 0 0 0; H 0 0.99 0.43; H 0 -0.99 0.43", 0, (8, 10), "6-31g")
    space, solver = integrals(methylene), with_ipt(fci.direct_spin1.FCI())
    triplet = fci.direct_spin1.kernel(*space[:3], (5, 3))[0]
    sizes, search = [], Eigensolver.search

    def noting(self, space, *args):
        sizes.append(space.hamiltonian.norb)
        return search(self, space, *args)

    monkeypatch.setattr(Eigensolver, "search", noting)
    assert solver.kernel(*space[:4])[0] == pytest.approx(triplet, abs=1e-8)
    assert sizes == [9] * solver.ipt_report.sectors
    solver.ci = with_ipt(fci.direct_spin0.FCI()).kernel(*space[:4])[1]
    assert solver.kernel(*space[:4], ci0=solver.ci)[0] == pytest.approx(triplet, abs=1e-8)
    assert solver.converged and solver.ipt_report.check == "searched"
