"""Each compiled kernel against its plain twin."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import DTYPES

from ipt_sparse._backends.cpu import CompiledBackend, PlainBackend
from ipt_sparse._backends.ipt_map import StepRule

# One size is below a chunk. The other is threaded, and ends inside a chunk.
pytestmark = [pytest.mark.parametrize("n", [5, 36_001]), pytest.mark.parametrize("dtype", DTYPES)]
COLUMNS = 6
ACTIVE = np.array([0, 2, 3, 5])
SLOTS = np.array([2, 0])


def random(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def wide(dtype):
    return np.result_type(dtype, float)


def both(n, work):
    """What `work` returns with the compiled backend, and with the plain one."""
    return work(CompiledBackend(n)), work(PlainBackend(n))


def assert_close(compiled, plain, dtype):
    assert_allclose(compiled, plain, rtol=0, atol=100 * np.finfo(dtype).eps * abs(plain).max())


def random_csr(n, dtype):
    """Unsorted, with repeated entries and empty rows."""
    rng = np.random.default_rng(0)
    starts = np.concatenate([[0], np.cumsum(rng.integers(12, size=n))]).astype(np.int32)
    columns = np.repeat(np.arange(n), np.diff(starts)) + rng.integers(-9, 10, size=starts[-1])
    entries = random(columns.shape, dtype), (columns % n).astype(np.int32), starts
    return sp.csr_array(entries, shape=(n, n))


@pytest.mark.parametrize("active", [ACTIVE, ACTIVE[1:2]], ids=["block", "vector"])
def test_csr_product(active, n, dtype):
    matrix, block = random_csr(n, dtype), random((COLUMNS, n), dtype)

    def work(backend):
        images = np.ones_like(block)
        backend.multiply_csr(matrix, block, active, images)
        return images

    assert_close(*both(n, work), dtype)


def test_csr_survey(n, dtype):
    matrix = random_csr(n, dtype)
    compiled, plain = both(n, lambda backend: backend.survey_csr(matrix))
    assert_close(compiled.diagonal, plain.diagonal, dtype)
    assert_close(compiled.radius, plain.radius, dtype)
    assert compiled.skew == pytest.approx(plain.skew, rel=1e-4)


def test_changes_of_layout(n, dtype):
    block = random((COLUMNS, n), dtype)

    def work(backend):
        interleaved, restored = backend.interleave(block, ACTIVE), np.ones_like(block)
        backend.deinterleave(interleaved, ACTIVE, restored)
        return interleaved, restored

    for compiled, plain in zip(*both(n, work), strict=True):
        assert_array_equal(compiled, plain)


def test_measure(n, dtype):
    vectors, images = random((2, COLUMNS, n), dtype)
    model_rows = np.unique([0, n // 2, n - 1])
    rule = StepRule(
        active=ACTIVE,
        values=random((4,), wide(dtype)),
        shifts=np.array([1.0, 2.25, 2.5, 1e4]),
        floors=np.array([0.1, 0.3, 0.3, 0.7]),
        diagonal=np.arange(n, dtype=np.finfo(dtype).dtype),
        model_rows=model_rows,
        model_steps=random((4, 3), wide(dtype)),
    )
    stored = CompiledBackend(n).history_dtype(dtype)

    def work(backend):
        history = random((3, COLUMNS, n), stored, seed=1)
        return backend.measure(vectors, images, rule, history, SLOTS), history

    (sums, history), (plain_sums, plain_history) = both(n, work)
    assert_close(history, plain_history, stored)
    assert_allclose(sums, plain_sums, rtol=1e-3, atol=1e-3)
    assert_close(sums[:, :3], plain_sums[:, :3], dtype)


def test_advance(n, dtype):
    weights = random((4, 2), wide(dtype))
    stored = CompiledBackend(n).history_dtype(dtype)

    def work(backend):
        vectors, history = random((COLUMNS, n), dtype), random((3, COLUMNS, n), stored, seed=1)
        backend.advance(vectors, ACTIVE, weights, history, SLOTS, 2)
        return vectors, history

    for compiled, plain in zip(*both(n, work), strict=True):
        assert_close(compiled, plain, stored)


@pytest.mark.parametrize("kind", [PlainBackend, CompiledBackend])
def test_picking_columns_and_sparse_residuals(n, dtype, kind):
    matrix, backend = random_csr(n, dtype), kind(n)
    picked = backend.columns_of(matrix, np.arange(0, n, 2))
    x = random((n,), dtype)
    assert_close(picked @ x, matrix @ (x * (np.arange(n) % 2 == 0)), dtype)

    block, values = random((3, n), dtype) * (np.arange(n) % 9 == 0), np.arange(3.0)
    adjoint = sp.csr_array(matrix.T.tocsr().conj())
    norms = backend.sparse_residual_norms(adjoint, sp.csr_array(block), values)
    assert_close(norms, np.linalg.norm(matrix @ block.T - block.T * values, axis=0), dtype)


def test_step_dots(n, dtype):
    history = random((3, COLUMNS, n), CompiledBackend(n).history_dtype(dtype))
    compiled, plain = both(n, lambda backend: backend.step_dots(history, ACTIVE, SLOTS))
    assert_close(compiled, plain, history.dtype)


def test_parts_of_a_matrix(n, dtype):
    matrix, rows = random_csr(n, dtype), np.flatnonzero(np.arange(n) % 3)
    compiled, plain = both(n, lambda backend: backend.submatrix(matrix, rows))
    assert abs(compiled - plain).max() < 1e-5
    assert_close(*both(n, lambda backend: backend.off_diagonal(matrix, 4.0)), np.float32)


def test_projecting_and_combining(n, dtype):
    (vectors, duals, images), values = random((3, COLUMNS, n), dtype), np.arange(4.0)
    backend, weights = PlainBackend(n), random((4, COLUMNS), wide(dtype))
    overlaps, forces = backend.project(vectors, duals, images, ACTIVE, values)
    assert_close(overlaps, vectors.conj() @ duals[ACTIVE].T, dtype)
    residuals = images[ACTIVE] - values[:, None] * duals[ACTIVE]
    assert_close(forces, vectors.conj() @ residuals.T, dtype)
    expected = vectors.copy()
    expected[ACTIVE] = weights @ vectors
    backend.combine(weights, vectors, ACTIVE, vectors)
    assert_close(vectors, expected, dtype)
