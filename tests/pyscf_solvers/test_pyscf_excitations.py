"""TDA, CISD and EOM-CCSD: roots against LAPACK, and what is built on them against stock PySCF."""

import io
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import cc, ci, dft, gto, lib, scf, tdscf  # noqa: E402
from pyscf.cc import eom_gccsd, eom_rccsd  # noqa: E402

from bench_vs_primme.problems import WATER  # noqa: E402
from bench_vs_primme.problems.excitations import (  # noqa: E402
    MOLECULES,
    count_products,
    dense_roots,
    method,
    solve,
    tda_matrix,
)
from bench_vs_primme.problems.molecules import SMALL_WATER, System, chain, diatomic  # noqa: E402
from ipt_sparse.pyscf import with_ipt  # noqa: E402
from ipt_sparse.pyscf._excitations import roots  # noqa: E402

NAMED = {system.name: system for system in MOLECULES}
NITROGEN, OXYGEN = NAMED["N2 1.098"], NAMED["O2 1.208"]
RADICAL = System("NH2", NAMED["NH2"].atoms, spin=1)


@cache
def reference(system, kind):
    return dense_roots(method(system, kind))


def logged(stock):
    return with_ipt(stock).set(verbose=2, stdout=io.StringIO())


def assert_roots(solver, energies, expected, check="searched"):
    np.testing.assert_allclose(np.atleast_1d(energies), expected, atol=3e-6, rtol=0)
    assert np.all(solver.converged) and solver.ipt_report.check == check


@pytest.mark.parametrize(
    ("system", "kind"),
    [(NITROGEN, kind) for kind in ("TDA", "TDA triplet", "CISD", "EOM-IP", "EOM-EA", "EOM-EE")]
    + [(SMALL_WATER, "EOM-EE triplet"), (SMALL_WATER, "EOM-SF")]
    + [(OXYGEN, "TDA"), (OXYGEN, "CISD"), (RADICAL, "EOM-IP"), (RADICAL, "EOM-EA")],
    ids=lambda value: getattr(value, "name", value),
)
def test_lowest_roots(system, kind):
    for nroots in (1, 5):
        solver = with_ipt(method(system, kind))
        assert_roots(solver, solve(solver, nroots), reference(system, kind)[:nroots])
        assert solver.ipt_report.iterations > 2


def test_the_search_finds_a_missed_root_and_can_be_switched_off():
    system = NAMED["formaldehyde"]
    expected, solver = reference(system, "TDA")[:3], with_ipt(method(system, "TDA"))
    assert_roots(solver, solve(solver, 3), expected)
    checked = solver.ipt_report
    assert abs(solve(solver.set(ipt_verify=False), 3) - expected).max() > 1e-3
    assert (solver.ipt_report.check, solver.ipt_report.search_matvecs) == ("skipped", 0)
    assert solver.ipt_report.matvecs == checked.matvecs - checked.search_matvecs


@pytest.mark.parametrize(("length", "kind", "nroots"), [(1.8, "EOM-SF", 6), (2.0, "EOM-EE", 4)])
def test_a_broken_bond_on_which_the_iteration_stalls(length, kind, nroots):
    system = diatomic("N", "N", length)
    solver = with_ipt(method(system, kind))
    energies = solve(solver, nroots)
    np.testing.assert_allclose(energies, reference(system, kind)[:nroots], atol=3e-5, rtol=0)
    assert solver.converged.all() and solver.ipt_report.check == "searched"


def test_the_lower_of_two_close_roots():
    system = diatomic("C", "O", 1.9)
    solver = with_ipt(method(system, "EOM-SF"))
    assert solve(solver, 1) == pytest.approx(reference(system, "EOM-SF")[0], abs=3e-5)


@pytest.mark.parametrize("kind", ["TDA", "EOM-IP"])
def test_an_unfinished_search_gets_the_whole_matrix_or_is_not_converged(kind, monkeypatch):
    def unfinished(*args, solve=roots.solve, **kwargs):
        solution = solve(*args, **kwargs)
        return solution._replace(result=replace(solution.result, checked="unchecked"))

    monkeypatch.setattr(roots, "solve", unfinished)
    solver = logged(method(SMALL_WATER, kind))
    counter = count_products(solver)
    assert_roots(solver, solve(solver, 3), reference(SMALL_WATER, kind)[:3])
    assert solver.ipt_report.method == "ritz+dense" and solver.ipt_report.matvecs == counter.count
    solve(solver.set(max_memory=0), 3)
    assert solver.ipt_report.residual_norms.max() < 1e-4 and not solver.converged.any()
    assert solver.ipt_report.check == "unfinished" and "max_cycle" in solver.stdout.getvalue()


@pytest.mark.parametrize("kind", ["TDA", "CISD", "EOM-IP", "EOM-EE"])
def test_products_are_counted_and_about_as_few_as_davidsons(kind):
    counts = []
    for wrap in (lambda stock: stock, with_ipt):
        solver = wrap(method(NAMED["ammonia"], kind))
        counter = count_products(solver)
        solve(solver, 3)
        counts.append(counter.count)
    assert counts[1] == solver.ipt_report.matvecs
    assert counts[1] - solver.ipt_report.search_matvecs <= 1.3 * counts[0]


@pytest.mark.parametrize(
    ("system", "kind"),
    [(SMALL_WATER, kind) for kind in ("TDA", "CISD", "EOM-IP", "EOM-EA", "EOM-EE")]
    + [(RADICAL, kind) for kind in ("CISD", "EOM-IP", "EOM-EE", "EOM-SF")]
    + [(chain(3, 1.2, spin=1), "TDA")],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.parametrize("nroots", [1, 2])
def test_results_have_stock_shapes_and_normalisation(system, kind, nroots):
    def results(solver):
        energies = solve(solver, nroots)
        vectors = next(getattr(solver, name) for name in ("xy", "ci", "v") if hasattr(solver, name))
        return energies, vectors, solver.converged

    def flat(nest):
        return np.hstack([*map(flat, nest)]) if isinstance(nest, list | tuple) else np.ravel(nest)

    def shapes(nest):
        return [*map(shapes, nest)] if isinstance(nest, list | tuple) else np.shape(nest)

    stock = method(system, kind)
    before, ours = dict(vars(stock)), results(with_ipt(stock))
    assert all(value is before[name] for name, value in vars(stock).items())
    theirs = results(stock)
    assert shapes(ours) == shapes(theirs) and flat(ours).dtype == float
    np.testing.assert_allclose(abs(flat(ours)), abs(flat(theirs)), atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", ["TDA", "CISD"])
def test_gradient_scanners(kind):
    def scan(wrap):
        mf = chain(4, 1.0).mean_field(symmetry=False)
        solver = wrap(tdscf.TDA(mf) if kind == "TDA" else ci.CISD(mf))
        scanner = solver.nuc_grad_method().as_scanner()
        steps = [scanner(f"H 0 0 0; H 0 0 0.9; H 0 {y} 2; H 0 0 3") for y in (0.1, 0.3)]
        return scanner, np.append(*steps[-1])

    scanner, ours = scan(with_ipt)
    np.testing.assert_allclose(ours, scan(lambda stock: stock)[1], atol=2e-5, rtol=0)
    assert scanner.base.ipt_report.check == "searched"


def test_oscillator_strengths_and_density_matrices():
    def properties(wrap):
        tda, cisd, eom = (wrap(method(SMALL_WATER, kind)) for kind in ("TDA", "CISD", "EOM-EE"))
        values = [tda.run().oscillator_strength(), cisd.run().make_rdm1(), cisd.make_rdm2()]
        if hasattr(eom, "oscillator_strength"):
            values.append(eom.run(3).oscillator_strength())
        return np.hstack([*map(np.ravel, values)])

    np.testing.assert_allclose(properties(with_ipt), properties(lambda stock: stock), atol=5e-5)


@pytest.mark.parametrize("spin", [0, 1])
def test_kohn_sham_with_frozen_orbitals(spin):
    mol = gto.M(atom=WATER, charge=spin, spin=spin, verbose=0)
    mf = dft.KS(mol, xc="pbe0")
    mf.grids.level = 0
    stock = mf.run().TDA().set(frozen=1)
    solver = with_ipt(stock)
    assert_roots(solver, solver.kernel()[0], dense_roots(stock)[:3])


def test_tda_states_have_one_irrep_each():
    mf = diatomic("N", "N", 1.098, basis="6-31g").mean_field()
    solver, irreps = logged(tdscf.TDA(mf)), tdscf.rhf._get_x_sym_table(tdscf.TDA(mf)).ravel()
    mixed = np.random.default_rng(0).normal(size=(7, irreps.size))
    assert_roots(solver, solver.kernel(mixed, 7)[0], dense_roots(solver)[:7])
    vectors = np.array([x.ravel() for x, _ in solver.xy])
    assert all(len(set(irreps[abs(x) > 1e-7])) == 1 for x in vectors)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(7) / 2, atol=1e-4)
    block = tda_matrix(solver)[np.ix_(irreps == 3, irreps == 3)]
    assert_roots(solver, solver.set(wfnsym=3).kernel(nstates=2)[0], np.linalg.eigvalsh(block)[:2])
    assert not solver.stdout.getvalue()


def test_tda_passes_over_an_instability_and_says_so():
    stock = tdscf.TDA(chain(6, 2.0).mean_field(symmetry=False)).set(singlet=False)
    assert np.linalg.eigvalsh(tda_matrix(stock))[2] < 0
    solver = logged(stock)
    assert_roots(solver, solver.kernel()[0], dense_roots(stock)[:3])
    assert "passes over" in solver.stdout.getvalue()


@pytest.mark.parametrize("kind", ["TDA", "CISD", "EOM-IP", "EOM-EE triplet"])
def test_more_roots_than_there_are_states(kind):
    system = diatomic("H", "H", 0.74, basis="6-31g")
    solver = with_ipt(method(system, kind))
    np.testing.assert_allclose(solve(solver, 50), reference(system, kind), atol=3e-6, rtol=0)


@pytest.mark.parametrize(
    ("system", "parts"),
    [
        (SMALL_WATER, ["EOM-EE", "EOM-EE triplet", "EOM-SF", "EOM-SF"]),
        (chain(3, 1.2, spin=1), ["EOM-EE", "EOM-SF"]),
    ],
    ids=["restricted", "unrestricted"],
)
def test_excitations_of_all_spins(system, parts):
    expected = np.sort(np.hstack([reference(system, kind) for kind in parts]))[:5]
    solver = with_ipt(method(system, "EOM-EE all"))
    energies, vectors = solver.eeccsd(5)
    assert_roots(solver, energies, expected)
    assert any(vector is None for vector in vectors) == (not system.spin)
    assert_roots(solver, solver.kernel(5, guess=vectors)[0], expected, "followed")


@pytest.mark.parametrize(
    "options",
    [{"left": True}, {"partition": "MP"}, {"koopmans": True, "nroots": 4}],
    ids=lambda options: next(iter(options)),
)
def test_options_of_eom(options):
    stock = method(NAMED["HNO"], "EOM-IP")
    solver, options = with_ipt(stock), {"nroots": 2} | options
    check = "followed" if "koopmans" in options else "searched"
    assert_roots(solver, solver.ipccsd(**options)[0], stock.ipccsd(**options)[0], check)
    assert not hasattr(solver, "eaccsd")


def test_an_empty_guess_is_none_for_all_spins():
    stock = eom_rccsd.EOMEE(cc.CCSD(diatomic("Li", "H", 1.6).mean_field(symmetry=False)).run())
    solver = with_ipt(stock)
    assert_roots(solver, solver.kernel(2, guess=[])[0], stock.kernel(2, guess=[])[0])


def test_a_guess_leads_to_a_core_ionisation():
    stock = eom_rccsd.EOMIP(cc.CCSD(NAMED["water"].mean_field()).run())
    solver, guess = with_ipt(stock), [np.eye(stock.vector_size())[0]]
    energy = solver.kernel(guess=guess)[0]
    assert_roots(solver, energy, stock.set(conv_tol=1e-10).kernel(guess=guess)[0], "followed")
    assert energy > 19


def test_generalised_orbitals():
    mf = scf.addons.convert_to_ghf(chain(4, 1.2).mean_field(symmetry=False))
    for stock in (ci.GCISD(mf), eom_gccsd.EOMIP(cc.CCSD(mf).run())):
        solver = with_ipt(stock)
        assert_roots(solver, solve(solver, 4), dense_roots(stock)[:4])


@pytest.mark.parametrize("kind", ["TDA", "CISD", "EOM-EE"])
def test_running_out_of_cycles_is_reported_not_raised(kind):
    solver = logged(method(NITROGEN, kind)).set(max_cycle=2)
    assert len(solve(solver, 2)) == 2 and not np.any(solver.converged)
    assert solver.ipt_report.check == "unfinished" and "max_cycle" in solver.stdout.getvalue()


@pytest.mark.parametrize("kind", ["TDA", "CISD", "EOM-IP"])
def test_wrapped_objects_pickle_and_can_be_undone(kind):
    stock = method(SMALL_WATER, kind)
    solver = pickle.loads(pickle.dumps(with_ipt(with_ipt(stock)).set(ipt_verify=False)))
    assert_roots(solver, solve(solver, 1), solve(stock, 1), "skipped")
    assert type(solver.undo_ipt()) is type(stock) and not hasattr(solver.undo_ipt(), "ipt_verify")


def test_nothing_is_patched(monkeypatch):
    stock = method(SMALL_WATER, "CISD")
    with_ipt(stock).kernel()
    monkeypatch.setattr(lib, "davidson1", lambda *args, **kwargs: 1 / 0)
    with_ipt(stock).kernel()
    with pytest.raises(ZeroDivisionError):
        stock.kernel()


def test_what_is_not_supported_is_refused():
    mf = SMALL_WATER.mean_field(symmetry=False)
    for stock in (tdscf.TDHF(mf), tdscf.rks.CasidaTDDFT(mf.to_ks())):
        with pytest.raises(TypeError, match="full TDDFT"):
            with_ipt(stock)

    class OwnKernel(tdscf.rhf.TDA):
        def kernel(self):
            pass

    with pytest.raises(TypeError, match="OwnKernel: its kernel"):
        with_ipt(OwnKernel(mf))
    with pytest.raises(TypeError, match="CCSD: it takes"):
        with_ipt(cc.CCSD(mf))


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("TDA", {"nstates": 0}, "nstates must"),
        ("TDA", {"x0": np.ones((2, 3))}, "x0 must have 95"),
        ("CISD", {"ci0": np.full(73, np.nan)}, "ci0 contains NaN"),
        ("EOM-IP", {"guess": [np.ones(3)]}, "guess must have"),
        ("EOM-IP", {"guess": []}, "holds no state"),
        ("EOM-IP", {"partition": "half"}, "partition must"),
    ],
)
def test_bad_arguments(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        with_ipt(method(SMALL_WATER, kind)).kernel(**arguments)
