"""Which roots the FCI solver returns, in any orbitals and from any start, against LAPACK."""

import io
from functools import cache

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import fci, gto, mcscf, scf  # noqa: E402

from bench_vs_primme.problems import WATER, fci_stress  # noqa: E402
from bench_vs_primme.problems.fci_stress import lattice, lowest_levels, molecule  # noqa: E402
from bench_vs_primme.problems.molecules import chain, diatomic, integrals, rotated  # noqa: E402
from ipt_sparse.pyscf import with_ipt  # noqa: E402

MODELS = {
    "Hubbard": lambda: lattice(7, (3, 3), 8),
    "extended Hubbard": lambda: lattice(7, (4, 2), 4, 2.5, ring=True),
    "H7": lambda: molecule(chain(7, 1.6).atoms, spin=1),
    "water": lambda: molecule(WATER, stretch=1.8),
}


@cache
def model(name):
    return MODELS[name]()


def plain(kind=fci.direct_spin1.FCI):
    return with_ipt(kind()).set(stdout=io.StringIO())


def in_orbitals(hamiltonian, name):
    random = np.linalg.qr(np.random.default_rng(0).normal(size=hamiltonian.h1.shape))[0]
    return hamiltonian.in_orbitals(hamiltonian.orbitals.get(name, random))


def assert_lowest(solver, energies, expected):
    np.testing.assert_allclose(np.atleast_1d(energies), expected, atol=1e-7, rtol=0)
    assert np.all(solver.converged) and solver.ipt_report.check == "searched"


@pytest.mark.parametrize("product", ["pyscf", "compiled"])
@pytest.mark.parametrize(
    ("chain", "expected"), [((8, (4, 4), 1), -7.694833), ((7, (3, 3), 8), -3.5183214)]
)
def test_hubbard_chains_in_the_site_basis(chain, expected, product, request):
    if product == "pyscf":
        request.getfixturevalue("without_kernels")
    solver = plain()
    energy, _ = solver.kernel(*in_orbitals(lattice(*chain), "site"))
    assert energy == pytest.approx(expected, abs=1e-6)
    assert solver.converged and solver.ipt_report.product == product


@pytest.mark.parametrize("nroots", [1, 4])
@pytest.mark.parametrize(
    ("name", "orbitals"),
    [
        ("Hubbard", "site"),
        ("Hubbard", "canonical"),
        ("Hubbard", "random"),
        ("extended Hubbard", "site"),
        ("extended Hubbard", "random"),
        ("H7", "Löwdin"),
        ("H7", "localised"),
        ("H7", "random"),
        ("water", "Löwdin"),
        ("water", "localised"),
    ],
)
def test_roots_do_not_depend_on_the_orbitals(name, orbitals, nroots):
    solver = plain().set(max_cycle=300)
    energies, _ = solver.kernel(*in_orbitals(model(name), orbitals), nroots=nroots)
    assert_lowest(solver, energies, lowest_levels(model(name), nroots))


@pytest.mark.parametrize("kind", ["uhf", "nosym", "own product"])
def test_solvers_without_sectors_search_the_whole_space(kind):
    """Their start is made of the lowest roots but one, so only a search can find that."""
    hamiltonian = model("water")
    h1, eri, *sizes = in_orbitals(hamiltonian, "canonical")
    roots = plain().kernel(h1, eri, *sizes, nroots=4)[1]
    solver = fci_stress.Problem(0, hamiltonian, (), (), {"solver": kind}).solver()
    integrals = ([h1] * 2, [eri] * 3) if kind == "uhf" else (h1, eri)
    energies, _ = solver.kernel(*integrals, *sizes, nroots=3, ci0=[roots[0], *roots[2:]])
    assert_lowest(solver, energies, lowest_levels(hamiltonian, 3))


def test_one_search_serves_the_sectors_of_a_product_that_is_not_compiled(without_kernels):
    """The guesses leave out the lowest triplet, which is in the sector of odd spin."""
    hamiltonian, solver = model("Hubbard"), plain().set(max_cycle=300, verbose=5)
    integrals = in_orbitals(hamiltonian, "site")
    singlets = with_ipt(fci.direct_spin0.FCI()).kernel(*integrals, nroots=2, max_cycle=300)[1]
    energies, _ = solver.kernel(*integrals, nroots=2, ci0=singlets)
    assert_lowest(solver, energies, lowest_levels(hamiltonian, 2))
    solver.stdout = io.StringIO()
    solver.kernel(*integrals, nroots=2, ci0=solver.ci)
    assert solver.stdout.getvalue().count("search under") == 1


@pytest.mark.parametrize(
    ("atom", "symmetry", "nroots", "expected"),
    [("N", False, 1, -54.3786665), ("N", False, 2, -54.3786665), ("N", "D2h", 1, -54.3786665)]
    + [("P", False, 1, -340.72684563)],
)
def test_nroots_may_cut_a_multiplet(atom, symmetry, nroots, expected):
    mf = scf.RHF(gto.M(atom=atom, spin=3, basis="cc-pvdz", symmetry=symmetry, verbose=0)).run()
    mc = mcscf.casci.CASCI(mf, 13, (3, 2)).fix_spin_(ss=0.75)
    mc.fcisolver = with_ipt(mc.fcisolver).set(nroots=nroots)
    assert_lowest(mc.fcisolver, mc.kernel()[0], [expected] * nroots)
    assert mc.fcisolver.ipt_report.matvecs < (250 if symmetry else 160)


def test_selected_ci_searches_its_space():
    hamiltonian = lattice(7, (3, 3), 8)
    solver = plain(fci.SCI).set(select_cutoff=0, ci_coeff_cutoff=0, max_cycle=300)
    energies, _ = solver.kernel(*in_orbitals(hamiltonian, "canonical"), nroots=3)
    assert_lowest(solver, energies, lowest_levels(hamiltonian, 3))


def test_a_search_that_cannot_finish_is_reported():
    integrals, solver = in_orbitals(model("Hubbard"), "site"), plain()
    energy, ci = solver.kernel(*integrals, max_cycle=300)
    assert solver.ipt_report.check == "searched" and not solver.stdout.getvalue()
    assert solver.kernel(*integrals, ci0=ci, max_cycle=1)[0] == pytest.approx(energy)
    assert solver.ipt_report.check == "unfinished" and not solver.converged
    assert "could not finish its search" in solver.stdout.getvalue()


# Of matrices that are small enough for the judge's LAPACK to be quick.
@pytest.mark.parametrize("seed", [*range(35, 48, 5), *range(144, 160, 5), *range(176, 190, 5)])
def test_stress_problems(seed, request):
    if not seed % 2:
        request.getfixturevalue("without_kernels")
    trial = fci_stress.attempt(seed)
    assert trial["verdict"] == "solved", trial


def test_the_stress_run_sees_a_missed_root(monkeypatch):
    def miss_the_lowest(case, solver):
        energies, vectors = solver.kernel(*case.integrals, nroots=case.traits["k"] + 1)
        solver.converged = solver.converged[1:]
        return energies[1:], vectors[1:]

    monkeypatch.setattr(fci_stress.Problem, "solve", miss_the_lowest)
    seed = next(s for s in range(32, 48) if fci_stress.problem(s).traits["solver"] == "spin1")
    trial = fci_stress.attempt(seed)
    assert trial["verdict"] == "silently wrong" and "is off by" in trial["reason"]


def dense_energies(mc, count):
    h1, ecore = mc.get_h1eff()
    integrals = (h1, mc.get_h2eff(), mc.ncas, mc.nelecas)
    diagonal = fci.direct_spin1.make_hdiag(*integrals)
    matrix = fci.direct_spin1.pspace(*integrals, diagonal, diagonal.size)[1]
    return np.linalg.eigvalsh(matrix)[:count] + ecore


def casci(atoms, orbitals, electrons, basis="sto-3g", **settings):
    mc = mcscf.CASCI(scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(), orbitals, electrons)
    mc.fcisolver = with_ipt(mc.fcisolver).set(**settings)
    return mc


def test_a_rerun_with_another_number_of_roots():
    mc = casci(diatomic("N", "N", 2.0).atoms, 7, 6, "6-31g").set(canonicalization=False)
    expected = dense_energies(mc, 5)
    for nroots in (1, 3, 3, 5, 2, 1):
        mc.fcisolver.nroots = nroots
        assert_lowest(mc.fcisolver, mc.kernel()[0], expected[:nroots])


@pytest.mark.parametrize("nroots", [1, 3])
def test_a_scanner_keeps_the_lowest_roots(nroots):
    scanner = casci(WATER, 6, 8, nroots=nroots).as_scanner()
    for y in (-0.757, -1.0, -1.3, -2.2):
        energies = scanner(f"O 0 0 0; H 0 {y} 0.587; H 0 0.757 0.587")
        assert_lowest(scanner.fcisolver, energies, dense_energies(scanner, nroots))


def test_a_scanner_passes_a_crossing_of_singlet_and_triplet():
    def methylene(degrees):
        y, z = 1.11 * np.sin(np.radians(degrees / 2)), 1.11 * np.cos(np.radians(degrees / 2))
        return f"C 0 0 0; H 0 {y} {z}; H 0 {-y} {z}"

    scanner, spins = casci(methylene(110), 7, 8).as_scanner(), []
    for degrees in (110, 90, 70, 60):
        assert_lowest(scanner.fcisolver, scanner(methylene(degrees)), dense_energies(scanner, 1))
        spins.append(round(scanner.fcisolver.spin_square(scanner.ci, 7, 8)[0]))
    assert (spins[0], spins[-1]) == (2, 0)


def charge_transfer(bias):
    """Two weakly linked halves, between which an electron moves as the bias changes."""
    h1, *rest = in_orbitals(lattice(8, (3, 2), 1), "site")
    h1[3, 4] = h1[4, 3] = -0.02
    return h1 + np.diag([bias] * 4 + [0] * 4), *rest


def test_a_narrow_avoided_crossing_is_passed_on_the_lower_branch():
    solver = plain().set(max_cycle=300)
    before = solver.kernel(*charge_transfer(0.1))[1]
    energy, after = solver.kernel(*charge_transfer(-0.1), ci0=before)
    assert abs(np.vdot(before, after)) < 0.5
    assert_lowest(solver, energy, plain().kernel(*charge_transfer(-0.1), max_cycle=300)[0])


def test_roots_handed_to_a_new_solver_are_completed():
    hamiltonian = model("H7")
    integrals = in_orbitals(hamiltonian, "canonical")
    roots, solver = plain().kernel(*integrals, nroots=5)[1], plain()
    energies, _ = solver.kernel(*integrals, nroots=3, ci0=roots[::2])
    assert_lowest(solver, energies, lowest_levels(hamiltonian, 3))


def test_a_wrapped_solver_mends_the_roots_that_davidson_left():
    mf = diatomic("C", "C", 1.243).mean_field(symmetry=False)
    mc = mcscf.CASCI(mf, 7, 8).set(canonicalization=False)
    mc.fcisolver.nroots = 3
    mc.kernel()
    mc.fcisolver = with_ipt(mc.fcisolver)
    assert_lowest(mc.fcisolver, mc.kernel()[0], dense_energies(mc, 3))


@pytest.mark.parametrize("spacing", [1.0, 1.6])
@pytest.mark.parametrize("root", [1, 2])
def test_an_excited_state_is_followed_along_a_path(root, spacing):
    """Root 1 is the lowest of its sector, and root 2 shares the ground state's."""
    h1, *rest = in_orbitals(molecule(chain(7, spacing).atoms, spin=1), "canonical")
    solver, step = plain(), 0.002 * np.diag(np.arange(7))
    ci = solver.kernel(h1, *rest, nroots=3)[1][root]
    for steps in (1, 2, 3):
        energy, ci = solver.kernel(h1 + steps * step, *rest, ci0=ci)
        assert solver.ipt_report.check == "followed" and solver.converged
    assert solver.ipt_report.search_matvecs == 0
    expected = plain().kernel(h1 + 3 * step, *rest, nroots=3)[0][root]
    assert energy == pytest.approx(expected, abs=1e-8)


def test_a_poor_guess_gives_the_lowest_root_of_its_own_symmetry():
    hamiltonian = model("Hubbard")
    noise = np.random.default_rng(0).normal(size=(35, 35))
    solver = plain().set(max_cycle=300)
    energy, _ = solver.kernel(*in_orbitals(hamiltonian, "site"), ci0=noise - noise.T)
    odd = lowest_levels(hamiltonian, 1, (1, 3))[0]
    assert energy == pytest.approx(odd, abs=1e-8) and odd > lowest_levels(hamiltonian, 1)[0]


def test_state_averaged_casscf_ends_on_the_lowest_roots():
    mf = diatomic("C", "C", 1.3).mean_field(symmetry=False)
    mc = mcscf.CASSCF(mf, 6, 6).state_average_([0.25] * 4)
    mc.fcisolver = with_ipt(mc.fcisolver)
    checks = []
    mc.kernel(callback=lambda envs: checks.append(mc.fcisolver.ipt_report.check))
    assert_lowest(mc.fcisolver, mc.e_states, dense_energies(mc, 4))
    assert set(checks) == {"deferred", "searched"} and checks.count("searched") <= 4


@pytest.mark.parametrize(
    ("driver", "settings"),
    [("mc1step", {}), ("mc1step", {"max_cycle_macro": 2}), ("mc1step", {"conv_tol": 1e-2})]
    + [("mc2step", {"max_cycle_macro": 2})],
    ids=str,
)
def test_however_casscf_ends_its_last_solve_is_searched(driver, settings):
    mc = mcscf.CASSCF(chain(4, 1.2).mean_field(symmetry=False), 3, 2).set(**settings)
    mc.fcisolver, own_solves = with_ipt(mc.fcisolver), set()
    solver, integrals = plain(), in_orbitals(lattice(4, (2, 2), 1), "site")

    def solve_another(envs):
        solver.kernel(*integrals, ci0=solver.ci)
        own_solves.add(solver.ipt_report.check)

    getattr(mc, driver)(callback=solve_another)
    assert mc.fcisolver.ipt_report.check == "searched" and own_solves == {"searched"}


@pytest.mark.parametrize("orbitals", ["site", "random"])
def test_small_sectors_are_cleared_without_products(orbitals):
    hamiltonian, solver = lattice(6, (3, 3), 4, ring=True), plain()
    integrals = in_orbitals(hamiltonian, orbitals)
    roots = plain().kernel(*integrals, nroots=9)[1]
    energies, _ = solver.kernel(*integrals, nroots=3, ci0=roots[::4])
    assert_lowest(solver, energies, lowest_levels(hamiltonian, 3))
    assert solver.ipt_report.search_matvecs == 0


@pytest.mark.parametrize("product", ["pyscf", "compiled"])
def test_broken_bonds_are_solved_in_localised_orbitals(product, request):
    if product == "pyscf":
        request.getfixturevalue("without_kernels")
    hamiltonian, solver = molecule(chain(7, 3.2).atoms, spin=1), plain()
    integrals = in_orbitals(hamiltonian, "canonical")
    energies, vectors = solver.set(conv_tol=1e-12).kernel(*integrals, nroots=2)
    assert_lowest(solver, energies, lowest_levels(hamiltonian, 2))
    assert solver.ipt_report.iterations < 40
    h2e = solver.absorb_h1e(*integrals, 0.5)
    for energy, ci in zip(energies, vectors, strict=True):
        image = fci.direct_spin1.contract_2e(h2e, ci, *integrals[2:])
        assert np.linalg.norm(image - energy * ci) < 1e-6
    solver.kernel(*integrals, nroots=2, ci0=vectors)
    assert solver.ipt_report.iterations <= 2


def test_core_levels_cost_no_digits_in_single_precision():
    space, solver = rotated(integrals(diatomic("N", "N", 2.0))), plain()
    energies, vectors = solver.kernel(*space[:4], nroots=6)
    h2e = solver.absorb_h1e(*space[:4], 0.5)
    images = [fci.direct_spin1.contract_2e(h2e, ci, *space[2:4]) for ci in vectors]
    np.testing.assert_allclose(energies, list(map(np.vdot, vectors, images)), atol=1e-11, rtol=0)
    assert solver.converged.all() and solver.ipt_report.product == "compiled"
