"""With default options, the answer is the wanted one or the user is told."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import FORMS, as_form, check, check_general, hidden_block, shuffled, spectrum, wanted

from bench_vs_primme.problems import ising, morgan, opaque
from bench_vs_primme.problems.many_body import hard_core_ring
from ipt_sparse import ConvergenceWarning, NoConvergence, eigs_near, eigsh_near
from ipt_sparse._check.proof import prove
from ipt_sparse._operators.adapt import as_operator
from ipt_sparse._problem.order import Order
from ipt_sparse._solver import verify

pytestmark = pytest.mark.filterwarnings("error")
every_form = pytest.mark.parametrize("form", FORMS)


def birth_and_death(n, birth=0.5):
    """Deaths at the rate m. Away from the cut-off the eigenvalues are 0, -1, -2, ..."""
    rates = sp.diags_array([np.arange(1.0, n), np.full(n - 1, birth)], offsets=[1, -1])
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=0)))


@pytest.mark.parametrize("with_diag", [False, True])
@pytest.mark.parametrize(
    ("ring", "energy"), [((11, 0.15, -0.03), -0.85299768), ((8, 0.02, 0.02), -0.02953545)], ids=str
)
def test_a_ground_state_in_another_sector(ring, energy, with_diag):
    matrix = hard_core_ring(*ring)
    result = eigsh_near(opaque(matrix), 1, diag=matrix.diagonal() if with_diag else None)
    check(matrix, result, [energy], atol=1e-8)
    assert result.checked == "searched" and result.complete is None


@pytest.mark.parametrize("seed", range(12))
def test_rings_of_any_filling(seed):
    rng = np.random.default_rng(seed)
    matrix = hard_core_ring(
        int(rng.integers(7, 10)), rng.uniform(0.01, 0.3), rng.uniform(-0.2, 0.2)
    )
    k, which = int(rng.integers(1, 6)), rng.choice(["SA", "LA"])
    result = eigsh_near(
        opaque(matrix), k, which=which, diag=matrix.diagonal() if seed % 2 else None
    )
    check(matrix, result, wanted(spectrum(matrix), k, which))


@pytest.mark.parametrize("n", [65, 3000])
def test_a_coupling_between_rows_that_share_a_probe(n):
    matrix = sp.eye_array(n, format="lil")
    matrix[20, 57] = matrix[57, 20] = 1 - 1e-12
    check(matrix.tocsr(), eigsh_near(opaque(matrix.tocsr()), 1), [1e-12], atol=1e-10)


@every_form
@pytest.mark.parametrize(("dtype", "shift"), [(float, 4e14), (float, -4e14), (np.float32, 1e5)])
def test_a_shift_changes_no_state(dtype, shift, form):
    levels, couplings = 10.0 * np.random.default_rng(0).permutation(2000), np.full(1999, 1000.0)
    matrix = sp.diags_array(
        [couplings, levels + shift, couplings], offsets=[-1, 0, 1], format="csr"
    )
    result = eigsh_near(as_form(matrix.astype(dtype), form), 4)
    values, vectors = scipy.linalg.eigh_tridiagonal(levels, couplings, False, "i", (0, 3))
    rounding = 4 * np.finfo(dtype).eps * abs(shift)
    assert_allclose(result.eigenvalues.astype(float) - shift, values, atol=rounding + 1e-7)
    assert (abs((vectors * result.eigenvectors).sum(axis=0)) > 0.999).all()


@every_form
@pytest.mark.parametrize("n", [30, 120])
def test_an_interior_eigenvalue_of_a_rate_matrix(n, form):
    matrix = birth_and_death(n)
    check_general(matrix, eigs_near(as_form(matrix, form), 1, sigma=-15.2), [-15], atol=1e-5)


def test_a_large_rate_matrix_is_right_or_is_called_non_normal():
    matrix = birth_and_death(1500)
    assert eigs_near(matrix, 1, sigma=-45.2).eigenvalues[0] == pytest.approx(-45, abs=1e-7)
    with pytest.warns(ConvergenceWarning, match="non-normal"):
        eigs_near(opaque(matrix), 1, sigma=-45.2, strict=False, maxiter=100)


@every_form
def test_eigs_near_searches_too(form):
    result = eigs_near(as_form(hidden_block(), form), 1)
    assert result.eigenvalues[0] == pytest.approx(-5)
    assert result.checked == ("proved" if form == "stored" else "searched")


@every_form
def test_couplings_rounded_to_nine_digits(form):
    rng, n = np.random.default_rng(0), 1500
    noise = sp.random_array((n, n), density=0.01, random_state=rng) + sp.eye_array(n, k=1) / 3
    exact = sp.csr_array(noise + noise.T)
    rounded = exact.copy()
    rounded.data *= 1 + 5e-10 * rng.uniform(-1, 1, exact.nnz)
    levels = sp.diags_array(np.arange(n, dtype=float))
    matrix = sp.csr_array(rounded + levels)
    check(matrix, eigsh_near(as_form(matrix, form), 4), spectrum(exact + levels)[:4], atol=1e-8)
    with pytest.raises(NoConvergence, match="not Hermitian to that accuracy"):
        eigsh_near(as_form(matrix, form), 4, tol=1e-12)


@pytest.mark.parametrize(
    ("form", "verify", "checked", "words"),
    [
        ("stored", None, "proved", "proved complete"),
        ("stored", False, "proved", "proved complete"),
        ("opaque", None, "searched", "searched for missed"),
        ("opaque", True, "searched", "searched for missed"),
        ("opaque", False, "unchecked", "unchecked for missed"),
    ],
)
def test_the_result_says_how_it_was_checked(form, verify, checked, words):
    result = eigsh_near(as_form(morgan(2000), form), 3, verify=verify)
    assert result.checked == checked and words in str(result)
    assert result.complete is (True if checked == "proved" else None)
    assert pickle.loads(pickle.dumps(result)).checked == checked


def test_a_stricter_search_costs_more_products():
    matrix = hard_core_ring(10, 0.05, 0.3)
    counts = [eigsh_near(opaque(matrix), 1, verify=v).matvecs for v in (False, None, True)]
    assert counts[0] < counts[1] < counts[2]


def test_a_search_that_cannot_finish_warns_unless_it_was_asked_for(monkeypatch):
    monkeypatch.setattr(verify, "LEAST_STEPS", 1)
    monkeypatch.setattr(verify, "_STEPS_PER_PRODUCT", 0)
    matrix = ising(12)
    with pytest.warns(ConvergenceWarning, match="unchecked"):
        result = eigsh_near(opaque(matrix), 3)
    check(matrix, result, eigsh_near(matrix, 3).eigenvalues)
    assert result.checked == "unchecked"
    with pytest.raises(NoConvergence, match="did not finish"):
        eigsh_near(opaque(matrix), 3, verify=True)


def chain(diagonal, hopping):
    couplings = np.broadcast_to(hopping, len(diagonal) - 1)
    return sp.diags_array([diagonal, couplings, couplings], offsets=[0, 1, -1], format="csr")


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
def test_one_huge_diagonal_entry_does_not_move_sigma(solve):
    matrix = chain(np.hstack([1e6, np.full(1499, 2.0)]), -1.0)
    result = solve(matrix, 6, sigma=1.0)
    assert "arpack" in result.method
    assert_allclose(result.eigenvalues, wanted(spectrum(matrix), 6, sigma=1.0), atol=1e-8)


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
def test_a_tiny_diagonal_does_not_make_sigma_look_far_away(solve):
    m = np.arange(-150.0, 151)
    spin = chain(np.cos(np.pi / 2) * m, np.sqrt(150 * 151 - m[1:] * m[:-1]) / 2)
    assert_allclose(solve(opaque(spin), 3, sigma=10.2).eigenvalues, [9, 10, 11], atol=1e-7)


@every_form
@pytest.mark.parametrize("wall", [1.0, 1e8])
def test_the_general_search_finds_a_band_level_next_to_sigma(form, wall):
    ladder, band = chain(0.3 * np.arange(200), 0.065), chain(np.full(60, 20.0), 10.31)
    matrix = sp.csr_array(sp.block_diag([ladder, band, wall * sp.eye_array(5)]))
    result = eigs_near(as_form(matrix, form), 3, sigma=35.72, diag=matrix.diagonal())
    check_general(matrix, result, wanted(spectrum(matrix), 3, sigma=35.72))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("target", [{}, {"sigma": 0.0}])
def test_the_general_search_finds_a_one_way_ring(target, seed):
    ring = 2 * np.eye(40) + 2 * np.roll(np.eye(40), 1, 1)
    matrix = shuffled(sp.block_diag([sp.diags_array(0.5 + 0.1 * np.arange(240)), ring]), seed)[0]
    result = eigs_near(opaque(matrix), 3, diag=matrix.diagonal(), **target)
    check_general(matrix, result, 2 - 2 * np.exp(2j * np.pi * np.arange(-1, 2) / 40))


def test_levels_that_are_each_close_to_the_next_are_no_tie():
    matrix = sp.diags_array(np.arange(100.0), format="csr")
    op = as_operator(matrix, True, None, 1)

    assert prove(op, Order(), np.arange(10.0), 10, 0.4, 1000)
    assert not prove(op, Order(), np.arange(0.0, 20, 2), 10, 1.1, 1000)


@pytest.mark.parametrize("unit", [1.0, 6.6e-25])
def test_the_hand_over_does_not_depend_on_units(unit):
    matrix = chain(np.full(2500, 2.0) + 3e-5 * (np.arange(2500) / 50 - 25) ** 2, -1.0)
    result = eigsh_near(opaque(unit * matrix), 3)
    expected = scipy.linalg.eigvalsh_tridiagonal(matrix.diagonal(), -np.ones(2499))[:3]
    assert_allclose(result.eigenvalues / unit, expected, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_vacuum_has_no_scale_but_hides_nothing(unit):
    matrix = unit * hard_core_ring(8, 0.02, 0.02)
    result = eigsh_near(opaque(matrix), 1, diag=matrix.diagonal())
    assert_allclose(result.eigenvalues / unit, -0.02953545, atol=1e-8)
