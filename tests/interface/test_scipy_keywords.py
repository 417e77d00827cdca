"""Calls that were typed for SciPy select the same eigenvalues here."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu
from support import (
    FORMS,
    as_form,
    check,
    check_general,
    disguised,
    hidden_block,
    spectrum,
    with_spectrum,
)

from bench_vs_primme.problems import laplacian_2d, morgan, opaque
from ipt_sparse import ConvergenceWarning, eigs_near, eigsh_near

pytestmark = pytest.mark.filterwarnings("error")
every_form = pytest.mark.parametrize("form", FORMS)


def selected(values, k, which):
    values = np.sort(values)
    if which == "BE":
        return np.hstack([values[: k // 2], values[len(values) - (k + 1) // 2 :]])
    return np.sort(values[np.argsort(abs(values) * {"LM": -1, "SM": 1}[which])[:k]])


@every_form
@pytest.mark.parametrize("which", ["LM", "SM", "BE"])
@pytest.mark.parametrize(("k", "centre"), [(1, 500.3), (7, 501.7), (6, 20.2), (120, 490.4)])
def test_hermitian_choices(which, k, centre, form):
    values = np.arange(1000) - centre
    matrix = with_spectrum(values, complex_entries=k == 6)
    result = eigsh_near(as_form(matrix, form), k, which=which)
    check(matrix, result, selected(values, k, which))
    assert result.checked == "proved" or (result.checked, form) == ("searched", "opaque")
    assert "arpack" not in result.method


@pytest.mark.parametrize("which", ["LM", "SM", "BE", "LA", "SA"])
def test_the_same_call_as_for_eigsh(which):
    matrix = morgan(200) - 99.7 * sp.eye_array(200)
    arguments = {
        "which": which,
        "tol": 0,
        "ncv": 40,
        "return_eigenvectors": False,
        "v0": np.ones(200),
    }
    values = eigsh_near(matrix, 5, rng=0, **arguments)
    assert isinstance(values, np.ndarray)
    assert_allclose(values, np.sort(eigsh(matrix, 5, **arguments)), atol=1e-10)


@pytest.mark.parametrize(("solve", "theirs"), [(eigsh_near, eigsh), (eigs_near, eigs)])
def test_sigma_with_lm_by_position(solve, theirs):
    arguments = morgan(300).tocsc(), 3, None, 77.2, "LM"
    assert_allclose(solve(*arguments)[0], np.sort(theirs(*arguments)[0]))


@every_form
def test_the_largest_magnitude_may_hide_at_the_other_end(form):
    matrix = sp.block_diag([morgan(500), 100 * np.eye(12) - 60 * (1 - np.eye(12))], format="csr")
    result = eigsh_near(as_form(matrix, form), 2, which="LM")
    check(matrix, result, selected(spectrum(matrix), 2, "LM"))
    assert_allclose(result.eigenvalues[0], -560)
    check_general(matrix, eigs_near(as_form(matrix, form), 2, which="LM"), result.eigenvalues)


@pytest.mark.parametrize("which", ["LM", "SM", "BE"])
def test_far_from_diagonal(which):
    matrix = laplacian_2d(30) - 3.9 * sp.eye_array(900)
    check(matrix, eigsh_near(matrix, 5, which=which), selected(spectrum(matrix), 5, which))


@pytest.mark.parametrize("k", [6, 9, 100])
def test_ends_that_meet_in_one_level(k):
    values = np.hstack([0, np.ones(97), 2, 3])
    matrix = with_spectrum(values)
    check(matrix, eigsh_near(matrix, k, which="BE"), selected(values, k, "BE"))


def general_matrix(kind, n=400):
    rng = np.random.default_rng(1)
    levels = (rng.standard_normal(n) + 1j * rng.standard_normal(n)) * 30
    if kind == "complex":
        matrix = sp.diags_array(levels)
    else:
        matrix = sp.block_diag(
            [[[z.real, z.imag], [-z.imag, z.real]] for z in levels[::2] / 20 + levels[::2].real]
        )
    return disguised(matrix + 0.05 * sp.random(n, n, 0.01, random_state=0))


@every_form
@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("which", ["LM", "SM", "LR", "SR", "LI", "SI"])
def test_general_choices(which, kind, form):
    matrix = general_matrix(kind)
    values = np.linalg.eigvals(matrix.toarray())
    heights = abs(values.imag) if kind == "real" else values.imag
    keys = {"M": abs(values), "R": values.real, "I": heights}[which[1]]
    ranking = np.argsort(keys if which[0] == "S" else -keys)
    found = eigs_near(as_form(matrix, form), 4, which=which).eigenvalues
    places = abs(found[:, None] - values).argmin(axis=1)
    assert_allclose(found, values[places], atol=1e-7)
    assert len(set(places)) == 4
    assert_allclose(np.sort(keys[places]), np.sort(keys[ranking[:4]]), atol=1e-7)


def test_li_means_what_it_means_to_scipy():
    matrix = general_matrix("real")
    expected = eigs(matrix, 4, which="LI", ncv=150, v0=np.ones(400))[0]
    check_general(matrix, eigs_near(matrix, 4, which="LI"), expected)


@every_form
@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
def test_a_tolerance_of_zero_asks_for_all_digits(solve, form):
    matrix = hidden_block(1000)
    result = solve(as_form(matrix, form), 3, tol=0)
    assert result.converged.all() and result.tol < solve(as_form(matrix, form), 3).tol / 10


def test_keywords_of_the_other_solver_or_of_none():
    with pytest.raises(ValueError, match="for eigs_near"):
        eigsh_near(morgan(50), which="LI")
    with pytest.raises(ValueError, match="one of"):
        eigs_near(morgan(50), which="BE")
    with pytest.raises(TypeError, match="did you mean 'sigma'"):
        eigsh_near(morgan(50), sigam=3)


def test_each_end_of_a_wide_spectrum_is_resolved():
    levels = np.hstack([np.arange(300.0), 1e13 * np.arange(1, 101)])
    beside = np.hstack([np.full(299, 0.4), 0, np.full(99, 1e12)])
    matrix = sp.diags_array([levels, beside, beside], offsets=[0, 1, -1], format="csr")
    result = eigsh_near(matrix, 4, which="BE")
    assert_allclose(result.eigenvalues[:2], spectrum(matrix[:300, :300])[:2], atol=1e-9)


@every_form
@pytest.mark.parametrize("unit", [1.0, 1e7, 1e10])
def test_damped_oscillators_in_si_units(unit, form):
    rng = np.random.default_rng(0)
    stiffness = morgan(80) / 3
    blocks = [[None, sp.eye_array(80)], [-stiffness, -sp.diags_array(rng.uniform(0.01, 0.5, 80))]]
    values = np.linalg.eigvals(sp.block_array(blocks).toarray())
    blocks[1] = [unit**2 * blocks[1][0], unit * blocks[1][1]]
    found = eigs_near(as_form(sp.block_array(blocks, format="csr"), form), 4, which="LR")[0]
    assert_allclose(np.sort(found.real) / unit, np.sort(values.real)[-4:], atol=1e-6)


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
@pytest.mark.parametrize("unit", [1.0, 1e-40])
def test_a_given_inverse_lets_arpack_take_over_from_an_opaque_operator(solve, unit):
    grid, step = np.linspace(-10, 10, 3000, retstep=True)
    levels, hops = 1 / step**2 + grid**2 / 2, np.full(2999, -0.5 / step**2)
    matrix = unit * sp.diags_array([hops, levels, hops], offsets=[-1, 0, 1], format="csc")
    factors = splu(matrix - 4.2 * unit * sp.eye_array(3000, format="csc"))
    inverse = LinearOperator(matrix.shape, factors.solve, dtype=float)
    result = solve(opaque(matrix), 3, sigma=4.2 * unit, OPinv=inverse)
    expected = eigvalsh_tridiagonal(levels, hops, select="i", select_range=(3, 5))
    assert_allclose(result.eigenvalues / unit, expected, atol=1e-7)
    assert result.method == "arpack" and result.checked == "searched"
    with pytest.raises(ValueError, match="OPinv is not"):
        solve(opaque(matrix), 3, sigma=3.9 * unit, OPinv=inverse)


def test_a_relative_tolerance_in_small_units_is_noticed():
    matrix = 1e-9 * morgan(1000)
    with pytest.warns(ConvergenceWarning, match="absolute"):
        eigsh_near(opaque(matrix), 2, tol=1e-6)
    expected = np.linalg.eigvalsh(matrix[:60, :60].toarray())[:2]
    assert_allclose(eigsh_near(opaque(matrix), 2, tol=1e-15).eigenvalues, expected, rtol=1e-9)
