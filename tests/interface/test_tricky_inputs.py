"""Inputs that have tripped other eigensolvers: as they stand, and inside a large problem."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import (
    FORMS,
    as_form,
    beside_morgan,
    check,
    check_general,
    check_pairs,
    hidden_block,
    morgan_spectrum,
    shuffled,
    spectrum,
)

from bench_vs_primme.problems import morgan, opaque
from ipt_sparse import AmbiguousLabelWarning, eigs_near, eigsh_near

every_form = pytest.mark.parametrize("form", FORMS)
small_and_large = pytest.mark.parametrize("n", [20, 20_000])


@pytest.fixture(params=["alone", "embedded"])
def place(request):
    def placed(block, **arguments):
        if request.param == "alone":
            return block
        return beside_morgan(block, **arguments).astype(block.dtype)

    return placed


@every_form
@pytest.mark.parametrize("n", [3, 100, 20_000])
def test_identity(n, form):
    matrix = sp.eye_array(n, format="csr")
    first, second = (eigsh_near(as_form(matrix, form), 2) for _ in range(2))
    check(matrix, first, [1, 1])
    assert_array_equal(first.eigenvectors, second.eigenvectors)


@every_form
@pytest.mark.parametrize("n", [3, 100])
def test_identity_block(n, place, form):
    matrix = place(np.eye(n))
    check(matrix, eigsh_near(as_form(matrix, form), 2), [1, 1])


@every_form
@small_and_large
def test_zero_matrix(n, form):
    matrix = sp.csr_array((n, n))
    check(matrix, eigsh_near(as_form(matrix, form), 3), [0, 0, 0])


@every_form
def test_descending_diagonal(place, form):
    matrix = place(np.diag([2.0, 1.0]))
    check(matrix, eigsh_near(as_form(matrix, form), 2), [1, 2])


@every_form
def test_single_precision_with_a_tolerance_below_its_epsilon(place, form):
    matrix = place(np.diag(-np.arange(1, 61, dtype=np.float32)), start=100, sign=-1)
    check(matrix, eigsh_near(as_form(matrix, form), 4, which="LA", tol=1e-8), [-4, -3, -2, -1])


@every_form
def test_complex_hermitian_with_repeated_eigenvalues(place, form):
    values = [1, 1, 1, 2, 2, 3, 3, 3]
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8, 2)) @ [1, 1j])[0]
    matrix = place(basis * values @ basis.conj().T)
    check(matrix, eigsh_near(as_form(matrix, form), 8), values)


@every_form
def test_shuffled_diagonal_with_equal_pairs(place, form):
    values = np.repeat([1.0, 2, 3, 4], 2)
    matrix, rows = shuffled(place(np.diag(values)))
    result = eigsh_near(as_form(matrix, form), 6)
    check(matrix, result, values[:6])
    assert_allclose(np.linalg.norm(result.eigenvectors[rows[:6]], axis=0), 1)


@pytest.mark.parametrize("wrap", [opaque, aslinearoperator])
def test_singular_graph_laplacian(place, wrap):
    edges = np.zeros((5, 5))
    edges[[0, 0, 1, 2, 3], [1, 4, 3, 3, 4]] = 1
    edges += edges.T
    matrix = place(np.diag(edges.sum(axis=0)) - edges)
    check(matrix, eigsh_near(wrap(matrix), 1, sigma=0), [0], atol=1e-9)


@small_and_large
@pytest.mark.parametrize("dtype", [float, None, np.int8])
def test_matvec_for_one_dimension_only(n, dtype):
    diagonal = np.arange(1.0, n + 1)

    def matvec(x):
        return diagonal * x + np.convolve(x, [0.5, 0, 0.5], "same")

    op = LinearOperator((n, n), matvec, dtype=float)
    op.dtype = None if dtype is None else np.dtype(dtype)
    check(morgan(n), eigsh_near(op, 3), morgan_spectrum(n, 3))


@every_form
def test_columns_do_not_merge_under_strong_coupling(place, form):
    upper = np.triu(np.random.default_rng(0).normal(size=(60, 60)), 1)
    block = np.diag(np.arange(1.0, 61)) + 0.85 * (upper + upper.T)
    matrix = place(block, n=5000, start=100)
    check(matrix, eigsh_near(as_form(matrix, form), 60), spectrum(block))


@every_form
def test_imaginary_diagonal(place, form):
    matrix = place(1j * np.diag(np.arange(4.0)))
    result = eigs_near(as_form(matrix, form), 4)
    check_general(matrix, result, 1j * np.arange(4))


@every_form
@pytest.mark.parametrize("eps", [1e-3, 0.5])
def test_resonant_labels(eps, place, form):
    matrix = place(np.array([[0, eps], [eps, 0]]))
    with pytest.warns(AmbiguousLabelWarning):
        result = eigsh_near(as_form(matrix, form), indices=[0, 1])
    check_pairs(matrix, result)
    assert_allclose(np.sort(result.eigenvalues), [-eps, eps])
    assert_allclose(result.weights, 0.5)


@every_form
@small_and_large
def test_decoupled_block_that_hides_the_lowest_eigenvalue(n, form):
    matrix = hidden_block(n)
    result = eigsh_near(as_form(matrix, form), 3, verify=form == "opaque")
    check(matrix, result, [-5, *morgan_spectrum(n, 2)])


@every_form
def test_hubbard_chain(place, form):
    occupied = np.array([np.isin(range(4), sites) for sites in combinations(range(4), 2)]) * 1
    moved = np.cumsum(occupied[:, None] - occupied, axis=2)
    hopping = -0.1 * (abs(moved).sum(axis=2) == 1)
    block = np.kron(hopping, np.eye(6)) + np.kron(np.eye(6), hopping)
    block += np.diag(-0.5 * 4 + 0.1 * (occupied @ occupied.T).ravel())
    matrix = place(block, n=5000)
    result = eigsh_near(as_form(matrix, form), 36)
    check(matrix, result, spectrum(block))
    assert result.eigenvalues.sum() == pytest.approx(-68.4)
