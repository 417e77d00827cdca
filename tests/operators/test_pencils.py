"""Av = λBv, against LAPACK."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from support import FORMS, as_dense, as_form, hidden_block, wanted

from bench_vs_primme.parts.pencil import in_overlapping_basis
from bench_vs_primme.problems import morgan, opaque, scattered
from bench_vs_primme.problems.synthetic import overlaps
from ipt_sparse import AmbiguousLabelWarning, NoConvergence, eigs_near, eigsh_near

pytestmark = pytest.mark.filterwarnings("error")
every_form = pytest.mark.parametrize("form", FORMS)


@cache
def pencil(kind, n=500):
    rng = np.random.default_rng(0)
    a, b = scattered(n) - 30 * sp.eye_array(n), overlaps(n, 0.003)
    if kind == "scaled":
        scaling = sp.diags_array(1e3 * 10 ** rng.uniform(-1, 1, n))
        a, b = scaling @ a @ scaling, scaling @ b @ scaling
    if kind in ("complex", "complex B"):
        phases = sp.diags_array(np.exp(1j * rng.uniform(0, 6, n)))
        a, b = phases @ a @ phases.conj() if kind == "complex" else a, phases @ b @ phases.conj()
    if kind == "hidden":
        a, b = hidden_block(n - 12), overlaps(n, 0.001)
    if kind == "repeated":
        a, b = (sp.block_diag([m[:250, :250]] * 2) for m in (sp.csr_array(a), b))
    if kind == "finite elements":
        a, b = (
            sp.diags_array([p, q, p], offsets=[-1, 0, 1], shape=(n, n))
            for p, q in ((-1.0 * n, 2.0 * n), (1 / 6 / n, 4 / 6 / n))
        )
    a, b = sp.csr_array(a), sp.csr_array(b)
    return a, b, *scipy.linalg.eigh(a.toarray(), b.toarray())


def check_pencil(a, b, result, expected, digits=1e-9):
    values, vectors = result.eigenvalues, as_dense(result.eigenvectors)
    size = abs(np.asarray(expected)).max()
    assert_allclose(values, expected, rtol=0, atol=digits * size)
    assert_allclose(vectors.conj().T @ (b @ vectors), np.eye(len(values)), atol=100 * digits)
    residuals = np.linalg.norm(a @ vectors - b @ vectors * values, axis=0)
    assert_allclose(result.residual_norms, residuals, rtol=0.05, atol=0.3 * result.tol)
    assert result.converged.all() and (result.residual_norms <= result.tol).all()


@every_form
@pytest.mark.parametrize("kind", ["plain", "scaled", "complex", "complex B", "hidden", "repeated"])
@pytest.mark.parametrize(
    ("k", "target"), [(1, {}), (8, {}), (4, {"which": "LA"}), (6, {"sigma": 40.3})]
)
def test_near_diagonal_pencils(kind, k, target, form):
    a, b, values, _ = pencil(kind)
    result = eigsh_near(as_form(a, form), k, M=as_form(b, form), **target)
    check_pencil(a, b, result, wanted(values, k, **target))
    assert result.checked != "unchecked"
    assert target or not {"arpack", "dense"} & set(result.method.split("+"))


@every_form
@pytest.mark.parametrize("kind", ["plain", "scaled", "complex"])
def test_labels(kind, form):
    a, b, values, vectors = pencil(kind)
    weights = abs(b @ vectors) ** 2 / b.diagonal().real[:, None]
    rows = np.flatnonzero(weights.max(axis=1) > 0.7)[:5]
    result = eigsh_near(as_form(a, form), indices=rows, M=as_form(b, form))
    check_pencil(a, b, result, values[weights[rows].argmax(axis=1)])
    if form == "stored":
        assert_allclose(result.weights, weights[rows].max(axis=1), atol=1e-6)


def test_one_vector_is_not_returned_for_two_labels_that_overlap():
    b = sp.block_diag([[[1, 0.9], [0.9, 1]], sp.eye_array(300)], format="csr")
    a = sp.block_diag([[[1, 0.8], [0.8, 1]], 5 * morgan(300)], format="csr")
    with pytest.warns(AmbiguousLabelWarning):
        result = eigsh_near(a, indices=[0, 1], M=b)
    assert_allclose(np.sort(result.eigenvalues), [1.8 / 1.9, 2])


@pytest.mark.parametrize("target", [{}, {"sigma": 0}, {"sigma": 1e5}, {"which": "LA"}])
def test_finite_elements_are_handed_over(target):
    a, b, values, _ = pencil("finite elements")
    check_pencil(a, b, eigsh_near(a, 4, M=b, **target), wanted(values, 4, **target))


def test_an_ill_conditioned_dense_overlap():
    centres = np.arange(150.0)
    b = np.exp(-0.2 * np.subtract.outer(centres, centres) ** 2)
    a = b * np.add.outer(centres, centres) / 2 + 0.1 * np.eye(150)
    check_pencil(a, b, eigsh_near(a, 3, M=b), scipy.linalg.eigvalsh(a, b)[:3])


@pytest.mark.parametrize(
    "options",
    [
        {"k": 130},
        {"k": 130, "sparse_output": True},
        {"tol": 1e-6},
        {"tol": 0},
        {"method": "ritz"},
        {"which": "LM"},
    ],
)
def test_other_options(options):
    a, b, values, _ = pencil("scaled")
    result = eigsh_near(a, M=b, **options)
    check_pencil(a, b, result, values[-6:] if "which" in options else values[: options.get("k", 6)])
    assert result.tol == pytest.approx(options.get("tol") or result.tol)


def test_on_threads_and_in_single_precision():
    a, b, values, _ = pencil("scaled")
    with ThreadPoolExecutor(2) as pool:
        check_pencil(a, b, eigsh_near(a, 24, M=b, executor=pool), values[:24])
    result = eigsh_near(a.astype("f"), 4, M=b.astype("f"))
    assert result.eigenvectors.dtype == np.float32
    check_pencil(a, b, result, values[:4], digits=1e-6)


def test_a_partial_result_resumes():
    a, b, values, _ = pencil("scaled")
    with pytest.raises(NoConvergence) as caught:
        eigsh_near(a, 4, M=b, maxiter=2)
    result = eigsh_near(a, 4, M=b, v0=caught.value.result.eigenvectors)
    check_pencil(a, b, result, values[:4])
    again = eigsh_near(a, 4, M=b, v0=result.eigenvectors, tol=2 * result.tol)
    assert again.iterations < result.iterations


def chain(n, beside):
    return sp.diags_array([beside, 1.0, beside], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@every_form
@pytest.mark.parametrize(
    "b",
    [
        -sp.eye_array(400),
        sp.diags_array(np.hstack([np.ones(399), 0])),
        sp.block_diag([sp.eye_array(398), [[1, 1.01], [1.01, 1]]]),
        sp.block_diag([sp.eye_array(398), np.ones((2, 2))]),
        chain(400, 0.5001),
    ],
)
def test_a_metric_that_is_not_positive_definite(b, form):
    with pytest.raises(ValueError, match="M is unusable: it is not positive definite"):
        eigsh_near(morgan(400), 2, M=as_form(sp.csr_array(b), form))


def test_other_bad_metrics():
    a = morgan(400)
    with pytest.raises(ValueError, match="M is unusable: it has 300 rows"):
        eigsh_near(a, M=sp.eye_array(300))
    with pytest.raises(ValueError, match="M is unusable: .*not Hermitian"):
        eigsh_near(a, M=opaque(sp.triu(chain(400, 0.1))))
    with pytest.raises(ValueError, match="eigs_near takes no M"):
        eigs_near(a, M=chain(400, 0.1))


def test_the_search_inside_the_spectrum_is_cheap_when_states_have_far_tails():
    a, b = in_overlapping_basis(scattered(4000), 0.01)
    counts = [eigsh_near(a, 4, M=b, sigma=2000.3, verify=v).matvecs for v in (False, None)]
    assert counts[0] < counts[1] < counts[0] + 100


def test_that_search_still_finds_what_the_diagonal_hides():
    a, b = in_overlapping_basis(scattered(4000), 0.01)
    expected = np.sort([2000.4, *eigsh_near(a, 3, M=b, sigma=2000.3).eigenvalues])
    a = sp.block_diag([a, [[3000, 999.6], [999.6, 3000]]], format="csr")
    b = sp.block_diag([b, sp.eye_array(2)], format="csr")
    check_pencil(a, b, eigsh_near(a, 4, M=b, sigma=2000.3), expected)


def test_hydrogen_on_a_graded_mesh():
    r = np.geomspace(1e-6, 60, 2502)
    h, inner = np.diff(r), r[1:-1]
    kinetic = sp.diags_array(
        [1 / h[1:] + 1 / h[:-1], -1 / h[1:-1], -1 / h[1:-1]], offsets=[0, 1, -1]
    )
    b = sp.diags_array([2 * (h[1:] + h[:-1]), h[1:-1], h[1:-1]], offsets=[0, 1, -1]) / 6
    a = kinetic / 2 - sp.diags_array((h[1:] + h[:-1]) / 2 / inner)
    assert_allclose(eigsh_near(a, 3, M=b).eigenvalues, -0.5 / np.arange(1, 4) ** 2, rtol=1e-3)


@pytest.mark.parametrize("target", [{"k": 3}, {"indices": [9, 2, 5]}], ids=str)
def test_weights_do_not_depend_on_an_estimate_of_the_metrics_diagonal(target):
    """Overlaps 37 rows apart spoil the probes."""
    n = 400
    matrix = sp.diags_array(np.arange(1.0, n + 1))
    metric = sp.diags_array([1.0, 0.1, 0.1], offsets=[0, 37, -37], shape=(n, n))
    result = eigsh_near(matrix, M=opaque(metric), **target)
    amplitudes = (metric @ result.eigenvectors)[result.indices, np.arange(3)]
    assert_allclose(result.weights, amplitudes**2, rtol=1e-9)


def test_ctrl_c_in_the_last_product_keeps_the_pairs():
    matrix = morgan(3000)
    metric, calls, last = sp.diags_array(matrix.diagonal() ** 0.1), [], 0

    def matvec(x):
        calls.append(None)
        if len(calls) == last:
            raise KeyboardInterrupt
        return matrix @ x

    op = LinearOperator(matrix.shape, matvec, matmat=matvec, dtype=float)
    whole = eigsh_near(op, 4, M=metric, diag=matrix.diagonal())
    last = 2 * len(calls)
    with pytest.raises(KeyboardInterrupt) as caught:
        eigsh_near(op, 4, M=metric, diag=matrix.diagonal())
    assert caught.value.result.converged.all()
    assert_allclose(caught.value.result.eigenvectors, whole.eigenvectors, atol=1e-12)
