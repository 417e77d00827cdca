"""The default tolerance resolves the wanted levels, whatever the sizes of the entries."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import FORMS, as_form, check, spectrum, wanted

from bench_vs_primme.problems import morgan
from ipt_sparse import ConvergenceWarning, eigs_near, eigsh_near

pytestmark = pytest.mark.filterwarnings("error")
every_form = pytest.mark.parametrize("form", FORMS)
either_solver = pytest.mark.parametrize("solve", [eigsh_near, eigs_near])


def penalised(penalty, n=100):
    ties = sp.kron(sp.eye_array(n // 2), [[1.0, -1], [-1, 1]])
    return sp.csr_array(morgan(n, 0.3) + penalty * ties)


def constrained_spectrum(sign, n=100):
    """On the vectors that are even, or odd, in each pair of rows."""
    basis = sp.kron(sp.eye_array(n // 2), [[0.5**0.5], [sign * 0.5**0.5]])
    return spectrum(basis.T @ morgan(n, 0.3) @ basis)


def graph_laplacian(n=300):
    links = sp.random_array((n, n), density=1 / n, random_state=np.random.default_rng(0))
    links = sp.csr_array(links + links.T > 0).astype(float)
    return sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)


@every_form
@either_solver
@pytest.mark.parametrize("penalty", [1e8, 1e12])
@pytest.mark.parametrize("target", [{"k": 4, "sigma": 50.2}, {"k": 1}, {"k": 3}], ids=str)
def test_a_penalty_does_not_hide_the_levels(target, penalty, solve, form):
    result = solve(as_form(penalised(penalty), form), **target)
    assert_allclose(result.eigenvalues, wanted(constrained_spectrum(1), **target), atol=0.01)


@every_form
@pytest.mark.parametrize("k", [1, 4])
def test_the_levels_that_a_penalty_lifts_are_resolved_too(k, form):
    result = eigsh_near(as_form(penalised(1e12), form), k, which="LA")
    assert_allclose(result.eigenvalues - 2e12, constrained_spectrum(-1)[-k:], atol=0.01)


def test_a_penalty_on_a_large_matrix():
    result = eigsh_near(penalised(1e12, 8000), 4)
    assert_allclose(result.eigenvalues, constrained_spectrum(1)[:4], atol=0.01)


@every_form
@pytest.mark.parametrize("penalty", [1e15, 1e18])
@pytest.mark.parametrize("target", [{"k": 4, "sigma": 50.2}, {"k": 1}], ids=str)
def test_levels_that_rounding_hides_get_a_warning(target, penalty, form):
    with pytest.warns(ConvergenceWarning, match="does not resolve"):
        result = eigsh_near(as_form(penalised(penalty), form), **target)
    assert result.checked == "unchecked"


@every_form
@either_solver
@pytest.mark.parametrize("n", [40, 300])
def test_walls_cost_the_other_levels_no_digits(n, solve, form):
    shut, free = np.arange(n) % 7 == 3, morgan(n, 3.0)
    matrix = sp.csr_array(free + sp.diags_array(1e20 * shut))
    result = solve(as_form(matrix, form), 6, diag=matrix.diagonal())
    assert_allclose(result.eigenvalues, spectrum(free[~shut][:, ~shut])[:6], atol=1e-8)


@every_form
def test_a_step_beside_a_wall_is_tiny_and_yet_needed(form):
    shut, free = np.arange(200) % 3 > 0, morgan(200, 0.1)
    matrix = sp.csr_array(free + sp.diags_array(1e22 * shut))
    result = eigsh_near(as_form(matrix, form), 8, diag=matrix.diagonal())
    check(matrix, result, 1.0 + 3 * np.arange(8))


@every_form
@pytest.mark.parametrize("target", [{}, {"sigma": -1e-5}], ids=str)
def test_isolated_nodes_tie_with_the_other_components(target, form):
    matrix = graph_laplacian()
    result = eigsh_near(as_form(matrix, form), 6, **target)
    assert abs(result.eigenvalues).max() < 1e-13 and abs(matrix @ result.eigenvectors).max() < 1e-13
    assert_allclose(result.eigenvectors.T @ result.eigenvectors, np.eye(6), atol=1e-10)
    assert result.checked != "unchecked" and result.tol > np.finfo(float).eps


@every_form
@pytest.mark.parametrize("build", [lambda: penalised(1e12), graph_laplacian, lambda: morgan(500)])
def test_the_tolerance_changes_with_the_units_alone(build, form):
    matrix = build()
    small, large = (eigsh_near(as_form(u * matrix, form), 3).tol / u for u in (2.0**-40, 2.0**40))
    assert small == pytest.approx(large, rel=1e-6)


def test_slow_modes_of_a_stiff_matrix_in_single_precision():
    n = 1200
    rates = 0.05 * 1e5 ** np.linspace(0, 1, n)
    matrix = sp.diags_array([1.1 * rates[1:], rates[1:]], offsets=[-1, 1])
    matrix = sp.csr_array(matrix + sp.diags_array(np.linspace(3, -9, n) - matrix.sum(axis=1)))
    matrix = matrix.astype(np.float32)
    couplings = np.sqrt(matrix.diagonal(1).astype(float) * matrix.diagonal(-1))
    values = scipy.linalg.eigvalsh_tridiagonal(matrix.diagonal().astype(float), couplings)
    result = eigs_near(matrix, 4, sigma=2.7)
    assert_allclose(result.eigenvalues, wanted(values, 4, sigma=2.7), atol=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_grows_with_a_vector_that_an_ill_conditioned_metric_normalises(seed):
    a, m = (factor @ factor.T for factor in np.random.default_rng(seed).random((2, 30, 30)))
    result = eigsh_near(a, 6, M=m, which="LA")
    assert_allclose(result.eigenvalues, scipy.linalg.eigh(a, m)[0][-6:], rtol=1e-7)


@every_form
def test_entries_whose_squares_would_underflow_get_a_warning(form):
    matrix = morgan(300, 0.3).tolil()
    matrix[150, 150] = 1e35
    matrix = matrix.tocsr().astype(np.float32)
    with pytest.warns(ConvergenceWarning, match="does not resolve"):
        eigsh_near(as_form(matrix, form), 3, diag=matrix.diagonal())


def test_units_that_swamp_the_residuals_merge_no_eigenvalues():
    units = sp.diags_array(10 ** np.random.default_rng(2).uniform(-6, 6, 150))
    matrix = sp.csr_array(units @ morgan(150, 0.1) @ units.power(-1)).astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = eigs_near(matrix, 4, which="LR", strict=False)
    assert_allclose(result.eigenvalues, spectrum(morgan(150, 0.1))[-4:], atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_ties_that_the_wanted_vectors_barely_reach(seed):
    rng, n = np.random.default_rng(seed), 200
    rows, unit = rng.permutation(n)[:6], sp.eye_array(n, format="csr")
    ties, free = unit[rows[:3]] - unit[rows[3:]], morgan(n, 2.0)
    basis = scipy.linalg.null_space(ties.toarray())
    sigma = rows[0] + 4.3
    result = eigsh_near(sp.csr_array(free + 1e12 * ties.T @ ties), 8, sigma=sigma)
    expected = wanted(spectrum(basis.T @ free @ basis), 8, sigma=sigma)
    assert_allclose(result.eigenvalues, expected, atol=1e-3)


@every_form
def test_both_ends_stay_apart_where_the_tolerance_is_coarse(form):
    matrix = sp.csr_array(morgan(400, 0.3) / 1500 + 1e11 * sp.eye_array(400))
    result = eigsh_near(as_form(matrix, form), 8, which="BE", diag=matrix.diagonal())
    values = spectrum(morgan(400, 0.3)) / 1500
    assert_allclose(result.eigenvalues - 1e11, [*values[:4], *values[-4:]], atol=2e-3)
    assert_allclose(result.eigenvectors.T @ result.eigenvectors, np.eye(8), atol=1e-8)


@pytest.mark.parametrize("verify", [None, False])
def test_lapack_skips_no_level_beside_a_graded_block(verify):
    levels = np.random.default_rng(0).permutation(40) * 1e-6
    graded = np.diag(np.logspace(3, 12, 40)) + np.eye(40, k=1) + np.eye(40, k=-1)
    result = eigsh_near(scipy.linalg.block_diag(np.diag(levels), graded), 3, verify=verify)
    assert_allclose(result.eigenvalues, [0, 1e-6, 2e-6], atol=1e-12)


def ground_states_in_a_graded_block(n, decades, form):
    """Exact uncoupled levels lie just above each, and LAPACK rounds it past them."""
    diagonal = np.r_[-1.0, np.logspace(4, decades, n // 2 - 1)]
    ground = -1 - (0.01 / (diagonal[1:] + 1)).sum()  # the third order is about 1e-11
    uncoupled = np.diag(ground + 1e-4 * np.arange(1, n // 2 + 1))
    matrix = scipy.linalg.block_diag(uncoupled, np.diag(diagonal) + 0.1 * (1 - np.eye(n // 2)))
    for seed in range(4):
        order = np.random.default_rng(seed).permutation(n)
        yield as_form(sp.csr_array(matrix[np.ix_(order, order)]), form), ground


@every_form
@pytest.mark.parametrize("n", [20, 100])
@pytest.mark.parametrize(("solve", "decades"), [(eigsh_near, 12), (eigs_near, 9)])
def test_a_ground_state_in_a_graded_block(solve, decades, n, form):
    for op, ground in ground_states_in_a_graded_block(n, decades, form):
        assert_allclose(solve(op, 1).eigenvalues, ground, rtol=0, atol=1e-8)


@every_form
@either_solver
@pytest.mark.parametrize(("n", "decades"), [(20, 15), (20, 18), (100, 15), (100, 18)])
def test_no_check_vouches_for_a_level_that_its_rounding_hides(solve, n, decades, form):
    for op, ground in ground_states_in_a_graded_block(n, decades, form):
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            result = solve(op, 1, strict=False)
        is_right = abs(result.eigenvalues[0] - ground) < 1e-8
        assert is_right or (told and result.checked == "unchecked")
