"""`dressed_states` agrees with the built matrix, and works where that cannot be built."""

import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import random_terms

from bench_vs_primme.problems.operators import lowering, tensor_sum
from bench_vs_primme.problems.sums import acetonitrile_terms, transmon_array, zz_labels, zz_shifts
from bench_vs_primme.problems.vibrations import acetonitrile_levels
from ipt_sparse import AmbiguousLabelWarning, NoConvergence, ProductOperator, dressed_states
from ipt_sparse._dressed import residuals
from ipt_sparse._operators import product

pytestmark = pytest.mark.filterwarnings("error")
X, N, DOWN = np.array([[0.0, 1], [1, 0]]), np.diag([0.0, 1]), lowering(2)


@pytest.fixture
def as_if_large(monkeypatch):
    """Small operators get a growing basis too, and their residuals are summed in many classes."""
    monkeypatch.setattr(product, "_QUICK", 0)
    monkeypatch.setattr(residuals, "PIECE", 0)
    monkeypatch.setattr(residuals, "_RUN", 2)


def check_against(matrix, op, result):
    """Every field means what it says, whether or not the pairs have converged."""
    rows, k = op.row_of(result.basis), len(result.eigenvalues)
    assert result.eigenvectors.format == "csc" and len(set(rows)) == len(rows)
    vectors = np.zeros((op.shape[0], k), op.dtype)
    vectors[rows] = result.eigenvectors.toarray()
    images = matrix @ vectors
    assert_allclose(np.linalg.norm(vectors, axis=0), 1)
    assert_allclose(result.eigenvalues, (vectors.conj() * images).sum(axis=0), atol=1e-11)
    errors = images - vectors * result.eigenvalues
    assert_allclose(result.residual_norms, np.linalg.norm(errors, axis=0), rtol=1e-6, atol=1e-13)
    assert_array_equal(result.converged, result.residual_norms <= result.tol)
    assert_array_equal(result.basis[result.indices], result.labels)
    assert_allclose(vectors[op.row_of(result.labels), range(k)], result.weights**0.5, atol=1e-12)
    return vectors, errors


def spin_chain(sites, hopping=0.01, field=0.0):
    levels = 5 + 0.3 * np.sin(3.0 * np.arange(sites))
    terms = [(level, {i: N}) for i, level in enumerate(levels)]
    terms += [(hopping, {i: X, i + 1: X}) for i in range(sites - 1)]
    return levels, terms + [(field, {i: X}) for i in range(sites)]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("tol", [1e-2, 1e-9])
def test_lowest_states_of_random_operators(seed, tol, as_if_large):
    dims, terms = random_terms(seed)
    op, matrix = ProductOperator(dims, terms), tensor_sum(dims, terms)
    result = dressed_states(op, 1 + 2 * seed, tol=tol)
    vectors, _ = check_against(matrix, op, result)
    exact = np.linalg.eigvalsh(matrix.toarray())[: 1 + 2 * seed]
    assert result.converged.all()
    assert_allclose(result.eigenvalues, exact, rtol=0, atol=2 * tol**2 + 1e-12)
    assert_allclose(vectors.conj().T @ vectors, np.eye(len(exact)), atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_labelled_states_of_random_operators(seed, as_if_large):
    dims, terms = random_terms(seed)
    op, matrix = ProductOperator(dims, terms), tensor_sum(dims, terms)
    values, vectors = np.linalg.eigh(matrix.toarray())
    clear = np.flatnonzero(abs(vectors).max(axis=1) ** 2 > 0.55)
    rows = np.random.default_rng(seed).choice(clear, 5, replace=False)
    result = dressed_states(op, labels=op.occupations_of(rows))
    check_against(matrix, op, result)
    assert_array_equal(op.row_of(result.labels), rows)
    assert_allclose(result.eigenvalues, values[abs(vectors[rows]).argmax(axis=1)], atol=1e-9)


def test_corrections_are_those_of_second_order():
    dims, terms = transmon_array(2, 3)
    op, matrix = ProductOperator(dims, terms), tensor_sum(dims, terms)
    result = dressed_states(op, labels=zz_labels(6, [(1, 2)]), tol=2e-4)
    vectors, errors = check_against(matrix, op, result)
    gaps = np.where(vectors == 0, result.eigenvalues - matrix.diagonal()[:, None], np.inf)
    assert_allclose(result.corrections, (errors**2 / gaps).sum(axis=0), rtol=1e-4)
    exact = dressed_states(op, labels=result.labels, tol=1e-10).eigenvalues
    errors = result.eigenvalues - exact
    assert (abs(errors + result.corrections) < abs(errors) / 3).all()


@pytest.mark.parametrize(
    ("side", "pair", "hertz"), [(3, (3, 4), 263_495.8), (5, (11, 12), 262_245.1)]
)
def test_zz_in_arrays(side, pair, hertz):
    op = ProductOperator(*transmon_array(side, side))
    result = dressed_states(op, labels=zz_labels(side**2, [pair]), tol=1e-5)
    assert_allclose(1e9 * zz_shifts(result.eigenvalues, [pair]), hertz, rtol=0, atol=0.2)
    assert len(result.basis) < 10_000


def test_free_fermions_on_eighty_sites():
    levels, terms = spin_chain(80)
    couplings = 0.01 * np.eye(80, k=1)
    modes = np.linalg.svd(np.diag(levels) + 2 * couplings, compute_uv=False)[::-1]
    exact = (levels.sum() - modes.sum()) / 2 + np.hstack([0, modes[:3]])
    result = dressed_states(ProductOperator([2] * 80, terms), 4, tol=1e-4)
    assert_allclose(result.eigenvalues + result.corrections, exact, rtol=0, atol=1e-8)
    assert result.checked == "unchecked" and result.complete is None


def test_low_levels_of_acetonitrile():
    result = dressed_states(ProductOperator(*acetonitrile_terms()), 6, tol=50.0)
    assert_allclose(result.eigenvalues + result.corrections, acetonitrile_levels()[:6], atol=0.05)


def test_both_ground_states_of_a_ferromagnet():
    z = np.diag([1.0, -1])
    terms = [(-1.0, {i: z, i + 1: z}) for i in range(39)] + [(0.05, {i: X}) for i in range(40)]
    result = dressed_states(ProductOperator([2] * 40, terms), 2, tol=1e-2)
    assert np.ptp(result.eigenvalues) < 1e-4 and result.eigenvalues.max() < -39


def test_a_small_space_is_checked_whole():
    """The ground state lies in a sector that is high on the diagonal."""
    terms = [(-0.03, {i: N}) for i in range(11)] + [
        (1.0, {i: N, (i + 1) % 11: N}) for i in range(11)
    ]
    terms += [(0.15, {i: a, (i + 1) % 11: a.T}) for i in range(11) for a in (DOWN, DOWN.T)]
    result = dressed_states(ProductOperator([2] * 11, terms), 1)
    assert_allclose(result.eigenvalues, -0.85299768, atol=1e-8)
    assert result.checked != "unchecked"


def test_resonant_labels_get_distinct_states():
    dims, terms = transmon_array(1, 30)
    terms[15:30] = [(1.0, {i: terms[29 - i][1][29 - i]}) for i in range(15, 30)]
    labels = np.eye(30, dtype=int)[[14, 20, 15]]
    with pytest.warns(AmbiguousLabelWarning):
        result = dressed_states(ProductOperator(dims, terms), labels=labels, tol=1e-5)
    assert_allclose((result.eigenvectors.T @ result.eigenvectors).toarray(), np.eye(3), atol=1e-3)
    assert_allclose(abs(result.eigenvalues[0] - result.eigenvalues[2]), 0.008, rtol=0.01)
    assert_array_equal(result.labels, labels)


def test_labels_of_one_degenerate_level_are_orthogonal():
    terms = [(5.0, {i: N}) for i in range(3)]
    terms += [(0.01, {i: DOWN, j: DOWN.T}) for i in range(3) for j in range(3) if i != j]
    with pytest.warns(AmbiguousLabelWarning):
        result = dressed_states(ProductOperator([2] * 3, terms), labels=np.eye(3, dtype=int))
    assert_allclose(np.sort(result.eigenvalues), [4.99, 4.99, 5.02])
    assert_allclose((result.eigenvectors.T @ result.eigenvectors).toarray(), np.eye(3), atol=1e-9)


def test_expectation_values():
    dims, terms = random_terms(1)
    op, matrix = ProductOperator(dims, terms), tensor_sum(dims, terms)
    result = pickle.loads(pickle.dumps(dressed_states(op, 4)))
    vectors, _ = check_against(matrix, op, result)
    assert_allclose(result.expectation(op), result.eigenvalues)
    assert result.expectation(op).dtype == float
    other = [(1j, {0: lowering(dims[0]), 3: np.ones((dims[3], dims[3]))})]
    expected = (vectors.conj() * (tensor_sum(dims, other) @ vectors)).sum(axis=0)
    assert_allclose(result.expectation(ProductOperator(dims, other)), expected, atol=1e-14)
    with pytest.raises(ValueError, match="dims"):
        result.expectation(ProductOperator([2], []))


@pytest.mark.parametrize("wanted", [{"k": 3}, {"labels": zz_labels(12, [(5, 6)])}])
def test_a_sweep_starts_from_the_last_result(wanted):
    result = None
    for g in np.linspace(0.008, 0.006, 4):
        op = ProductOperator(*transmon_array(3, 4, g))
        result = dressed_states(op, tol=1e-6, v0=result, **wanted)
    cold = dressed_states(op, tol=1e-6, **wanted)
    assert_allclose(result.eigenvalues, cold.eigenvalues, rtol=0, atol=1e-10)
    assert len(result.history) < len(cold.history)
    assert len(result.basis) < 3 * len(cold.basis)


@pytest.mark.parametrize("wanted", [{"k": 2}, {"labels": [[0] * 40]}])
def test_states_that_spread_stop_within_the_memory_limit(wanted):
    op = ProductOperator([2] * 40, spin_chain(40, 0.3, 0.5)[1])
    dressed_states(op, tol=10.0, **wanted)  # loads the kernels
    tracemalloc.start()
    with pytest.raises(NoConvergence, match="spread over more product states") as caught:
        dressed_states(op, memory_limit=1e8, **wanted)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = caught.value.result
    assert peak < 1e8
    assert (result.tol < result.residual_norms).all() and (result.residual_norms < 2).all()


def test_a_partial_result_is_true_and_can_be_resumed():
    terms = spin_chain(16, 0.3, 0.5)[1]
    op, matrix = ProductOperator([2] * 16, terms), tensor_sum([2] * 16, terms)
    with pytest.warns(RuntimeWarning, match="memory_limit"):
        partial = dressed_states(op, labels=[0] * 16, tol=1e-3, memory_limit=1e6, strict=False)
    check_against(matrix, op, partial)
    result = dressed_states(op, labels=[0] * 16, tol=1e-3, v0=partial)
    assert_allclose(result.eigenvalues, sp.linalg.eigsh(matrix, 1, which="SA")[0], atol=1e-6)


def test_an_interrupt_keeps_the_work():
    def interrupt(sweep):
        if sweep.group == 2:
            raise KeyboardInterrupt

    op, labels = ProductOperator(*transmon_array(4, 4)), zz_labels(16, [(5, 6)])
    with pytest.raises(KeyboardInterrupt) as caught:
        dressed_states(op, labels=labels, callback=interrupt)
    result = caught.value.result
    assert result.converged[:2].all() and not result.converged[3]
    assert np.isfinite(result.residual_norms).tolist() == [True, True, True, False]
    assert dressed_states(op, labels=labels, v0=result).converged.all()


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_labels_on_an_executor(kind):
    op, labels = ProductOperator(*transmon_array(3, 3)), zz_labels(9, [(0, 1), (3, 4)])
    expected = dressed_states(op, labels=labels)
    pool = (
        ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, get_context("spawn"))
    )
    with pool:
        result = dressed_states(op, labels=labels, executor=pool)
    assert_array_equal(result.eigenvalues, expected.eigenvalues)
    assert result.matvecs == expected.matvecs


def test_progress_shows_the_basis(capsys):
    pytest.importorskip("tqdm")
    result = dressed_states(ProductOperator(*transmon_array(3, 3)), 2, progress=True)
    assert f"basis of {result.history[-1].rows:,} states" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": [(0, 4, 0)]}, "site 1 in level 4"),
        ({"labels": [(0, -1, 0)]}, "out of its range"),
        ({"labels": [(0, 1)]}, "each of the 3 sites"),
        ({"labels": [(0, 1, 0), (0, 1)]}, "each of the 3 sites"),
        ({"labels": [(0.5, 1, 0)]}, "whole number"),
        ({"labels": [(0, 1, 0), (0, 1, 0)]}, "repeated"),
        ({"labels": [(0, 1, 0)], "k": 2}, "clashes"),
        ({"k": 65}, "from 1 to n"),
        ({"tol": -1.0}, "tol must"),
        ({"tol": 1e-18}, "rounding error"),
        ({"memory_limit": 4}, "bytes"),
        ({"v0": np.ones(64)}, "earlier result"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        dressed_states(ProductOperator(*transmon_array(1, 3)), **arguments)


def test_bad_operators():
    with pytest.raises(TypeError, match="eigsh_near"):
        dressed_states(np.eye(3))
    with pytest.raises(ValueError, match=r"not Hermitian .*sites \[70\]"):
        dressed_states(ProductOperator([2] * 80, spin_chain(80)[1] + [(0.1, {70: DOWN})]))


@pytest.mark.parametrize("hub", [0, 11, 24])
def test_the_order_of_the_sites_does_not_hide_the_ground_state(hub):
    z, spokes = np.diag([1.0, -1]), [i for i in range(25) if i != hub]
    terms = [(-1.0, {hub: z, i: z}) for i in spokes] + [(-0.3, {i: z}) for i in spokes]
    terms += [(7.5, {hub: z})] + [(0.01, {i: X}) for i in range(25)]
    result = dressed_states(ProductOperator([2] * 25, terms), 1, tol=1e-3)
    assert_allclose(result.eigenvalues, -24 + 7.2 - 7.5, atol=0.01)


def test_a_bright_state_that_no_single_coupling_foretells():
    terms = [(4.9 + 0.001 * i, {i: N}) for i in range(20)] + [(5.3, {40: N})]
    terms += [(5.0, {i: N}) for i in range(20, 40)]
    terms += [(0.05, {i: a, 40: a.T}) for i in range(20, 40) for a in (DOWN, DOWN.T)]
    result = dressed_states(ProductOperator([2] * 41, terms), 3)
    assert_allclose(result.eigenvalues, [0, 5.15 - (0.15**2 + 20 * 0.05**2) ** 0.5, 4.9], atol=1e-9)


def test_a_term_on_all_sites_does_not_mask_a_loss():
    terms = [(1.0, {i: np.diag(np.arange(8.0))}) for i in range(50)]
    terms += [(0.1, dict.fromkeys(range(50), np.diag((-1.0) ** np.arange(8))))]
    with pytest.raises(ValueError, match="diagonal is not real"):
        dressed_states(ProductOperator([8] * 50, [*terms, (-0.05j, terms[3][1])]), 1)
