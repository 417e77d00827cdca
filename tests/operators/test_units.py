"""The unit, the zero of energy and the range of the entries cost no digits."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import FORMS, as_form, check, morgan_spectrum, spectrum

from bench_vs_primme.problems import morgan, scattered
from ipt_sparse import eigsh_near

N = 400
SPARSE = scattered(N)
DENSE = SPARSE.toarray()
LOWEST = spectrum(DENSE)[:3]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("dtype", "unit"),
    [(np.float64, 10.0**e) for e in (-250, -150, -20, 20, 150, 250)]
    + [(np.float32, 10.0**e) for e in (-25, -20, 20, 30)],
)
def test_any_unit_gives_the_same_digits(dtype, unit, form):
    plain = eigsh_near(as_form(SPARSE.astype(dtype), form), 3)
    result = eigsh_near(as_form((SPARSE * unit).astype(dtype), form), 3)
    digits = 1e-9 if dtype is np.float64 else 1e-4
    assert_allclose(result.eigenvalues.astype(float) / unit, LOWEST, rtol=digits)
    assert_allclose(result.eigenvectors, plain.eigenvectors, atol=10 * digits)
    assert result.tol / unit == pytest.approx(plain.tol, rel=0.5)
    assert result.matvecs <= 1.5 * plain.matvecs


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1e-200, 1e-20, 1e20, 1e200])
def test_sigma_tol_and_diag_are_in_the_unit_of_the_matrix(unit, form):
    matrix = morgan(N) * unit
    arguments = {"sigma": 200.2 * unit, "tol": 1e-8 * unit, "diag": matrix.diagonal()}
    result = eigsh_near(as_form(matrix, form), 2, **arguments)
    values, vectors = result.eigenvalues / unit, result.eigenvectors
    assert_allclose(values, [200, 201], atol=1e-8)
    residuals = np.linalg.norm(morgan(N) @ vectors - vectors * values, axis=0)
    assert_allclose(result.residual_norms / unit, residuals, atol=1e-11)
    assert residuals.max() <= 1e-8


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("offset", [-1e6, -LOWEST[0], 1e6])
def test_any_zero_of_energy(offset, form):
    matrix = SPARSE + offset * sp.eye_array(N)
    check(matrix, eigsh_near(as_form(matrix, form), 3), LOWEST + offset, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_a_penalty_on_one_row_costs_no_digits(form):
    matrix = morgan(N).tolil()
    matrix[N - 1, N - 1] = 1e15
    result = eigsh_near(as_form(matrix.tocsr(), form), 3)
    check(matrix, result, morgan_spectrum(N, 3), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_graded_matrix_keeps_the_digits_of_its_small_eigenvalues(form):
    scales = sp.diags_array(1.03 ** np.arange(N))
    band = sp.diags_array([0.02, 1, 0.02], offsets=[-1, 0, 1], shape=(N, N))
    matrix = sp.csr_array(scales @ band @ scales)
    check(matrix, eigsh_near(as_form(matrix, form), 4), spectrum(matrix[:60, :60])[:4], atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_callers_floating_point_traps_do_not_fire(dtype, form):
    matrix = morgan(N).astype(dtype)
    with np.errstate(all="raise"):
        result = eigsh_near(as_form(matrix, form), 3)
    check(matrix, result, morgan_spectrum(N, 3))
