"""`eigs_near`: matrices with no symmetry."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import (
    DTYPES,
    FORMS,
    as_form,
    beside_morgan,
    check_general,
    check_pairs,
    disguised,
    ladder,
    wanted,
)

from bench_vs_primme.problems import dense, morgan, scattered
from ipt_sparse import ConvergenceWarning, NoConvergence, eigs_near, eigsh_near

every_form = pytest.mark.parametrize("form", FORMS)
REAL = scattered(300, eps=0.2, symmetric=False)
COMPLEX = sp.csr_array(REAL * (1 + 0.3j) + sp.diags_array(3j * np.cos(np.arange(300))))
MATRICES = {"real": REAL, "complex": COMPLEX}


@pytest.fixture(scope="module", params=MATRICES)
def solved(request):
    matrix = MATRICES[request.param]
    return matrix, *np.linalg.eig(matrix.toarray())


def rotations(centres, n=2000, speed=0.7):
    """A real matrix with the eigenvalues `centres` +- i `speed`, and real ones above them."""
    blocks = [[[centre, speed], [-speed, centre]] for centre in centres]
    rest = sp.diags_array(ladder(n) + max(centres))
    return disguised(sp.block_diag([*blocks, rest]))


@every_form
@pytest.mark.parametrize(
    "target", [{}, {"which": "LA"}, {"sigma": 150.3}, {"sigma": 100.2 + 30j}], ids=str
)
def test_targets_agree_with_lapack(solved, target, form):
    matrix, values, _ = solved
    result = eigs_near(as_form(matrix, form), 5, **target)
    check_general(matrix, result, wanted(values, 5, **target))
    assert (np.diff(result.eigenvalues.real) >= 0).all()


@every_form
def test_labels(solved, form):
    matrix, values, vectors = solved
    rows = [250, 3, 77]
    result = eigs_near(as_form(matrix, form), indices=rows)
    check_pairs(matrix, result, hermitian=False)
    assert_allclose(result.eigenvalues, values[abs(vectors[rows]).argmax(axis=1)], atol=1e-6)


@pytest.mark.parametrize("model_space", [0, None])
@pytest.mark.parametrize("method", ["picard", "acx", "anderson", "ritz"])
def test_each_method_runs_alone(solved, method, model_space):
    matrix, values, _ = solved
    result = eigs_near(as_form(matrix, "opaque"), 3, method=method, model_space=model_space)
    check_general(matrix, result, wanted(values, 3))
    assert result.method == method


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_result_is_complex_in_the_precision_of_the_input(dtype):
    result = eigs_near(REAL.astype(dtype), 3)
    check_general(REAL, result, wanted(np.linalg.eigvals(REAL.toarray()), 3), atol=1e-4)
    assert result.eigenvalues.dtype == result.eigenvectors.dtype == np.result_type(dtype, 1j)


@every_form
def test_conjugate_pairs_of_a_real_matrix(form):
    matrix = rotations([1, 2, 3])
    result = eigs_near(as_form(matrix, form), 7)
    expected = [centre + sign * 0.7j for centre in (1, 2, 3) for sign in (-1, 1)] + [4]
    check_pairs(matrix, result, hermitian=False)
    assert_allclose(result.eigenvalues, expected, atol=1e-8)


@every_form
@pytest.mark.parametrize("k", [1, 3])
def test_k_may_split_a_conjugate_pair(k, form):
    matrix = rotations([1, 2, 3])
    result = eigs_near(as_form(matrix, form), k)
    check_pairs(matrix, result, hermitian=False)
    assert_allclose(result.eigenvalues.real, [1, 1, 2][:k])
    assert_allclose(abs(result.eigenvalues.imag), 0.7)


@every_form
def test_complex_sigma_picks_one_half_of_the_plane(form):
    matrix = rotations([1, 2, 3, 4], speed=3.0)
    check_general(matrix, eigs_near(as_form(matrix, form), 2, sigma=2.4 - 3j), [2 - 3j, 3 - 3j])


@every_form
def test_repeated_conjugate_pairs(form):
    matrix = rotations([1, 1, 2])
    check_general(matrix, eigs_near(as_form(matrix, form), 4), [1 + 0.7j, 1 - 0.7j] * 2)


@every_form
@pytest.mark.parametrize("splitting", [0, 1e-10, 1e-5])
@pytest.mark.parametrize("k", [2, 5])
def test_clusters_with_independent_vectors(k, splitting, form):
    values = ladder(2000, 1 + splitting * np.arange(4))
    scales = sp.diags_array(np.random.default_rng(0).uniform(0.5, 2, 2000))
    matrix = scales @ disguised(sp.diags_array(values)) @ scales.power(-1)
    result = eigs_near(as_form(matrix, form), k)
    check_general(matrix, result, values[:k], atol=1e-8)
    assert np.linalg.cond(result.eigenvectors) < 1e3


@every_form
def test_triangular_matrix(form):
    matrix = sp.triu(morgan(2000), format="csr")
    check_general(matrix, eigs_near(as_form(matrix, form), 3, sigma=900), [899, 900, 901])


@every_form
def test_stationary_state_of_a_rate_matrix(form):
    rates = np.arange(1.0, 2000)
    matrix = sp.diags_array([rates, np.full(1999, 0.2)], offsets=[1, -1])
    matrix = sp.csr_array(matrix - sp.diags_array(matrix.sum(axis=0)))
    # The search passes its residual down the long chain, one state a step.
    warning = pytest.warns(ConvergenceWarning, match="unchecked")
    with warning if form == "opaque" else nullcontext():
        result = eigs_near(as_form(matrix, form), 3, which="LA")
    check_general(matrix, result, [-2, -1, 0])


@every_form
@pytest.mark.parametrize("embedded", [False, True])
@pytest.mark.parametrize(("size", "corner"), [(2, 0), (3, 0), (2, 1e-22)])
def test_defective_clusters_are_reported(size, corner, embedded, form):
    matrix = np.eye(size) + np.eye(size, k=1) + corner * np.eye(size, k=1 - size)
    matrix = disguised(beside_morgan(matrix, 3100)) if embedded else matrix
    with pytest.raises(NoConvergence, match="defective") as caught:
        eigs_near(as_form(matrix, form), size)
    assert not caught.value.result.converged.all()
    assert_allclose(caught.value.result.eigenvalues, 1, atol=1e-2)


def test_a_defect_does_not_spoil_the_other_pairs():
    matrix = disguised(beside_morgan([[1.0, 1], [0, 1]], 2000))
    with pytest.warns(ConvergenceWarning, match="defective"):
        result = eigs_near(matrix, 4, strict=False)
    assert result.converged[2:].all()


def test_a_hermitian_matrix_gives_the_same_as_eigsh_near():
    matrix = scattered(3000)
    values, vectors = eigs_near(matrix, 4)
    reference = eigsh_near(matrix, 4)
    assert_allclose(values, reference.eigenvalues, atol=1e-8)
    assert_allclose(vectors, reference.eigenvectors, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-200, 1e-20, 1e20, 1e200])
def test_any_unit(unit):
    expected = wanted(np.linalg.eigvals(REAL.toarray()), 3)
    assert_allclose(eigs_near(REAL * unit, 3).eigenvalues / unit, expected, rtol=1e-8)


@every_form
def test_complex_eigenvectors_of_a_real_matrix_resume(form):
    matrix = rotations([1, 2])
    cold = eigs_near(as_form(matrix, form), 4)
    warm = eigs_near(as_form(matrix, form), 4, v0=cold.eigenvectors)
    check_general(matrix, warm, cold.eigenvalues)
    assert warm.iterations <= cold.iterations


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_full_spectrum(kind):
    matrix = dense(400)
    result = eigs_near(kind(matrix), 400, tol=1e-9)
    check_general(matrix, result, np.linalg.eigvals(matrix), atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_no_copy_is_lost_from_a_plateau_with_one_way_couplings(seed):
    rng, n = np.random.default_rng(seed), 350
    places = rng.integers(n, size=(2, n))
    couplings = sp.coo_array((0.1 * rng.normal(size=n), places), shape=(n, n))
    matrix = (np.diag(np.repeat(5.0 * np.arange(n // 5), 5)) + couplings).astype(np.float32)
    try:
        values = eigs_near(matrix, 6, sigma=184.8).eigenvalues
    except NoConvergence as error:
        assert "defective" in str(error)
        values = error.result.eigenvalues
    assert_allclose(values.real, [180] + [185] * 5, atol=0.3)


def test_a_false_lead_of_the_search_is_no_failure():
    rng, n = np.random.default_rng(88), 400
    levels = 1j * rng.uniform(0, n, n) + 3 * rng.normal(size=n)
    places = rng.integers(n, size=(2, 8 * n))
    matrix = np.diag(levels) + sp.coo_array((0.6 * rng.normal(size=8 * n), places), (n, n))
    lowest = np.sort(np.linalg.eigvals(matrix))[:2]
    assert_allclose(eigs_near(matrix, 2).eigenvalues, lowest, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_levels_that_move_past_many_others_are_not_missed(seed):
    rng, count, size = np.random.default_rng(seed), 500, 10
    blocks = 0.5 * rng.normal(size=(count, size, size)) * (rng.random((count, size, size)) < 0.3)
    levels = rng.uniform(0, 200, (count, 1)) + rng.uniform(0, 10, (count, size))
    blocks[:, range(size), range(size)] = levels
    nearest = np.sort(abs(np.linalg.eigvals(blocks).ravel() - 100))[:4]
    matrix = sp.csr_array(sp.bsr_array((blocks, np.arange(count), np.arange(count + 1))))
    matrix.eliminate_zeros()
    values = eigs_near(matrix, 4, sigma=100.0).eigenvalues
    assert_allclose(np.sort(abs(values - 100)), nearest, atol=1e-6)


@every_form
@pytest.mark.parametrize("seed", range(4))
def test_a_random_start_does_no_harm_inside_the_spectrum(seed, form):
    rng, n = np.random.default_rng(seed), 300
    diagonals = [np.arange(float(n)), *0.2 * rng.normal(size=(2, n - 1))]
    matrix = sp.csr_array(sp.diags_array(diagonals, offsets=[0, 1, -1]))
    values = np.linalg.eigvals(matrix.toarray())
    result = eigs_near(as_form(matrix, form), 6, sigma=150.3, v0=rng.normal(size=(n, 6)))
    assert_allclose(result.eigenvalues, np.sort(values[abs(values - 150.3).argsort()[:6]]))


@pytest.mark.filterwarnings("ignore::ipt_sparse.AmbiguousLabelWarning")
def test_labels_that_stall_fall_back_on_lapack():
    matrix = np.random.default_rng(0).standard_normal((150, 150))
    result = eigs_near(as_form(matrix, "opaque"), indices=[3, 70], maxiter=10**4)
    check_pairs(matrix, result, hermitian=False)
    assert "dense" in result.method
