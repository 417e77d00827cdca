"""Each compiled kernel of the backend against its plain twin, on seeded random problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import DTYPES

from ipt_sparse._backends import threads
from ipt_sparse._backends.compiled import CompiledBackend
from ipt_sparse._backends.cpu import PlainBackend
from ipt_sparse._backends.ipt_map import StepRule
from ipt_sparse._backends.reached import CompiledReachedBackend, ReachedBackend
from ipt_sparse._backends.series import Partition, Terms
from ipt_sparse._operators.host import HostSparseMatrix
from ipt_sparse._solver.reach import strongest
from ipt_sparse._types import single

# The sizes lie around those of a register, a tile and a task. The last is threaded.
SIZES = [1, 5, 67, 1030, 20_001]
pytestmark = [pytest.mark.parametrize("n", SIZES), pytest.mark.parametrize("dtype", DTYPES)]
COLUMNS = 6
ACTIVE = np.array([0, 2, 3, 5])
SLOTS = np.array([2, 0])


def random(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def wide(dtype):
    return np.result_type(dtype, float)


def on_threads(count, work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "thread_count", lambda: count)
        return work()


def bits(result):
    if sp.issparse(result):
        result = result.data, result.indices, result.indptr
    return [*map(bits, result)] if isinstance(result, tuple) else np.asarray(result).tobytes()


def both(n, work, kinds=(CompiledBackend, PlainBackend)):
    """What `work` returns with each backend. The kernels must not notice the number of threads."""
    alone, shared = (on_threads(count, lambda: work(kinds[0](n))) for count in (1, 3))
    assert bits(alone) == bits(shared)
    return shared, work(kinds[1](n))


def some_of(count, seed):
    """A block's number of columns, and `count` of them."""
    return count + 3, np.sort(np.random.default_rng(seed).permutation(count + 3)[:count])


def assert_close(compiled, plain, dtype):
    assert_allclose(
        compiled, plain, rtol=0, atol=100 * np.finfo(dtype).eps * abs(plain).max(initial=0)
    )


def random_csr(n, dtype):
    """Unsorted, with repeated entries, empty rows and a long one."""
    rng, index = np.random.default_rng(n), np.int32 if n % 2 else np.int64
    lengths = rng.integers(12, size=n)
    lengths[n // 2] = min(3 * n, 1200)
    rows = np.repeat(np.arange(n), lengths)
    matrix = sp.csr_array((n, n), dtype=dtype)
    matrix.indptr = np.append(0, np.cumsum(lengths)).astype(index)
    matrix.indices = ((rows + rng.integers(-9, 10, size=len(rows))) % n).astype(index)
    matrix.data = random(rows.shape, dtype) / np.sqrt(lengths[rows]).astype(dtype)
    return matrix


def test_csr_product_of_every_width(n, dtype):
    matrix = random_csr(n, dtype)
    for count in [*range(1, 38), 70] if n < 2000 else [1, 2, 7]:
        columns, active = some_of(count, n)
        block = random((columns, n), dtype)

        def work(backend, block=block, active=active):
            images, unpadded = np.ones((2, *block.shape), dtype)
            backend.multiply_csr(matrix, block, active, images)
            backend.multiply_interleaved(matrix, block[active].T, active, unpadded)
            return np.stack([images, unpadded])

        assert_close(*both(n, work), dtype)


def test_csr_gershgorin(n, dtype):
    matrix = random_csr(n, dtype)
    compiled, plain = both(n, lambda backend: backend.gershgorin_csr(matrix))
    assert_close(compiled.diagonal, plain.diagonal, dtype)
    assert_close(compiled.radius, plain.radius, dtype)
    assert compiled.skew == pytest.approx(plain.skew, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("count", [1, 4, 11, 45])
def test_changes_of_layout(n, dtype, count):
    columns, active = some_of(count, n)
    block = random((columns, n), dtype)

    def work(backend):
        interleaved, restored = backend.interleave(block, active), np.ones_like(block)
        backend.deinterleave(interleaved, active, restored)
        return interleaved, restored

    for compiled, plain in zip(*both(n, work), strict=True):
        assert_array_equal(compiled, plain)


def test_changes_of_layout_on_the_reached_rows(n, dtype):
    rng = np.random.default_rng(n)
    product = random((n, 9), dtype) * (rng.random((n, 9)) < 0.1)
    first, active = rng.permutation(n)[: n // 4], np.arange(1, 10)

    def work(backend):
        backend.reach(first)
        block = backend.empty(10, dtype=dtype)
        backend.deinterleave(product, active, block)
        assert_array_equal(backend.interleave(block, active), product)
        return block[active], backend.rows, backend.extent

    compiled, plain = both(np.zeros(n), work, (CompiledReachedBackend, ReachedBackend))
    assert bits(compiled) == bits(plain)


@pytest.mark.parametrize("imaginary", [(0, 0), (0.2j, 0), (0.2j, 0.1j), (0, 0.1j)], ids=str)
def test_measure(n, dtype, imaginary):
    if np.dtype(dtype).kind != "c":
        imaginary = np.imag(imaginary)
    vectors, images = random((2, COLUMNS, n), dtype)
    model_rows = np.unique([0, n // 2, n - 1])
    rule = StepRule(
        active=ACTIVE,
        values=random((4,), wide(dtype)),
        shifts=np.array([1.0, 2.25, 2.5, 1e4]) + imaginary[0],
        floors=np.array([0.1, 0.3, 0.3, 0.7]),
        diagonal=np.arange(float(n)) + imaginary[1],
        model_rows=model_rows,
        model_steps=random((4, len(model_rows)), wide(dtype)),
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


def test_operations_on_vectors(n, dtype):
    left, right = random((2, 3, 5 * n), dtype)

    def work(backend):
        total = left.copy()
        backend.add_multiple(total, -0.3, right)
        return total, backend.dots(left, total)

    for compiled, plain in zip(*both(5 * n, work), strict=True):
        assert compiled.dtype == plain.dtype
        assert_close(compiled, plain, dtype)


def test_parts_of_a_matrix(n, dtype):
    matrix, rows = random_csr(n, dtype), np.flatnonzero(np.arange(n) % 3)
    compiled, plain = both(n, lambda backend: backend.submatrix(matrix, rows))
    assert_close(*(part @ random(rows.shape, dtype) for part in (compiled, plain)), dtype)
    assert_close(*both(n, lambda backend: backend.off_diagonal(matrix, 4.0)), np.float32)


@pytest.mark.parametrize("count", [1, 11])
def test_the_series(n, dtype, count):
    """Its twin takes Jacobi's passes, so only their limits agree."""
    (height, columns), couplings = some_of(count, n), random_csr(n, single(dtype))
    couplings.data = CompiledBackend(n).off_diagonal(couplings, 1.0)
    rows, shifts = np.arange(0, min(n, 200), 7), np.linspace(-50, -20, count)
    states = np.linalg.qr(random((len(rows),) * 2, single(dtype)))[0]
    model = rows, np.arange(float(len(rows))), states
    partition, first = (
        Partition(np.arange(n) % 97.0, 2.0, *model),
        random((height, n), states.dtype),
    )
    first /= 5 * n**0.5
    sizes, frozen = np.linalg.norm(first[columns], axis=1), random((count, len(rows)), float) > 0
    terms = Terms(columns, shifts, np.ones(count), sizes.astype(float), np.zeros(count), frozen)

    def work(backend):
        steps = first.copy()
        changes, products = backend.sum_series(couplings, partition, terms, 30, steps)
        assert (changes < 1e-5).all() and count <= products <= 30 * count
        return steps

    assert_close(*both(n, work), np.float32)


@pytest.mark.parametrize("counts", [(1, 1), (6, 1), (2, 2), (7, 5), (53, 50)], ids=str)
def test_block_algebra(n, dtype, counts):
    height, count = counts
    vectors, duals, images = random((3, height, n), dtype)
    columns = np.sort(np.random.default_rng(n).permutation(height)[:count])
    weights, values = random((count, height), wide(dtype)), random((count,), wide(dtype))

    def work(backend):
        in_place = vectors.copy()
        backend.combine(weights, in_place, columns, in_place)
        return (
            in_place,
            backend.mix(weights, vectors),
            backend.inner(vectors, duals[:count]),
            *backend.project(vectors, duals, images, columns, values),
            backend.residual_norms(vectors[:count], images[:count], values),
            backend.dots(list(vectors), list(vectors + duals)),
        )

    for compiled, plain in zip(*both(n, work), strict=True):
        assert compiled.dtype == plain.dtype
        assert_close(compiled, plain, dtype)
    assert_array_equal(*both(n, lambda backend: backend.peaks(np.tile(vectors, 2))))


def test_the_smallest_scores(n, dtype):
    score = random((n,), dtype).real.round(1)
    score[3::11], score[4::13] = np.nan, np.inf
    for own in (score, -np.arange(n)):
        for count, below in [(0, np.inf), (1, np.inf), (7, 0.0), (n // 3, np.inf), (n + 1, 1.0)]:
            found = (
                kind(n).smallest(own, count, below) for kind in (CompiledBackend, PlainBackend)
            )
            assert_array_equal(*found)


def test_a_step_of_conjugate_gradients(n, dtype):
    weights = abs(random((5 * n,), dtype, seed=1))

    def work(backend):
        direction, residual, image = random((3, 1, 5 * n), dtype)
        backend.next_direction(direction, 0.3, weights, residual)
        return direction, np.array(backend.next_residual(residual, 0.7, image, weights)), residual

    for compiled, plain in zip(*both(5 * n, work), strict=True):
        assert_close(compiled, plain, dtype)


def test_work_on_a_few_rows(n, dtype):
    matrix, rows = random_csr(n, dtype), np.unique(np.linspace(0, n // 2, 40).astype(int))
    weights, sizes = random((n,), float), abs(random(rows.shape, float))

    def work(backend):
        op = HostSparseMatrix(backend, matrix, False, None)
        couplings, felt = op.off_block(rows), op.contributions(rows, sizes, 0.1)
        largest = strongest(felt.rows, felt.couplings * felt.amplitudes)
        square = couplings.weighted_square(weights)
        return (
            op.submatrix(rows),
            couplings.column_sums(),
            square,
            *largest,
            op.connected_to(n // 2),
        )

    for compiled, plain in zip(*both(n, work), strict=True):
        assert_close(compiled, plain, float if plain.dtype.kind == "i" else dtype)
