"""The wrapped solvers: their roots, and PySCF's conventions."""

import io
import tracemalloc

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import ao2mo, fci, gto, lib, scf  # noqa: E402
from pyscf.fci import direct_spin1_cyl_sym  # noqa: E402
from scipy.linalg import expm  # noqa: E402

from bench_vs_primme.problems.molecules import (  # noqa: E402
    KNOWN_ROOTS,
    SMALL_WATER,
    chain,
    dense_roots,
    diatomic,
    integrals,
    rotated,
    tangled_chain,
)
from ipt_sparse.pyscf import FCI, with_ipt  # noqa: E402

NITROGEN = diatomic("N", "N", 1.1)
CARBON = diatomic("C", "C", 1.243, active=(8, 8))
H8 = chain(8, 1.0)


def solve(solver, space, **options):
    return solver.kernel(*space[:4], ecore=space.ecore, orbsym=space.orbsym, **options)


def plain(**settings):
    return with_ipt(fci.direct_spin1.FCI()).set(verbose=0, **settings)


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr("ipt_sparse.pyscf._fci.eigensolver._DENSE_UP_TO", 0)


def iterated(solver):
    return bool({"anderson", "ritz"} & set(solver.ipt_report.method.split("+")))


def true_residuals(space, energies, vectors):
    h2e = fci.direct_spin1.absorb_h1e(*space[:4], 0.5)
    images = (fci.direct_spin1.contract_2e(h2e, c, *space[2:4]) for c in vectors)
    pairs = zip(images, np.subtract(energies, space.ecore), vectors, strict=True)
    return np.array([np.linalg.norm(image - e * c) for image, e, c in pairs])


@pytest.mark.parametrize("nroots", [1, 3, 6])
@pytest.mark.parametrize("system", KNOWN_ROOTS, ids=lambda system: system.name)
def test_every_root_of_the_hard_cases(never_dense, system, nroots):
    solver = plain()
    energies, _ = solve(solver, integrals(system), nroots=nroots)
    np.testing.assert_allclose(energies, KNOWN_ROOTS[system][:nroots], atol=2e-8, rtol=0)
    assert np.all(solver.converged) and iterated(solver)


def test_small_sectors_go_to_lapack():
    system, solver = diatomic("O", "O", 1.208), plain()
    energies, vectors = solve(solver, integrals(system), nroots=6)
    np.testing.assert_allclose(energies, KNOWN_ROOTS[system], atol=2e-8, rtol=0)
    assert true_residuals(integrals(system), energies, vectors).max() < 1e-6
    assert (solver.ipt_report.method, solver.ipt_report.matvecs) == ("dense", 0)


def test_roots_when_degenerate_orbitals_are_mixed():
    energies, _ = solve(plain(), rotated(integrals(CARBON)), nroots=4)
    np.testing.assert_allclose(energies, KNOWN_ROOTS[CARBON][:4], atol=2e-8, rtol=0)


@pytest.mark.parametrize("angle", [1e-8, 1e-4])
def test_roots_when_symmetry_is_slightly_broken(angle):
    space = integrals(diatomic("O", "O", 2.0, spin=2))
    turn = angle * np.random.default_rng(1).normal(size=space.h1.shape)
    turn = expm(turn - turn.T)
    broken = space._replace(h1=turn.T @ space.h1 @ turn, eri=ao2mo.full(space.eri, turn))
    energies, vectors = solve(plain(conv_tol_residual=1e-8), broken, nroots=3)
    np.testing.assert_allclose(energies, dense_roots(space, 3), atol=1e-9, rtol=0)
    assert true_residuals(broken, energies, vectors).max() <= 1e-8


def test_a_sector_just_above_the_rest_is_not_given_up_early():
    space = integrals(diatomic("F", "F", 2.4, active=(12, 9), basis="6-31g"))
    np.testing.assert_allclose(solve(plain(), space, nroots=3)[0], dense_roots(space, 3), atol=1e-8)


@pytest.mark.parametrize("nroots", [1, 2])
@pytest.mark.parametrize("kind", ["spin1", "spin0", "spin1_symm", "spin0_symm"])
def test_compiled_solvers_agree_with_stock_and_keep_its_shapes(kind, nroots):
    space = integrals(diatomic("H", "F", 0.92, active=(8, 9), basis="6-31g"))
    stock = getattr(fci, f"direct_{kind}").FCI(space.mol).set(nroots=nroots)
    solver = with_ipt(stock).set(conv_tol_residual=1e-8)
    (expected, stock_ci), (energies, ci) = solve(stock, space), solve(solver, space)
    assert solver.ipt_report.product == "compiled" and iterated(solver)
    assert np.all(energies <= expected + 1e-9)
    assert np.min(energies) == pytest.approx(np.min(expected), abs=1e-9)
    for ours, theirs in ((energies, expected), (ci, stock_ci), (solver.converged, stock.converged)):
        assert np.shape(ours) == np.shape(theirs)
    vectors = [ci] if nroots == 1 else ci
    assert type(ci) is type(stock_ci) and all(type(c) is fci.FCIvector for c in vectors)
    assert true_residuals(space, np.atleast_1d(energies), vectors).max() <= 1e-8
    flat = np.reshape(vectors, (nroots, -1))
    np.testing.assert_allclose(flat @ flat.T, np.eye(nroots), atol=1e-10)


@pytest.mark.parametrize("wfnsym", ["A1g", "A2g", "E1ux", "E2gx", "E2uy", "E3ux"])
def test_irreps_of_a_linear_molecule(wfnsym):
    """The reference is PySCF's solver in complex orbitals, whose determinants have a sharp Lz."""
    space = integrals(CARBON)
    sharp = direct_spin1_cyl_sym.FCI(space.mol).set(wfnsym=wfnsym, max_cycle=300)
    solver = with_ipt(fci.direct_spin1_symm.FCI(space.mol)).set(wfnsym=wfnsym)
    energies, ci = solve(solver, space, nroots=2)
    expected = solve(sharp, space, nroots=5)[0]
    if wfnsym == "A2g" and expected[0] < KNOWN_ROOTS[CARBON][0] + 1e-6:
        pytest.skip("this PySCF's reference solver lets A1g states into A2g")
    np.testing.assert_allclose(energies, expected[:2], atol=1e-6, rtol=0)
    np.testing.assert_allclose(solve(solver, space, nroots=2, ci0=ci)[0], energies, atol=1e-7)


def test_momentum_does_not_depend_on_the_phases_of_orbitals():
    mf, energies = diatomic("H", "H", 0.8, basis="cc-pvdz").mean_field(), []
    flipped = mf.mo_coeff * np.where(mf.get_orbsym() == 6, -1, 1)
    for orbitals in (mf.mo_coeff, flipped):
        solver = FCI(mf, orbitals).set(wfnsym="E2ux", verbose=2, stdout=io.StringIO())
        energies.append(solver.kernel()[0])
        assert not solver.stdout.getvalue()
    assert energies == pytest.approx([fci.FCI(mf).set(wfnsym="E2ux").kernel()[0]] * 2, abs=1e-7)


@pytest.mark.parametrize("nelec", [(0, 0), (4, 4), (1, 0), (0, 3), (4, 3), 3])
def test_empty_and_full_shells(nelec):
    model = (*hubbard(4, -0.5, -0.1, 0.1), nelec)
    assert plain().kernel(*model)[0] == pytest.approx(fci.direct_spin1.FCI().kernel(*model)[0])


def test_degenerate_states_of_other_momentum_are_separated():
    """In Dooh, an atom's ¹D has Σ and Δ components of one energy in one sector."""
    mol = gto.M(atom="C", basis="6-31g", symmetry="Dooh", verbose=0)
    orbitals = scf.RHF(mol).eig(scf.hf.get_hcore(mol), mol.intor("int1e_ovlp"))[1]
    solvers = [FCI(mol, orbitals).set(wfnsym=wfnsym) for wfnsym in ("A1g", "E2gx")]
    (sigma_energy, sigma), (delta_energy, delta) = (solver.kernel() for solver in solvers)
    assert sigma_energy == pytest.approx(delta_energy, abs=1e-7)
    assert abs(np.vdot(sigma, delta)) < 1e-2


@pytest.mark.parametrize("wfnsym", ["A1", "B1", "B2", "A2"])
def test_irreps_of_water(wfnsym):
    mf = SMALL_WATER.mean_field()
    expected = fci.FCI(mf).set(wfnsym=wfnsym, davidson_only=True).kernel(nroots=4)[0][:2]
    np.testing.assert_allclose(FCI(mf).set(wfnsym=wfnsym).kernel(nroots=2)[0], expected, atol=1e-8)


@pytest.mark.parametrize("method", [scf.ROHF, scf.UHF, scf.GHF])
def test_open_shells(method):
    mf = method(gto.M(atom=chain(7 - 2 * (method is scf.GHF), 1.2).atoms, spin=1, verbose=0)).run()
    solver = FCI(mf)
    assert solver.kernel()[0] == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-8)
    assert solver.converged is True and iterated(solver)


def test_unrestricted_solver_finds_hidden_roots():
    space, solver = integrals(CARBON), with_ipt(fci.direct_uhf.FCI())
    energies, _ = solver.kernel([space.h1] * 2, [space.eri] * 3, *space[2:4], nroots=3)
    np.testing.assert_allclose(energies + space.ecore, KNOWN_ROOTS[CARBON][:3], atol=2e-8, rtol=0)


@pytest.mark.parametrize("module", [fci.direct_nosym, fci.fci_dhf_slow])
def test_complex_orbitals(never_dense, module):
    """A unitary change of orbitals makes the integrals complex and leaves the energy alone."""
    space = integrals(chain(7, 1.0, spin=1))
    nelec, norb = space.nelec, space.norb
    h1, eri = space.h1, ao2mo.restore(1, space.eri, norb)
    if module is fci.fci_dhf_slow:
        space = integrals(chain(4, 1.0))
        nelec, norb, h1 = 4, 8, np.kron(space.h1, np.eye(2))
        eri = np.kron(ao2mo.restore(1, space.eri, 4), np.multiply.outer(np.eye(2), np.eye(2)))
    turn = np.random.default_rng(0).normal(size=(norb, norb))
    u = expm(0.02j * (turn + turn.T))
    eri = lib.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, u.conj(), u, u.conj(), u)
    solver = with_ipt(module.FCI())
    energy, ci = solver.kernel(u.conj().T @ h1 @ u, eri, norb, nelec, ecore=space.ecore)
    assert energy == pytest.approx(dense_roots(space, 1)[0], abs=1e-8)
    assert np.iscomplexobj(ci) and solver.converged and iterated(solver)


@pytest.mark.parametrize("kind", ["", "_spin0", "_symm", "_spin0_symm"])
def test_selected_ci(kind):
    space = integrals(type(H8)("water", SMALL_WATER.atoms, active=(6, 8), basis="6-31g"))
    stock = getattr(fci, f"selected_ci{kind}").SCI(space.mol).set(orbsym=space.orbsym)
    if "symm" in kind:
        stock.wfnsym = "A1" if "spin0" in kind else "B1"
    solver = with_ipt(stock)
    energy, ci = solver.kernel(*space[:4])
    assert energy == pytest.approx(stock.kernel(*space[:4])[0], abs=1e-5)
    assert isinstance(ci, fci.SCIvector) and solver.converged and iterated(solver)


def test_cylindrical_solver():
    space = integrals(CARBON)
    stock = direct_spin1_cyl_sym.FCI(space.mol).set(wfnsym="A2g")
    assert solve(with_ipt(stock), space)[0] == pytest.approx(solve(stock, space)[0], abs=1e-8)


@pytest.mark.parametrize("kind", ["spin1", "spin0", "spin0_symm"])
def test_an_overridden_product_is_used(kind):
    class Shifted(getattr(fci, f"direct_{kind}").FCI):
        def contract_2e(self, eri, fcivec, *args, **kwargs):
            return super().contract_2e(eri, fcivec, *args, **kwargs) + 0.25 * fcivec

    space = integrals(NITROGEN)
    solver = with_ipt(Shifted(space.mol))
    assert solve(solver, space)[0] == pytest.approx(solve(plain(), space)[0] + 0.25, abs=1e-8)
    assert solver.ipt_report.product == "pyscf"


def test_noise_in_the_integrals_does_not_cost_the_compiled_product():
    space, solver = integrals(NITROGEN), plain()
    noise = 1e-11 * np.random.default_rng(0).normal(size=space.eri.shape)
    energy, _ = solve(solver, space._replace(eri=space.eri + noise))
    assert (solver.ipt_report.product, solver.ipt_report.sectors) == ("compiled", 16)
    assert energy == pytest.approx(solve(solver, space)[0], abs=1e-9)


def hubbard(sites, on_site, hopping, repulsion):
    eri = np.zeros((sites,) * 4)
    np.fill_diagonal(eri, repulsion)
    return (
        on_site * np.eye(sites) + hopping * (np.eye(sites, k=1) + np.eye(sites, k=-1)),
        eri,
        sites,
    )


@pytest.mark.parametrize("nroots", [36, 50])
def test_all_roots_of_a_hubbard_chain(nroots):
    energies, ci = plain().kernel(*hubbard(4, -0.5, -0.1, 0.1), (2, 2), nroots=nroots)
    assert len(ci) == 36 and energies.sum() == pytest.approx(-68.4)


def test_hubbard_chain_too_large_for_a_dense_solve():
    model, solver = (*hubbard(8, 0, -1, 4), (4, 4)), plain(max_cycle=300)
    expected = fci.direct_spin1.FCI().kernel(*model, max_cycle=500, max_space=40)[0]
    assert solver.kernel(*model)[0] == pytest.approx(expected, abs=1e-8)
    assert solver.converged and iterated(solver)


def test_nitrogen_atom_as_a_doublet():
    mf = scf.ROHF(gto.M(atom="N", spin=1, verbose=0)).run()
    for shift in (0.1, 1e-3):
        solver = fci.addons.fix_spin_(FCI(mf), shift, ss=0.75)
        energy, ci = solver.kernel()
        assert solver.spin_square(ci, 5, (4, 3))[0] == pytest.approx(0.75)
        assert energy == pytest.approx(fci.FCI(mf).kernel(nroots=2)[0][1], abs=1e-9)


@pytest.mark.parametrize(("ss", "roots"), [(0, [0]), (2, [1]), (6, [2]), (0, [0, None, None])])
def test_fixed_spin_of_stretched_nitrogen(ss, roots):
    system = diatomic("N", "N", 2.0)
    solver = with_ipt(fci.addons.fix_spin(fci.direct_spin1.FCI(), 0.01, ss))
    energies, ci = solve(solver, integrals(system), nroots=len(roots))
    assert np.min(energies) == pytest.approx(KNOWN_ROOTS[system][roots[0]], abs=2e-8)
    for c in np.reshape(ci, (-1, 120, 120)):
        assert solver.spin_square(c, 10, (7, 7))[0] == pytest.approx(ss, abs=1e-5)


def test_too_few_states_of_a_spin_are_reported():
    solver = fci.addons.fix_spin_(plain(), ss=0).set(verbose=2, stdout=io.StringIO())
    assert len(solver.kernel(*hubbard(2, 0, -1, 4), (1, 1), nroots=4)[0]) == 4
    assert "include the penalty" in solver.stdout.getvalue()


@pytest.mark.parametrize("system", [SMALL_WATER, H8], ids=["whole model", "iterated"])
def test_ci0_continues_from_excited_states(system):
    space, solver = integrals(system), plain()
    energies, ci = solve(solver, space, nroots=5)
    guesses = [c + 1e-4 * np.random.default_rng(0).normal(size=c.shape) for c in ci]
    kept = [guess.copy() for guess in guesses]
    for root in range(1, 5):
        assert solve(solver, space, ci0=guesses[root])[0] == pytest.approx(energies[root], abs=1e-8)
    np.testing.assert_allclose(
        solve(solver, space, ci0=guesses[:0:-2], nroots=2)[0], energies[2::2]
    )
    assert np.array_equal(guesses, kept)


@pytest.mark.parametrize("nroots", [1, 3])
def test_ci0_that_resembles_no_state_leads_to_the_lowest(nroots):
    ci0 = list(np.random.default_rng(0).normal(size=(nroots, 70, 70)))
    energies, _ = solve(plain(), integrals(CARBON), ci0=ci0, nroots=nroots)
    np.testing.assert_allclose(energies, KNOWN_ROOTS[CARBON][:nroots], atol=2e-8, rtol=0)


def test_a_converged_ci0_costs_only_the_search():
    space, solver = integrals(NITROGEN), plain()
    solve(solver, space, ci0=solve(solver, space)[1])
    report = solver.ipt_report
    assert report.matvecs - report.search_matvecs <= 2 and solver.converged
    assert report.check == "searched" and report.search_matvecs <= 15 * report.sectors


def test_short_or_useless_ci0_is_made_up():
    space, solver = integrals(H8), plain()
    energies, ci = solve(solver, space, nroots=3)
    for ci0 in (ci[0], [ci[0]], [ci[0]] * 3, [0 * ci[0]] * 3):
        np.testing.assert_allclose(solve(solver, space, nroots=3, ci0=ci0)[0], energies)


@pytest.mark.parametrize(
    ("ci0", "message"), [(np.ones(7), "7 elements"), (np.full(441, np.nan), "NaN")]
)
def test_bad_ci0_is_refused(ci0, message):
    with pytest.raises(ValueError, match=message):
        solve(plain(), integrals(SMALL_WATER), ci0=ci0)


@pytest.mark.parametrize("nroots", [1, 2])
def test_running_out_of_cycles_is_reported_not_raised(nroots):
    space, solver = integrals(H8), plain(max_cycle=3)
    energies, ci = solve(solver, space, nroots=nroots)
    assert not np.any(solver.converged) and solver.ipt_report.iterations <= 3
    assert np.min(energies) == pytest.approx(solve(plain(), space)[0], abs=0.02)
    np.testing.assert_allclose(np.linalg.norm(np.reshape(ci, (nroots, -1)), axis=1), 1)


def test_tolerances():
    space, costs = integrals(NITROGEN), []
    for settings, bound in (
        ({"conv_tol": 1e-4}, 1e-2),
        ({}, 1e-5),
        ({"conv_tol_residual": 1e-10}, 1e-10),
    ):
        solver = plain(**settings)
        energy, ci = solve(solver, space)
        assert true_residuals(space, [energy], [ci])[0] <= bound and solver.converged
        costs.append(solver.ipt_report.matvecs)
    assert costs[0] < costs[1] < costs[2]
    assert solve(solver.set(conv_tol_residual=1e-18), space)[0] == pytest.approx(energy, abs=1e-10)
    assert not solver.converged


def test_small_max_memory_shortens_the_history():
    space, peaks = integrals(tangled_chain(10)), {}
    solver = with_ipt(fci.direct_spin0.FCI()).set(verbose=2, stdout=io.StringIO())
    expected = solve(solver, space, nroots=3)[0]
    for megabytes in (4000, 1):
        tracemalloc.start()
        energies = solve(solver, space, nroots=3, max_memory=megabytes)[0]
        peaks[megabytes] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(energies, expected, atol=1e-8, rtol=0)
    assert peaks[1] < 0.8 * peaks[4000]
    assert solver.stdout.getvalue().count("more than max_memory") == 1


def test_results_are_the_same_bit_for_bit():
    space = integrals(chain(10, 1.0))
    first, second = (solve(plain(), space) for _ in range(2))
    assert first[0] == second[0] and np.array_equal(first[1], second[1])


def test_logger_is_pyscfs(capsys):
    solver = plain().set(verbose=5, stdout=io.StringIO())
    solver.dump_flags()
    solve(solver, integrals(H8))
    assert "perturbation theory" in solver.stdout.getvalue()
    assert "max|r|" in solver.stdout.getvalue()
    assert capsys.readouterr() == ("", "")


def test_wrapping_copies_and_can_be_undone():
    stock = fci.addons.fix_spin(fci.direct_spin1.FCI().set(nroots=2), ss=0)
    before = dict(vars(stock))
    solver = with_ipt(with_ipt(stock))
    solve(solver, integrals(SMALL_WATER))
    assert vars(stock) == before and not hasattr(stock, "ipt_report")
    assert solver.nroots == 2 and solver.pspace_size == 400
    assert not hasattr(solver.undo_ipt(), "ipt_report")
    assert hasattr(solver.undo_fix_spin(), "ipt_report")


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (fci.direct_spin1, "direct_spin1"),
        (fci.direct_spin1.FCI, "FCISolver"),
        (io.StringIO(), "StringIO"),
    ],
)
def test_other_solvers_are_refused_by_name(solver, name):
    with pytest.raises(TypeError, match=name):
        with_ipt(solver)
