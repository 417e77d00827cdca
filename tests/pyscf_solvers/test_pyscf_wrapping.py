"""A wrapped solver keeps the habits of PySCF's objects, and the engine keeps to its interface."""

import ast
import copy
import io
import pickle
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import fci, gto, mcscf, scf  # noqa: E402

from bench_vs_primme.problems import WATER  # noqa: E402
from bench_vs_primme.problems.molecules import SMALL_WATER, chain, integrals  # noqa: E402
from ipt_sparse import _services  # noqa: E402
from ipt_sparse.pyscf import _fci, with_ipt  # noqa: E402

H7 = chain(7, 1.0, spin=1)


@pytest.fixture(scope="module")
def water():
    return SMALL_WATER.mean_field(symmetry=False)


def stock_solver(kind):
    return getattr(getattr(fci, kind), "SCI" if "selected" in kind else "FCI")()


def penalised(kind, nelec, ss, shift=0.1, nroots=1):
    """The log of a solve with a spin penalty."""
    stock = fci.addons.fix_spin(stock_solver(kind), shift, ss)
    solver = with_ipt(stock).set(stdout=io.StringIO())
    solver.kernel(*integrals(chain(6, 1.0))[:3], nelec, nroots=nroots)
    return solver.stdout.getvalue()


@pytest.mark.parametrize(
    "case",
    [
        ("direct_spin1", (4, 2), 0),
        ("direct_spin1", (3, 3), 0.75),
        ("direct_spin1", (3, 3), 20),
        ("direct_spin0", (3, 3), 2),
        ("direct_spin1", (3, 3), 0, -0.1),
        ("direct_nosym", (4, 2), 0),
        ("direct_nosym", (3, 3), 0, 1e-3, 2),
        ("selected_ci", (4, 2), 0),
    ],
    ids=str,
)
def test_a_penalty_in_the_energy_is_reported(case):
    assert "include the penalty" in penalised(*case)


@pytest.mark.parametrize("kind", ["direct_spin1", "direct_nosym", "selected_ci"])
def test_the_right_spin_gives_no_warning(kind):
    assert not penalised(kind, (4, 2), 2) and not penalised(kind, (4, 2), None)


@pytest.mark.parametrize("wrapped", ["members", "afterwards"])
def test_state_average_mix_runs_ipt(wrapped):
    mf = chain(4, 1.2).mean_field(symmetry=False)

    def run(wrap_member=lambda s: s, wrap_mixture=lambda s: s):
        members = [wrap_member(fci.direct_spin1.FCI(mf.mol).set(spin=spin)) for spin in (0, 2)]
        mc = mcscf.state_average_mix_(mcscf.CASSCF(mf, 3, 2), members, [0.5, 0.5])
        mc.fcisolver = wrap_mixture(mc.fcisolver)
        return mc.run(conv_tol=1e-10)

    ours = run(wrap_member=with_ipt) if wrapped == "members" else run(wrap_mixture=with_ipt)
    np.testing.assert_allclose(ours.e_states, run().e_states, atol=1e-6, rtol=0)
    assert all(member.ipt_report.check == "searched" for member in ours.fcisolver.fcisolvers)


def test_a_partly_wrapped_mixture_can_be_undone(water):
    members = [with_ipt(fci.direct_spin1.FCI()), fci.direct_spin1.FCI().set(spin=2)]
    mixture = mcscf.state_average_mix(mcscf.CASSCF(water, 4, 4), members, [0.5, 0.5]).fcisolver
    assert [type(member) for member in mixture.undo_ipt().fcisolvers] == [fci.direct_spin1.FCI] * 2


@pytest.mark.parametrize("method", [mcscf.CASCI, mcscf.CASSCF])
def test_selected_ci_in_an_active_space_and_its_gradient(method):
    mf, results = chain(6, 1.1).mean_field(symmetry=False), []
    for wrap in (lambda solver: solver, with_ipt):
        mc = method(mf, 4, 4)
        mc.fcisolver = wrap(fci.SCI(mf.mol).set(select_cutoff=1e-6, ci_coeff_cutoff=1e-6))
        results.append((mc.kernel()[0], mc.Gradients().kernel()))
    assert results[1][0] == pytest.approx(results[0][0], abs=1e-6)
    np.testing.assert_allclose(results[1][1], results[0][1], atol=2e-4)


def test_density_matrices_take_their_options_in_either_way(either_backend):
    stock, ci = fci.direct_spin1.FCI(), np.random.default_rng(0).normal(size=(10, 10))
    for args, options in (
        ((None, False), {}),
        ((), {"reorder": False}),
        ((), {"link_index": None}),
    ):
        ours, theirs = (s.make_rdm12(ci, 5, 4, *args, **options) for s in (with_ipt(stock), stock))
        np.testing.assert_allclose(ours[1], theirs[1], atol=1e-11)


def test_the_log_stays_in_the_users_file(tmp_path, capsys):
    mol = gto.M(atom=WATER, verbose=5, output=str(tmp_path / "log"))
    mc = mcscf.CASCI(scf.RHF(mol).run(), 6, 8)
    mc.fcisolver = with_ipt(mc.fcisolver)
    capsys.readouterr()
    mc.kernel()
    assert mc.fcisolver.stdout is mc.fcisolver.undo_ipt().stdout is mol.stdout
    mol.stdout.close()
    assert "perturbation theory" in (tmp_path / "log").read_text()
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "kind",
    [f"direct_{name}" for name in ("spin1", "spin0", "spin1_symm", "spin0_symm", "uhf", "nosym")]
    + ["fci_dhf_slow", "selected_ci", "selected_ci_spin0_symm"],
)
def test_solvers_pickle(kind):
    solver = with_ipt(stock_solver(kind).set(nroots=2))
    loaded = pickle.loads(pickle.dumps(solver))
    assert type(loaded) is type(solver) and loaded.nroots == 2


@pytest.mark.parametrize("method", [mcscf.CASCI, mcscf.CASSCF])
def test_a_pickled_calculation_runs_on_with_ipt(method, water):
    mc = method(water, 4, 4)
    mc.fcisolver = with_ipt(mc.fcisolver)
    loaded = pickle.loads(pickle.dumps(mc.run()))
    assert loaded.fcisolver.ipt_report.check == "searched"
    loaded.fcisolver.ipt_report = None
    assert loaded.kernel()[0] == pytest.approx(mc.e_tot, abs=1e-6)
    assert loaded.fcisolver.ipt_report.check == "searched"


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_keep_their_class(duplicate):
    solver = with_ipt(fci.direct_spin1.FCI())

    class Subclass(type(solver)):
        pass

    for original in (solver, fci.addons.fix_spin(solver, ss=0), Subclass()):
        assert type(duplicate(original)) is type(original)


@pytest.mark.parametrize("kind", ["direct_spin1", "direct_spin1_symm", "direct_nosym"])
def test_callback_gets_davidsons_names(kind):
    space, calls = integrals(chain(8, 1.0)), []
    solver = with_ipt(stock_solver(kind)).set(orbsym=space.orbsym)
    energy, _ = solver.kernel(*space[:4], callback=calls.append)
    assert [call["icyc"] for call in calls] == list(range(len(calls))) and len(calls) > 3
    assert calls[-1]["e"][0] == pytest.approx(energy, abs=1e-8) and calls[-1]["conv"].all()
    assert calls[-1]["dx_norm"][0] == calls[-1]["max_dx_norm"] < 1e-5 < calls[0]["max_dx_norm"]


def test_an_exception_in_the_callback_ends_the_solve():
    with pytest.raises(ZeroDivisionError):
        with_ipt(fci.direct_spin1.FCI()).kernel(*integrals(H7)[:4], callback=lambda envs: 1 / 0)


def test_an_ignored_pick_is_reported():
    solver = with_ipt(fci.direct_spin1.FCI()).set(stdout=io.StringIO())
    solver.kernel(*integrals(H7)[:4], pick=lambda w, v, nroots, envs: (w, v, None))
    assert "does not use pick" in solver.stdout.getvalue()


def own_imports(folder, package):
    """The dotted names that the modules in a folder take from ipt_sparse."""
    names = set()
    for path in folder.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names |= {f"{module}.{alias.name}" for alias in node.names}
    return {name.removeprefix("ipt_sparse.") for name in names if name.startswith("ipt_sparse")}


def test_the_engine_reaches_the_core_through_its_services_only():
    declared = {f"_services.{name}" for name in _services.__all__}
    engine = Path(_fci.__file__).parent
    names = own_imports(engine, _fci.__name__)
    assert "_services.converge" in names
    assert not {name for name in names - declared if not name.startswith("pyscf._fci.")}
    names = own_imports(engine.parent, "ipt_sparse.pyscf")
    names |= own_imports(engine.parent / "_excitations", "ipt_sparse.pyscf._excitations")
    assert names and all(name.startswith("pyscf.") for name in names - declared)
