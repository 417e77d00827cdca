"""Large stored matrices, whose eigenvectors reach few rows, and `sparse_output`."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import (
    FORMS,
    as_form,
    check,
    check_general,
    check_pairs,
    morgan_spectrum,
    true_residuals,
    wanted,
    with_spectrum,
)

from bench_vs_primme.problems import ising, morgan, opaque, scattered, transmons
from ipt_sparse import NoConvergence, eigs_near, eigsh_near

N = 40_000
VALUES = np.repeat(np.arange(1.0, N + 1), np.resize([1, 1, 3], N))[:N]


@pytest.fixture(scope="module")
def matrix():
    return with_spectrum(VALUES)


@pytest.mark.parametrize("sparse_output", [False, True])
@pytest.mark.parametrize("target", [{}, {"which": "LA"}, {"sigma": 9000.3}], ids=str)
def test_few_rows_give_the_true_pairs(matrix, target, sparse_output):
    result = eigsh_near(matrix, 20, sparse_output=sparse_output, **target)
    check(matrix, result, wanted(VALUES, 20, **target))
    assert type(result.eigenvectors) is (sp.csc_array if sparse_output else np.ndarray)


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize(
    "build", [lambda: scattered(20_000), lambda: transmons(9, 0.004)], ids=["scattered", "chain"]
)
def test_the_residual_counts_the_rows_that_were_left_out(build, tol):
    matrix = build()
    result = eigsh_near(matrix, 6, tol=tol, sparse_output=True)
    assert_allclose(result.residual_norms, true_residuals(matrix, result), rtol=1e-3, atol=1e-13)
    assert result.residual_norms.max() <= tol


@pytest.mark.parametrize("sigma", [None, 10_000.3])
def test_residuals_without_symmetry_follow_columns_not_rows(sigma):
    matrix = scattered(20_000, symmetric=False)
    result = eigs_near(matrix, 4, sigma=sigma, sparse_output=True)
    expected = wanted(np.arange(1, 20_001), 4, sigma=sigma)
    check_general(matrix, result, expected, atol=0.1)


def test_local_vectors_are_stored_sparsely():
    result = eigsh_near(morgan(N), 300, sparse_output=True)
    check(morgan(N), result, morgan_spectrum(400, 300))
    assert result.eigenvectors.nnz < 300 * N / 50


def test_vectors_that_fill_all_rows():
    matrix = ising(13)
    result = eigsh_near(matrix, 2, sparse_output=True)
    check(matrix, result, eigsh_near(opaque(matrix), 2).eigenvalues)


def test_a_row_that_is_coupled_to_all_others():
    links = sp.csr_array((np.full(N - 1, 0.01), ([0] * (N - 1), range(1, N))), shape=(N, N))
    matrix = sp.diags_array(np.arange(N) * 1.0) + links + links.T
    result = eigsh_near(matrix, 2)
    check_pairs(matrix, result)
    for value in result.eigenvalues:
        secular = (1e-4 / (value - np.arange(1, N))).sum()
        assert value == pytest.approx(secular, abs=1e-5)


@pytest.mark.parametrize("form", [*FORMS, "dense"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_sparse_output_for_any_input(dtype, form):
    matrix = morgan(200).astype(dtype)
    op = matrix.toarray() if form == "dense" else as_form(matrix, form)
    result = eigsh_near(op, 3, sparse_output=True)
    check(matrix, result, morgan_spectrum(200, 3))
    assert result.eigenvectors.format == "csc"
    assert result.eigenvectors.dtype == dtype


def test_a_sparse_partial_result_has_true_residuals_and_resumes():
    matrix = morgan(N)
    with pytest.raises(NoConvergence) as caught:
        eigsh_near(matrix, 4, sparse_output=True, model_space=4, maxiter=3)
    partial = caught.value.result
    assert_allclose(partial.residual_norms, true_residuals(matrix, partial), rtol=1e-3)
    resumed = eigsh_near(matrix, 4, sparse_output=True, v0=partial.eigenvectors)
    check(matrix, resumed, morgan_spectrum(100, 4))
