"""Methods in a solvent, with exchange on a grid, and in a periodic cell, against stock PySCF."""

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import cc, ci, gto, lib, mcscf, scf, sgx, solvent  # noqa: E402
from pyscf.cc import eom_rccsd  # noqa: E402

from bench_vs_primme.problems.excitations import count_products  # noqa: E402
from ipt_sparse.pyscf import with_ipt  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Module .* is under testing")

HOF = {"atom": "O 0 0 0; F 0 0 1.44; H 0.96 0 -0.13", "basis": "6-31g"}
HF = {"atom": "F 0 0 0; H 0 0 0.92", "basis": "6-31g"}
LIH = {"atom": "Li 0 0 0; H 0 0 1.6"}


def mean_field(molecule, method=scf.RHF):
    return method(gto.M(**molecule, verbose=0))


def coarse(method):
    method.with_solvent.set(lebedev_order=7, conv_tol=1e-5)
    if hasattr(method.with_solvent, "grids"):
        method.with_solvent.grids.level = 0
    return method


def cosx(mf):
    mf = sgx.sgx_fit(mf)
    mf.with_df.set(grids_level_i=0, grids_level_f=0)
    return mf


def ddpcm(mf):
    return coarse(solvent.ddPCM(mf))


def forbid_davidson(monkeypatch):
    for name in ("davidson", "davidson1", "davidson_nosym1"):
        monkeypatch.setattr(lib, name, lambda *args, **kwargs: pytest.fail("Davidson ran"))


@pytest.mark.parametrize("model", ["PCM", "ddCOSMO"])
def test_cisd_in_a_solvent(model, monkeypatch):
    def dissolved(wrap=lambda method: method):
        return coarse(getattr(solvent, model)(wrap(ci.CISD(mean_field(LIH).run()))))

    expected = dissolved().run().e_tot
    forbid_davidson(monkeypatch)
    for solver in (with_ipt(dissolved()), dissolved(with_ipt)):
        assert solver.run().e_tot == pytest.approx(expected, abs=1e-6)
        assert solver.ipt_report.check == "searched"
        with pytest.raises(pytest.fail.Exception, match="Davidson ran"):
            solver.undo_ipt().kernel()


def test_casci_and_eom_in_a_solvent(monkeypatch):
    def build():
        mf = coarse(solvent.PCM(mean_field(LIH))).run()
        return coarse(solvent.PCM(mcscf.CASCI(mf, 4, 2))), eom_rccsd.EOMIP(cc.CCSD(mf).run())

    (stock_mc, stock_eom), (mc, eom) = build(), build()
    expected = stock_mc.kernel()[0], stock_eom.kernel()[0]
    forbid_davidson(monkeypatch)
    mc.fcisolver, eom = with_ipt(mc.fcisolver), with_ipt(eom)
    assert (mc.kernel()[0], eom.kernel()[0]) == pytest.approx(expected, abs=1e-5)
    assert mc.fcisolver.ipt_report.check == eom.ipt_report.check == "searched"


def test_a_cisd_kernel_that_goes_round_ipt_is_refused():
    class Delegating(ci.cisd.RCISD):
        def kernel(self):
            return ci.CISD(self._scf).kernel()

    with pytest.raises(TypeError, match="IPT did not run"):
        with_ipt(Delegating(mean_field(LIH).run())).kernel()


@pytest.mark.parametrize(("molecule", "model"), [(HOF, cosx), (HOF, ddpcm), (HF, cosx)])
def test_tda_with_a_product_that_is_not_quite_symmetric(molecule, model):
    stock = model(mean_field(molecule)).run().TDA()
    product, diagonal = stock.gen_vind()
    matrix = product(np.eye(len(diagonal))).T
    assert abs(matrix - matrix.T).max() > 1e-7
    solver = with_ipt(stock)
    counter = count_products(solver)
    energies, amplitudes = solver.kernel(nstates=4)
    np.testing.assert_allclose(energies, np.sort(np.linalg.eigvals(matrix).real)[:4], atol=1e-6)
    assert solver.converged.all() and solver.ipt_report.check == "searched"
    assert solver.ipt_report.matvecs == counter.count
    vectors = np.array([x.ravel() for x, _ in amplitudes]).T * 2**0.5
    assert np.linalg.norm(matrix @ vectors - energies * vectors, axis=0).max() < solver.conv_tol
    overlaps, gaps = vectors.T @ vectors - np.eye(4), abs(energies - energies[:, None])
    assert (abs(overlaps) * (gaps + 1e-3)).max() < np.linalg.norm(matrix - matrix.T, 2)


def test_cisd_at_the_gamma_point():
    from pyscf.pbc import ci, gto, scf

    cell = gto.M(atom="H 0 0 0; H 0 0 0.8", a=3 * np.eye(3), basis="6-31g", mesh=[9] * 3, verbose=0)
    mf = scf.RHF(cell).run()
    solver = with_ipt(ci.RCISD(mf)).run()
    assert solver.e_corr == pytest.approx(ci.RCISD(mf).run().e_corr, abs=1e-8)
    assert solver.ipt_report.check == "searched"
