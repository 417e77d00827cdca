"""The CUDA kernels against their NumPy twins. The stand-in runs their source on the CPU."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import DTYPES

from ipt_sparse._backends.cpu import PlainBackend
from ipt_sparse._backends.cuda_kernels import TILE
from ipt_sparse._backends.gpu import GpuBackend
from ipt_sparse._backends.ipt_map import StepRule
from ipt_sparse._types import double, single

SIZES = [5, TILE, 2 * TILE + 33]
ACTIVE, SLOTS = np.array([0, 2, 3, 5]), np.array([3, 0, 1])


def draw(rng, dtype, *shape):
    real, imag = rng.standard_normal((2, *shape))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def a_rule(rng, n, dtype, level_dtype):
    """Model rows at the edges of tiles, and gaps that vanish."""
    values = draw(rng, double(dtype), 4)
    diagonal = draw(rng, level_dtype, n)
    rows = np.unique(np.hstack([0, n - 1, TILE - 1, TILE, rng.integers(n, size=n // 20)]) % n)
    shifts = draw(rng, double(dtype), 4)
    shifts[0] = diagonal[2]
    steps = draw(rng, double(dtype), 4, len(rows))
    return StepRule(ACTIVE, values, shifts, np.array([0.1, 0.2, 0.3, 2]), diagonal, rows, steps)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(("dtype", "level_dtype"), ["fd", "dd", "Fd", "FD", "Dd", "DD"])
def test_measure(device, dtype, level_dtype, n):
    rng = np.random.default_rng(n)
    vectors, images = draw(rng, dtype, 2, 7, n)
    history, rule = draw(rng, single(dtype), 4, 6, n), a_rule(rng, n, dtype, level_dtype)
    steps, device_rule = device.put(history), replace(rule, diagonal=device.put(rule.diagonal))
    sums = GpuBackend(n).measure(device.put(vectors), device.put(images), device_rule, steps, SLOTS)

    wide = double(dtype)
    history = history.astype(wide)
    twin = PlainBackend(n).measure(vectors.astype(wide), images.astype(wide), rule, history, SLOTS)
    assert_allclose(steps.get(), history, rtol=2e-7, atol=1e-12)
    # Only the scalar products of steps, which are kept in single precision, are less exact.
    assert_allclose(sums.get()[:, :3], twin[:, :3], rtol=1e-11)
    assert_allclose(sums.get(), twin, rtol=1e-6, atol=1e-5 * np.sqrt(n))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("out", [0, 2], ids=["over a slot that it reads", "into another"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_advance(device, dtype, out, n):
    rng = np.random.default_rng(n)
    vectors, history = draw(rng, dtype, 7, n), draw(rng, single(dtype), 4, 6, n)
    weights = draw(rng, double(dtype), 4, 3)
    moved, moves = device.put(vectors), device.put(history)
    GpuBackend(n).advance(moved, ACTIVE, weights, moves, SLOTS, out)

    before = vectors.copy()
    PlainBackend(n).advance(vectors, ACTIVE, weights, history, SLOTS, out)
    assert_allclose(moves.get(), history, rtol=2e-7, atol=1e-12)
    assert_allclose(moved.get(), vectors, atol=3e-6)
    assert_array_equal(moved.get()[ACTIVE], before[ACTIVE] + moves.get()[out, ACTIVE])


@pytest.mark.parametrize("n", [1, 300])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", DTYPES)
def test_gershgorin(device, dtype, index, n):
    rng = np.random.default_rng(n)
    matrix = sp.csr_array(draw(rng, dtype, n, n) * (rng.random((n, n)) < 0.01 + np.eye(n) / 2))
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    diagonal, radius, skew = GpuBackend(n).gershgorin_csr(device.put(matrix))

    twin = PlainBackend(n).gershgorin_csr(matrix.astype(double(dtype)))
    assert_array_equal(diagonal.get(), twin.diagonal)
    assert_allclose(radius.get(), twin.radius, rtol=1e-14)
    assert_allclose(skew, twin.skew, rtol=1e-11)


def test_a_strided_block_never_reaches_a_kernel(device):
    vectors, history = device.put(np.ones((9, 2))).T, device.put(np.ones((1, 2, 9), np.float32))
    with pytest.raises(RuntimeError, match="not C-ordered"):
        GpuBackend(9).advance(vectors, np.arange(2), np.ones((2, 1)), history, np.arange(1), 0)


def test_small_arrays_of_all_kinds_cross_together_unchanged(device):
    arrays = [
        np.array([[2**52 + 1, -3]]),
        np.array([0.1, np.inf, np.nan], np.float32),
        np.empty((0, 3)),
        np.arange(6).reshape(2, 3).T * (0.1 + 1j),
        np.array([True, False]),
    ]
    for got, sent in zip(GpuBackend(1).to_host(*map(device.put, arrays)), arrays, strict=True):
        assert_array_equal(got, sent, strict=True)
