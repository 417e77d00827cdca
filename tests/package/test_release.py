"""Programs and pickles that were written for the first release, 0.1.0, keep working.

Run this file as a script, with that version installed, to write the pickles again.
"""

import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import ipt_sparse
from bench_vs_primme import Race, problems, race
from ipt_sparse import (
    AmbiguousLabelWarning,
    ConvergenceWarning,
    Diagnosis,
    EigResult,
    FollowResult,
    NoConvergence,
    diagnose,
    eigs_near,
    eigsh_near,
    follow,
    refine,
)

PICKLES = Path(__file__).parents[1] / "data" / "results-0.1.0.pickle"
N = 80
A = problems.morgan(N)
VALUES, VECTORS = np.linalg.eigh(A.toarray())
PATH = [problems.morgan(N, 0.45), A]

RESULT_FIELDS = (
    "eigenvalues eigenvectors residual_norms converged indices weights complete tol matvecs "
    "iterations history method"
)
SWEEP_FIELDS = "iteration matvecs eigenvalues residual_norms converged method group"

_TARGETS = "k=None, *, which=None, sigma=None, indices=None, diag=None"
_ITERATION = "v0=None, tol=None, maxiter=None, method='auto', model_space=None, strict=True"
# The default of `verify` is free to become safer, so it is not listed.
_SOLVER = (
    f"op, {_TARGETS}, {_ITERATION}, verify, sparse_output=False, callback=None, progress=False, "
    "comm=None, executor=None"
)
SIGNATURES = {
    "ipt_sparse:eigsh_near": _SOLVER,
    "ipt_sparse:eigs_near": _SOLVER,
    "ipt_sparse:follow": f"operators, {_TARGETS}, {_ITERATION}, hermitian=None",
    "ipt_sparse:diagnose": f"op, {_TARGETS}, hermitian=None",
    "ipt_sparse:refine": "A, V, *, tol=None, maxiter=None, method='auto', strict=True, "
    "hermitian=None",
    "ipt_sparse:NoConvergence": "message, result",
    "ipt_sparse:EigResult": RESULT_FIELDS.replace(" ", ", "),
    "ipt_sparse:FollowResult": f"{RESULT_FIELDS} overlaps doubtful".replace(" ", ", "),
    "ipt_sparse:Diagnosis": "verdict, advice, g_norm, delta_norm, norms, guaranteed, indices, "
    "ratios, partners, hermitian, matvecs",
    "ipt_sparse.pyscf:FCI": "mol_or_mf, mo=None, singlet=False",
    "ipt_sparse.pyscf:with_ipt": "solver",
    "ipt_sparse.pyscf:fci_hamiltonian": "source, eri=None, norb=None, nelec=None, ecore=0",
    "bench_vs_primme:race": "matrix, k, *, which='SA', sigma=None, tol=1e-08, repeats=3, "
    "time_limit=60.0",
    "bench_vs_primme:Race": "task, time_limit=60.0, repeats=3, outcomes",
}


def needs(package):
    return pytest.mark.skipif(find_spec(package) is None, reason=f"needs {package}")


@pytest.mark.parametrize("place", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(place):
    module, name = place.split(":")
    if "pyscf" in module:
        pytest.importorskip("pyscf")
    assert name in import_module(module).__all__
    signature = inspect.signature(getattr(import_module(module), name))
    listed = [entry.partition("=") for entry in SIGNATURES[place].split(", ")]
    names = [name for name, _, _ in listed]
    positional = names[: names.index("*")] if "*" in names else names
    by_place = signature.bind_partial(*positional).arguments
    assert by_place == {name: name for name in positional}
    signature.bind(**{name: None for name in names if name != "*"})  # no new one is required
    for name, _, default in listed:
        assert not default or repr(signature.parameters[name].default) == default, name


def check_fields(result, expected):
    """Every field of a converged result for `A`."""
    values, vectors = result
    assert values is result.eigenvalues is result[0] and vectors is result.eigenvectors is result[1]
    vectors = vectors.toarray() if sp.issparse(vectors) else vectors
    assert_allclose(values, expected)
    residuals = np.linalg.norm(A @ vectors - vectors * values, axis=0)
    assert_allclose(result.residual_norms, residuals, atol=1e-12)
    assert result.converged.all() and (result.residual_norms <= result.tol).all()
    assert result.indices.shape == result.weights.shape == values.shape
    assert result.complete in (True, None) and isinstance(result.history, tuple)
    assert result.matvecs > 0 and 0 <= result.iterations <= len(result.history)
    assert set(result.method.split("+")) <= {"picard", "acx", "anderson", "ritz", "dense", "model"}
    for sweep in result.history:
        assert all(getattr(sweep, name) is not None for name in SWEEP_FIELDS.split())
    assert f"{len(values)} of {len(values)} pairs converged" in repr(result)


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
class TestSolvers:
    def test_targets(self, solve):
        check_fields(solve(A), VALUES[:6])
        check_fields(solve(op=A, k=2, which="SA"), VALUES[:2])
        check_fields(solve(A.toarray(), 2, which="LA"), VALUES[-2:])
        check_fields(solve(problems.opaque(A), 2, sigma=40.4, diag=A.diagonal()), VALUES[39:41])
        labelled = solve(A, indices=[9, 2])
        check_fields(labelled, VALUES[[9, 2]])
        assert_array_equal(labelled.indices, [9, 2])
        assert_allclose(labelled.weights, VECTORS[[9, 2], [9, 2]] ** 2)

    @pytest.mark.parametrize("method", ["auto", "picard", "acx", "anderson", "ritz"])
    def test_settings(self, solve, method):
        seen, start = [], np.eye(N, 2)
        settings = {"tol": 1e-9, "maxiter": 500, "model_space": 6, "callback": seen.append}
        result = solve(A, 2, method=method, v0=start, strict=True, verify=False, **settings)
        check_fields(result, VALUES[:2])
        assert result.tol == 1e-9 and len(seen) == len(result.history) > 0

    def test_verify_sparse_output_and_executor(self, solve):
        with ThreadPoolExecutor(2) as pool:
            result = solve(A, 12, verify=True, sparse_output=True, executor=pool, comm=None)
        check_fields(result, VALUES[:12])
        assert isinstance(result.eigenvectors, sp.csc_array)

    @needs("tqdm")
    def test_progress(self, solve, capsys):
        check_fields(solve(A, 2, progress=True), VALUES[:2])
        assert capsys.readouterr().err

    def test_falling_short(self, solve):
        with pytest.raises(NoConvergence) as caught:
            solve(A, 2, model_space=2, maxiter=1)
        with pytest.warns(ConvergenceWarning):
            partial = solve(A, 2, model_space=2, maxiter=1, strict=False)
        for result in (caught.value.result, partial):
            assert isinstance(result, EigResult) and not result.converged.all()
            check_fields(solve(A, 2, v0=result.eigenvectors), VALUES[:2])

    def test_an_ambiguous_label(self, solve):
        with pytest.warns(AmbiguousLabelWarning):
            solve(np.array([[1.0, 0.1], [0.1, 1.0]]), indices=[0])


def test_the_bare_map():
    weak = problems.morgan(N, 0.05)
    result = eigsh_near(weak, 2, model_space=0, method="picard")
    assert_allclose(result.eigenvalues, np.linalg.eigvalsh(weak.toarray())[:2])


def test_base_classes_and_version():
    assert issubclass(NoConvergence, RuntimeError) and issubclass(FollowResult, EigResult)
    assert issubclass(ConvergenceWarning, RuntimeWarning)
    assert issubclass(AmbiguousLabelWarning, UserWarning)
    assert ipt_sparse.__version__[0].isdigit()


@pytest.mark.parametrize("count", [2, N])
def test_refine(count):
    rough = VECTORS[:, :count].round(3)
    result = refine(A=A, V=rough, tol=1e-9, maxiter=99, method="auto", strict=True, hermitian=True)
    check_fields(result, VALUES[:count])
    check_fields(refine(A, result), VALUES[:count])


@pytest.mark.parametrize(
    ("target", "places"),
    [({"k": 2, "which": "LA"}, [-2, -1]), ({"k": 1, "sigma": 9.9}, [9]), ({"indices": [1]}, [1])],
)
def test_follow(target, places):
    start = {"diag": A.diagonal(), "v0": VECTORS[:, places], "hermitian": True}
    settings = {"tol": 1e-9, "maxiter": 99, "method": "auto", "model_space": 8, "strict": True}
    first, last = follow(operators=iter(PATH), **target, **start, **settings)
    assert isinstance(last, FollowResult) and not last.doubtful.any()
    check_fields(last, VALUES[places])
    assert_allclose(last.overlaps, (first.eigenvectors * last.eigenvectors).sum(axis=0) ** 2)


def test_follow_keeps_its_finished_steps():
    with pytest.raises(ValueError) as caught:
        follow([A, A[:5, :5]], 2)
    (step,) = caught.value.results
    check_fields(step, VALUES[:2])


@pytest.mark.parametrize(
    "target", [{"k": 1, "which": "LA"}, {"k": 1, "sigma": N}, {"indices": [79]}]
)
def test_diagnose(target):
    weak = problems.morgan(N, 0.01)
    report = diagnose(op=weak, diag=weak.diagonal(), hermitian=True, **target)
    assert isinstance(report, Diagnosis) and report.verdict == "easy" and report.advice
    assert report.norms in ("exact", "upper bounds") and report.guaranteed and report.hermitian
    assert 0.0199 < report.delta_norm < 0.021 and 1 <= report.g_norm < 5.8
    assert_allclose([report.indices, report.partners, report.ratios], [[79], [78], [0.01]])
    assert report.matvecs >= 0 and "easy" in repr(report)


@cache
def water():
    from pyscf import fci, gto

    mf = gto.M(atom=problems.WATER, verbose=0).RHF().run()
    return mf, fci.FCI(mf).kernel()[0]


@needs("pyscf")
def test_fci_solvers():
    from pyscf import fci

    from ipt_sparse.pyscf import FCI, with_ipt

    mf, energy = water()
    for solver in (FCI(mol_or_mf=mf.mol, mo=mf.mo_coeff, singlet=True), with_ipt(fci.FCI(mf))):
        assert_allclose(solver.kernel()[0], energy, atol=1e-8, rtol=0)
        report = solver.ipt_report
        assert report.method and report.product in ("compiled", "pyscf")
        assert report.sectors >= 1 and report.matvecs >= 0 and report.iterations >= 0
        assert report.residual_norms.shape == (1,) and report.residual_norms[0] < 1e-5
        assert not hasattr(solver.undo_ipt(), "ipt_report")


@needs("pyscf")
def test_fci_hamiltonian():
    from ipt_sparse.pyscf import fci_hamiltonian

    mf, energy = water()
    active = mf.CASCI(7, 10)
    h1, ecore = active.get_h1eff()
    spelled_out = fci_hamiltonian(source=h1, eri=active.get_h2eff(), norb=7, nelec=10, ecore=ecore)
    for op in (fci_hamiltonian(mf), fci_hamiltonian(active), spelled_out):
        assert (op.norb, op.nelec, op.shape) == (7, (5, 5), (441, 441))
        assert_allclose(op.diagonal()[0] + op.ecore, mf.e_tot)
        assert_allclose(eigsh_near(op, 1)[0] + op.ecore, energy, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("name", "arguments", "n", "norm"),
    [
        ("morgan", {"n": 9, "eps": 0.2}, 9, 16.9008876),
        ("scattered", {"n": 9, "c": 4, "eps": 0.2, "seed": 1, "symmetric": False}, 9, 16.9145742),
        ("transmons", {"q": 2, "g": 0.1, "seed": 1}, 9, 35.2344091),
        ("dense", {"n": 9, "eps": 0.2, "symmetric": True, "seed": 1}, 9, 17.1801881),
        ("ising", {"sites": 3, "field": 0.2, "seed": 1}, 8, 5.24497374),
        ("laplacian_2d", {"side": 3}, 9, 12.9614814),
        pytest.param("water_fci", {}, 441, 1312.53321, marks=needs("pyscf")),
        pytest.param(
            "chain_fci", {"atoms": 4, "spacing": 1.5}, 36, 7.48443837, marks=needs("pyscf")
        ),
    ],
)
def test_problems_give_the_same_matrices(name, arguments, n, norm):
    build = getattr(problems, name)
    for matrix in (build(**arguments), build(*arguments.values())):
        assert matrix.shape == (n, n)
        assert_allclose(np.linalg.norm(sp.csr_array(matrix).data), norm, rtol=1e-7)


def test_the_other_names_in_problems():
    assert_array_equal(problems.computational_states(q=2), [0, 1, 3, 4])
    for op in (problems.opaque(matrix=A), problems.CountingOperator(matrix=A)):
        assert_allclose(op @ VECTORS[:, :3], VECTORS[:, :3] * VALUES[:3], atol=1e-12)
        assert op.columns == 3


def test_race():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PRIMME is left out|OpenBLAS runs")
        contest = race(matrix=A, k=2, which="SA", sigma=None, tol=1e-8, repeats=1, time_limit=30)
    assert isinstance(contest, Race) and (contest.repeats, contest.time_limit) == (1, 30)
    assert contest.task.k == 2 and len(contest.rows()) == len(contest.outcomes)
    best = contest.best(family="IPT")
    assert_allclose(best.values, VALUES[:2])
    assert 0 < contest.speedup(solver=best.entrant.name, family="IPT") == 1
    assert (contest.speedup() is None) == (find_spec("primme") is None)
    columns = "solver status seconds spread_s runs products residual peak_MB first_call_s method"
    assert set(columns.split()) <= set(contest.rows()[0])
    assert "IPT stored" in str(contest) and "IPT opaque" in str(contest)

    again = Race(contest.task, 30, 1)
    again.enter(entrants=[best.entrant])
    assert again.screen(entrant=best.entrant) > 0
    again.repeat_fastest(family="IPT")
    assert [outcome.status for outcome in again.outcomes] == ["ok", "ok"]


def write_pickles():
    with pytest.raises(NoConvergence) as caught:
        eigsh_near(A, 2, model_space=2, maxiter=2)
    results = {
        "dense": eigsh_near(A, 2, model_space=8),
        "sparse": eigsh_near(A, 2, model_space=8, sparse_output=True),
        "follow": follow(PATH, 2)[-1],
        "error": caught.value,
    }
    PICKLES.write_bytes(pickle.dumps(results, protocol=4))


@pytest.fixture
def old():
    return pickle.loads(PICKLES.read_bytes())


@pytest.mark.parametrize("name", ["dense", "sparse", "follow"])
def test_an_old_result_unpickles_whole(old, name):
    result = old[name]
    assert type(result) is (FollowResult if name == "follow" else EigResult)
    assert sp.issparse(result.eigenvectors) == (name == "sparse")
    # `replace` reads every field of today's class, also those added since.
    for copy in (result, replace(result), pickle.loads(pickle.dumps(result))):
        check_fields(copy, VALUES[:2])
    if name == "follow":
        assert (result.overlaps > 0.99).all() and not result.doubtful.any()
    else:
        assert result.complete is True and len(result.history) > 1
        assert all(repr(replace(sweep)) == repr(sweep) for sweep in result.history)


def test_an_old_error_unpickles_whole_and_resumes(old):
    error = old["error"]
    assert type(error) is NoConvergence and "maxiter" in str(error)
    assert "not converged" in repr(replace(error.result))
    check_fields(eigsh_near(A, 2, v0=error.result.eigenvectors), VALUES[:2])


if __name__ == "__main__":
    write_pickles()
