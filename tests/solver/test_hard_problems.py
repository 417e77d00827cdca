"""Problems that are not plainly near diagonal: solved by IPT, handed over, or refused."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import eigsh
from support import FORMS, as_form, check, check_general, check_pairs, spectrum, wanted

from bench_vs_primme.problems import laplacian_2d, opaque
from bench_vs_primme.problems.workloads import SUITED, WORKLOADS
from ipt_sparse import ConvergenceWarning, NoConvergence, diagnose, eigs_near, eigsh_near

every_form = pytest.mark.parametrize("form", FORMS)


def laplacian_spectrum(side):
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return np.sort(np.add.outer(line, line).ravel())


@every_form
@pytest.mark.parametrize("name", [name for name, w in WORKLOADS.items() if w.group == SUITED])
def test_ipt_itself_solves_the_suited_workloads(name, form):
    task = WORKLOADS[name].task(**WORKLOADS[name].small)
    result = eigsh_near(
        as_form(task.matrix, form),
        task.k,
        tol=task.tol,
        diag=task.diag if form == "opaque" else None,
    )
    check_pairs(task.matrix, result)
    assert result.checked != "unchecked"
    assert "arpack" not in result.method and "dense" not in result.method
    if task.diag.size <= 2000:
        assert_allclose(result.eigenvalues, spectrum(task.matrix)[: task.k], atol=task.tol)


@pytest.mark.parametrize(("name", "solve"), [("cisd-tz", eigs_near), ("selected-ci", eigsh_near)])
def test_pyscfs_products_take_about_as_many_as_davidson(name, solve):
    pytest.importorskip("pyscf")
    task = WORKLOADS[name].task(**WORKLOADS[name].small)
    result = solve(opaque(task.matrix), 1, diag=task.diag, tol=task.tol, verify=False)
    assert result.matvecs <= 20
    vector = result.eigenvectors[:, 0].real.copy()
    assert np.linalg.norm(task.matrix @ vector - result.eigenvalues[0] * vector) <= task.tol


@every_form
@pytest.mark.parametrize("n", [150, 2000])
def test_a_lazy_markov_chain_with_two_closed_classes(n, form):
    rng, half = np.random.default_rng(0), n // 2
    ring = sp.eye_array(half, k=1) + sp.eye_array(half, k=1 - half)
    jumps = [ring + sp.random_array((half, half), density=5 / half, random_state=rng) for _ in "ab"]
    jumps = sp.csr_array(sp.block_diag(jumps))
    matrix = sp.csr_array(sp.eye_array(n) / 2 + jumps @ sp.diags_array(0.5 / jumps.sum(axis=0)))
    check_general(matrix, eigs_near(as_form(matrix, form), 2, which="LA"), [1, 1], atol=1e-8)


@pytest.mark.parametrize(("form", "levels"), [("stored", 22), ("opaque", 46)])
def test_the_liouvillian_of_a_driven_cavity(form, levels):
    loss = 0.1
    lower, unit = sp.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1), sp.eye_array(levels)
    number = lower.T @ lower
    effective = -1j * (number + 0.05 * (lower + lower.T)) - loss / 2 * number
    matrix = (
        sp.kron(effective, unit) + sp.kron(unit, effective.conj()) + loss * sp.kron(lower, lower)
    )
    matrix = sp.csr_array(matrix)
    # Its spectrum runs along the whole edge of the wanted region, which products cannot cover.
    warning = pytest.warns(ConvergenceWarning, match="unchecked")
    with warning if form == "opaque" else nullcontext():
        result = eigs_near(as_form(matrix, form), 3, which="LA")
    assert result.checked == ("unchecked" if form == "opaque" else "proved")
    check_general(matrix, result, [0, -loss / 2 + 1j, -loss / 2 - 1j])
    assert "dense" not in result.method and "arpack" not in result.method


@pytest.mark.filterwarnings("ignore::ipt_sparse.AmbiguousLabelWarning")
@pytest.mark.parametrize("seed", range(3))
def test_labels_on_an_opaque_anderson_lattice(seed):
    rng, hop = np.random.default_rng(seed), sp.diags_array([np.ones(15)] * 2, offsets=[1, -1])
    matrix = sp.csr_array(sp.kronsum(hop, hop) + sp.diags_array(rng.uniform(-8, 8, 256)))
    rows = rng.choice(256, 6, replace=False)
    result = eigsh_near(opaque(matrix), indices=rows)
    check_pairs(matrix, result)
    values, vectors = np.linalg.eigh(matrix.toarray())
    clear = (vectors[rows] ** 2).max(axis=1) > 0.5
    assert_allclose(result.eigenvalues[clear], values[abs(vectors[rows]).argmax(axis=1)][clear])


@pytest.mark.parametrize(
    ("form", "target"),
    [("stored", {}), ("stored", {"which": "LA"}), ("stored", {"sigma": 2.51}), ("opaque", {})],
    ids=str,
)
def test_a_laplacian_goes_to_arpack_and_keeps_its_repeated_eigenvalues(form, target):
    matrix = laplacian_2d(45)
    result = eigsh_near(as_form(matrix, form), 5, **target)
    check(matrix, result, wanted(laplacian_spectrum(45), 5, **target))
    assert result.method == "arpack" and result.checked != "unchecked"
    report = diagnose(as_form(matrix, form), 5, **target)
    assert report.verdict == "unsuitable" and "hands over to ARPACK" in report.advice


@every_form
def test_a_superradiant_cavity_goes_to_arpack_at_the_first_trouble(form):
    task = WORKLOADS["dicke-1.3"].task(k=4, atoms=80, photons=70)
    result = eigsh_near(as_form(task.matrix, form), 4, diag=task.diag if form == "opaque" else None)
    reference = eigsh(task.matrix, 4, sigma=-60, return_eigenvectors=False)
    check(task.matrix, result, np.sort(reference))
    assert result.method.endswith("arpack") and result.iterations < 12


@pytest.mark.parametrize("method", ["picard", "acx", "anderson", "ritz"])
@pytest.mark.filterwarnings("ignore::ipt_sparse.ConvergenceWarning")
def test_a_named_method_never_hands_over(method):
    result = eigsh_near(laplacian_2d(45), 1, method=method, maxiter=15, strict=False)
    assert result.method == method and not result.converged.any()


@pytest.mark.parametrize(
    ("form", "target", "reason"),
    [
        ("opaque", {"sigma": 2.5}, "stored matrix"),
        ("stored", {"indices": [7, 900]}, "given states"),
    ],
)
def test_with_no_hand_over_it_fails_soon_and_says_why(form, target, reason):
    op = as_form(laplacian_2d(60), form)
    with pytest.raises(NoConvergence, match=f"far from diagonal.*{reason}") as caught:
        eigsh_near(op, 2, **target)
    assert caught.value.result.matvecs < 800
    report = diagnose(op, 2, **target)
    assert report.verdict == "unsuitable" and reason in report.advice
