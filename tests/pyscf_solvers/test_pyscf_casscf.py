"""The wrapped solver inside what PySCF builds on FCI, against the stock solver."""

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import fci, mcscf, mrpt, scf  # noqa: E402

from bench_vs_primme.fci_problems import WATER, System, diatomic  # noqa: E402
from ipt_sparse.pyscf import with_ipt  # noqa: E402


@pytest.fixture(scope="module")
def water():
    return System("water", WATER, basis="6-31g").mean_field(symmetry=False)


def both(build):
    """The stock calculation and the one with IPT, after running them."""
    stock, ours = build(), build()
    ours.fcisolver = with_ipt(ours.fcisolver)
    stock.kernel(), ours.kernel()
    assert all(getattr(mc, "converged", True) for mc in (stock, ours))  # UCASCI has no flag
    np.testing.assert_allclose(ours.e_tot, stock.e_tot, atol=2e-7, rtol=0)
    return stock, ours


def test_casci_gradient_and_nevpt2(water, monkeypatch):
    monkeypatch.setattr("ipt_sparse.pyscf._fci.eigensolver._DENSE_UP_TO", 0)
    stock, ours = both(lambda: mcscf.CASCI(water, 7, 6))
    assert "anderson" in ours.fcisolver.ipt_report.method
    np.testing.assert_allclose(ours.Gradients().kernel(), stock.Gradients().kernel(), atol=1e-4)
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(stock).kernel(), abs=1e-5)


def test_casscf_of_a_linear_molecule():
    mf = diatomic("N", "N", 1.2, basis="6-31g").mean_field()
    _, ours = both(lambda: mcscf.CASSCF(mf, 8, 10))
    assert ours.fcisolver.ipt_report.product == "compiled"


def test_gradient_scanner():
    mf = diatomic("N", "N", 1.2).mean_field(symmetry=False)
    scanners = [mc.Gradients().as_scanner() for mc in both(lambda: mcscf.CASSCF(mf, 6, 6))]
    moved = "N 0 0 0; N 0 0.1 1.3"
    (expected, stock_forces), (energy, forces) = (scanner(moved) for scanner in scanners)
    assert energy == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(forces, stock_forces, atol=2e-4)


@pytest.mark.parametrize("wrap_first", [False, True])
def test_state_average_with_fixed_spin_and_its_gradient(wrap_first):
    mf = diatomic("Li", "H", 1.7).mean_field(symmetry=False)

    def build(wrap=False):
        mc = mcscf.CASSCF(mf, 5, 2).set(conv_tol=1e-10)
        mc.fcisolver = with_ipt(mc.fcisolver) if wrap else mc.fcisolver
        return mc.fix_spin_(ss=0).state_average_([0.5, 0.5])

    stock, ours = (build().run(), build(wrap=True).run()) if wrap_first else both(build)
    assert ours.fcisolver.ipt_report is not None
    np.testing.assert_allclose(ours.e_states, stock.e_states, atol=1e-6, rtol=0)
    forces = [mc.Gradients().kernel(state=1) for mc in (stock, ours)]
    np.testing.assert_allclose(*forces, atol=1e-5)


def test_state_average_mix():
    mf = System("water", WATER).mean_field()

    def build():
        singlet = fci.addons.fix_spin(fci.direct_spin1_symm.FCI(mf.mol).set(wfnsym="A1"), ss=0)
        triplet = fci.direct_spin1_symm.FCI(mf.mol).set(wfnsym="B1", spin=2)
        return mcscf.state_average_mix_(mcscf.CASSCF(mf, 5, 6), [singlet, triplet], [0.5, 0.5])

    stock, ours = both(build)
    np.testing.assert_allclose(ours.e_states, stock.e_states, atol=1e-5, rtol=0)
    assert all(member.ipt_report and member.converged for member in ours.fcisolver.fcisolvers)
    assert ours.fcisolver.states_spin_square(ours.ci, 5, (3, 3))[0] == pytest.approx(
        [0, 2], abs=1e-6
    )


def test_state_specific(water):
    both(lambda: mcscf.CASCI(water, 5, 6).state_specific_(2))


@pytest.mark.parametrize("symmetry", [False, "D2h"])
def test_newton_casscf(symmetry):
    mf = diatomic("N", "N", 1.2).mean_field(symmetry)
    both(lambda: mcscf.CASSCF(mf, 6, 6).newton())


def test_unrestricted_casci(water):
    mf = scf.UHF(water.mol.copy().set(charge=1, spin=1)).run()
    _, ours = both(lambda: mcscf.UCASCI(mf, 7, (4, 3)))
    assert ours.fcisolver.ipt_report.iterations > 1
