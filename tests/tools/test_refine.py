"""`refine` against LAPACK in double precision."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import AmbiguousLabelWarning, ConvergenceWarning, NoConvergence, refine


def gaussian(n, kind=float, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((n, n))
    return matrix + 1j * rng.standard_normal((n, n)) if kind is complex else matrix


def with_spectrum(values, kind=float):
    basis = np.linalg.qr(gaussian(len(values), kind))[0]
    matrix = (basis * values) @ basis.conj().T
    return (matrix + matrix.conj().T) / 2


def single(matrix):
    return matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)


def assert_accurate(matrix, result, tol, hermitian=True):
    values, vectors = result
    residuals = np.linalg.norm(matrix @ vectors - vectors * values, axis=0)
    assert result.converged.all() and residuals.max() <= tol
    np.testing.assert_allclose(result.residual_norms, residuals, atol=0.05 * tol)
    gram = vectors.conj().T @ vectors
    np.testing.assert_allclose(np.diag(gram), 1, atol=1e-12)
    if hermitian:
        np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-9)


@pytest.mark.parametrize(("n", "kind"), [(1, float), (5, float), (150, complex), (600, float)])
def test_single_precision_hermitian_vectors_reach_double_precision(n, kind):
    matrix = gaussian(n, kind)
    matrix += matrix.conj().T
    order = np.random.default_rng(1).permutation(n)
    start = scipy.linalg.eigh(single(matrix))[1][:, order]
    kept = matrix.copy(), start.copy()
    result = refine(matrix, start, tol=1e-11)
    assert_accurate(matrix, result, 1e-11)
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(matrix)[order], atol=1e-11)
    np.testing.assert_allclose(result.eigenvectors, start, atol=1e-2)
    assert result.weights.min() > 0.999 and result.indices.tolist() == list(range(n))
    assert result.complete and result.matvecs == 2 * n
    assert np.array_equal(matrix, kept[0]) and np.array_equal(start, kept[1])


@pytest.mark.parametrize("kind", [float, complex])
def test_general_matrix(kind):
    matrix = gaussian(150, kind)
    rough, start = scipy.linalg.eig(single(matrix))
    result = refine(matrix, start, tol=1e-11)
    assert_accurate(matrix, result, 1e-11, hermitian=False)
    exact = np.linalg.eigvals(matrix)
    expected = exact[abs(rough[:, None] - exact).argmin(axis=1)]
    np.testing.assert_allclose(result.eigenvalues, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("n", "split"), [(120, 0), (120, 1e-12), (120, 1e-9), (120, 1e-7), (120, 1e-5), (560, 1e-9)]
)
def test_clusters_that_single_precision_cannot_resolve(n, split):
    spectrum = np.arange(n) // 8 / 10 + split * (np.arange(n) % 8)
    matrix = with_spectrum(spectrum)
    result = refine(matrix, scipy.linalg.eigh(single(matrix))[1], tol=1e-11)
    assert_accurate(matrix, result, 1e-11)
    np.testing.assert_allclose(np.sort(result.eigenvalues), spectrum, atol=1e-11)


def test_repeated_eigenvalues_of_a_general_matrix_keep_independent_vectors():
    basis = np.eye(120) + 0.05 * gaussian(120)
    spectrum = np.arange(120) // 3 + 1.0
    matrix = (basis * spectrum) @ np.linalg.inv(basis)
    result = refine(matrix, single(basis + 1e-4 * gaussian(120, seed=1)), tol=1e-10)
    assert_accurate(matrix, result, 1e-10, hermitian=False)
    np.testing.assert_allclose(result.eigenvalues, spectrum, atol=1e-9)
    assert np.linalg.cond(result.eigenvectors) < 2 * np.linalg.cond(basis)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, opaque])
@pytest.mark.parametrize("symmetric", [True, False])
def test_skew_and_scaled_vectors_of_a_neighbouring_matrix(form, symmetric):
    matrix, nearby = (scattered(150, 10, eps, symmetric=symmetric).toarray() for eps in (2, 2.02))
    start = np.linalg.eig(nearby)[1] @ (np.eye(150) + 1e-3 * gaussian(150))
    op = form(matrix)
    result = refine(op, start * np.logspace(-150, 150, 150))
    assert_accurate(matrix, result, 2e-8, hermitian=symmetric)
    assert np.iscomplexobj(result.eigenvalues) != symmetric
    assert result.weights.min() > 0.5
    assert result.matvecs == getattr(op, "columns", result.matvecs)


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_default_tolerance_follows_the_scale(scale):
    matrix = with_spectrum(np.linspace(-1, 1, 100))
    result = refine(scale * matrix, scipy.linalg.eigh(single(matrix))[1])
    assert_accurate(scale * matrix, result, 1e-10 * scale)


def test_result_has_the_precision_of_the_matrix():
    matrix = with_spectrum(np.arange(100.0))
    result = refine(single(matrix), np.linalg.eigh(matrix)[1] + 1e-3 * gaussian(100))
    assert result.eigenvectors.dtype == result.eigenvalues.dtype == np.float32
    np.testing.assert_allclose(result.eigenvalues, np.arange(100), atol=1e-3)


@pytest.mark.parametrize("form", [sp.csr_array, opaque])
@pytest.mark.parametrize("eps", [0.3, 5.0])
def test_a_few_columns_give_the_pairs_that_they_approximate(form, eps):
    matrix, chosen = morgan(400, eps), [250, 0, 399, 17]
    values, vectors = np.linalg.eigh(matrix.toarray())
    op = form(matrix)
    result = refine(op, single(vectors[:, chosen] + 1e-4 * gaussian(400)[:, :4]), tol=1e-9)
    assert_accurate(matrix, result, 1e-9)
    np.testing.assert_allclose(result.eigenvalues, values[chosen], atol=1e-9)
    np.testing.assert_allclose(result.eigenvectors, vectors[:, chosen], atol=1e-7)
    assert result.matvecs == getattr(op, "columns", result.matvecs)


@pytest.mark.parametrize("hermitian", [True, False])
def test_a_few_columns_of_a_small_matrix_that_is_far_from_diagonal(hermitian):
    matrix = gaussian(100) + hermitian * gaussian(100).T
    values, vectors = np.linalg.eig(matrix)
    result = refine(matrix, single(vectors[:, [40, 3, 77]]), tol=1e-10)
    np.testing.assert_allclose(result.eigenvalues, values[[40, 3, 77]], atol=1e-8)


def test_one_vector_that_is_no_approximation_is_pointed_out():
    with pytest.warns(AmbiguousLabelWarning, match="columns 0 of V"):
        result = refine(morgan(100, 0.1), 1.0 * (np.arange(100) < 3))
    assert result.eigenvectors.shape == (100, 1) and result.weights[0] < 0.5


def lopsided(n, up=3.0, down=-0.05):
    """Levels 10 and 11 have nearly parallel eigenvectors, which both peak on state 10."""
    matrix = sp.diags_array(np.arange(float(n))).tolil()
    matrix[10, 11], matrix[11, 10] = up, down
    return sp.csr_array(matrix)


def pair_of_the_block(matrix):
    values, small = np.linalg.eig(matrix[10:12][:, 10:12].toarray())
    return values, np.pad(small, ((10, matrix.shape[0] - 12), (0, 0)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [sp.csr_array, opaque])
@pytest.mark.parametrize("n", [50, 3000])
@pytest.mark.parametrize(
    ("up", "down", "noise"),
    [(3, -0.05, 0), (3, -0.05, 1e-3), (3e4, -5e-6, 0), (300, -5e-4, 1e-5), (0.5, -0.501, 1e-4)],
)
def test_nearly_parallel_eigenvectors_keep_their_pairs(form, n, up, down, noise):
    matrix = lopsided(n, up, down)
    values, vectors = pair_of_the_block(matrix)
    start = vectors + noise * np.random.default_rng(0).standard_normal((n, 2)) / np.sqrt(n)
    for columns in ([0], [1], [1, 0]):
        result = refine(form(matrix), start[:, columns])
        np.testing.assert_allclose(result.eigenvalues, values[columns], atol=1e-5)


@pytest.mark.parametrize("n", [50, 3000])
def test_a_vector_halfway_between_nearly_parallel_ones_is_pointed_out(n):
    matrix = lopsided(n, 0.5, -0.501)
    with pytest.warns(AmbiguousLabelWarning, match="columns 0 of V"):
        result = refine(matrix, pair_of_the_block(matrix)[1][:, 0].real)
    assert result.weights[0] > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [5, 60])
@pytest.mark.parametrize("powers", [np.arange(60) % 2, np.linspace(0, 1, 60)])
def test_scaled_unknowns(powers, count):
    matrix = scattered(60, 6, 0.5, symmetric=False).toarray()
    values, vectors = np.linalg.eig(matrix)
    units, chosen = 1e6 ** powers[:, None], np.random.default_rng(0).permutation(60)[:count]
    result = refine(units * matrix / units.T, units * single(vectors[:, chosen]))
    np.testing.assert_allclose(result.eigenvalues, values[chosen], atol=1e-5)


@pytest.mark.parametrize("symmetric", [True, False])
def test_one_vector_of_a_repeated_eigenvalue_comes_back_as_it_is(symmetric):
    block = scattered(40, 4, 0.1, symmetric=symmetric).toarray()
    start = np.kron([0.9, 0.4, -0.1], np.linalg.eig(block)[1][:, 7])
    assert refine(np.kron(np.eye(3), block), start).weights[0] > 1 - 1e-9


@pytest.mark.parametrize("penalty", [1e8, 1e12])
def test_a_penalty_leaves_all_levels_resolved(penalty):
    ladder = morgan(100, 0.3).toarray()
    matrix = ladder + penalty * np.kron(np.eye(50), [[1, -1], [-1, 1]])
    tied = np.kron(np.eye(50), [[1], [1]]) / np.sqrt(2)
    start = np.hstack([tied, np.kron(np.eye(50), [[1], [-1]])])
    values, vectors = refine(matrix, start)
    low = np.linalg.eigvalsh(tied.T @ ladder @ tied)
    np.testing.assert_allclose(values[:50], low, atol=1e-14 * penalty)
    residuals = np.linalg.norm(matrix @ vectors - vectors * values, axis=0)
    assert residuals[:50].max() < 1e-4 + 1e-13 * penalty


def test_walls_cost_the_other_levels_no_digits():
    ladder, free = morgan(90, 0.3).toarray(), np.arange(90) % 9 != 4
    values = refine(ladder + np.diag(1e14 * ~free), np.eye(90)).eigenvalues
    np.testing.assert_allclose(values[free], np.linalg.eigvalsh(ladder[free][:, free]), atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1, 1 + 1j])
def test_a_diagonal_matrix_with_zeros(unit):
    levels = unit * (np.arange(60) // 2)
    result = refine(np.diag(levels), np.eye(60) + 1e-5 * gaussian(60))
    np.testing.assert_allclose(result.eigenvalues, levels, atol=1e-12)
    assert result.weights.min() > 0.999


def test_failure_keeps_the_partial_result():
    matrix = with_spectrum(np.arange(80.0))
    start = scipy.linalg.eigh(single(matrix))[1]
    with pytest.raises(NoConvergence, match="below the rounding error") as caught:
        refine(matrix, start, tol=1e-17)
    assert caught.value.result.residual_norms.max() < 1e-11
    with pytest.warns(ConvergenceWarning):
        assert not refine(matrix, start, tol=1e-17, strict=False).converged.any()


def test_symmetry_can_be_declared():
    matrix = with_spectrum(np.arange(20.0))
    start = scipy.linalg.eigh(single(matrix))[1]
    noisy = opaque(matrix + 1e-11 * gaussian(20))
    assert np.iscomplexobj(refine(noisy, start).eigenvalues)
    assert np.isrealobj(refine(noisy, start, hermitian=True).eigenvalues)
    with pytest.raises(ValueError, match="not Hermitian"):
        refine(gaussian(20), start, hermitian=True)


def test_defective_matrix_is_reported():
    matrix = np.diag(np.arange(100.0))
    matrix[0, :2] = 1
    with pytest.raises(NoConvergence, match="defective") as caught:
        refine(matrix, np.eye(100))
    assert np.flatnonzero(~caught.value.result.converged).tolist() == [0, 1]


@pytest.mark.parametrize("matrix", [np.diag([1.0, 2, 3]), np.triu(np.ones((3, 3)))])
@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.eye(4), "shape"),
        (np.ones((3, 4)), "shape"),
        (np.ones((3, 3)), "dependent"),
        (np.ones((3, 2)), "dependent"),
        (np.diag([1, 0, 1]), "column 1 of V is zero"),
        (np.diag([1, np.nan, 1]), "NaN"),
    ],
)
def test_unusable_vectors(matrix, start, message):
    with pytest.raises(ValueError, match=message):
        refine(matrix, start)
