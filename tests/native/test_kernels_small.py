"""The kernels for a sweep's small algebra, against LAPACK and their NumPy twins."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from ipt_sparse._iteration.accelerators import Anderson
from ipt_sparse._iteration.projection import by_jacobi

either_kind = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


def noise(rng, is_complex, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def block(seed, is_complex, size, locked=0, error=0.05):
    """A Hermitian matrix, columns near its eigenvectors of which some are exact, and the live."""
    rng = np.random.default_rng(seed)
    matrix = noise(rng, is_complex, 60, 60)
    values, vectors = np.linalg.eigh(matrix := matrix + matrix.conj().T)
    live = np.sort(rng.permutation(size)[locked:])
    columns = vectors[:, :size].copy()
    columns[:, live] += error / 8 * noise(rng, is_complex, 60, len(live))
    return matrix, columns, live, values[:size].copy()


def rotated(matrix, columns, live, values, width=0.0, locking_error=1e-9):
    products = (columns.conj().T @ right[:, live] for right in (columns, matrix @ columns))
    return by_jacobi(*map(np.ascontiguousarray, products), live, values, width, locking_error)


@either_kind
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("size", "locked"), [(1, 0), (2, 1), (7, 0), (7, 3), (33, 20)])
def test_ritz_vectors_continue_their_columns(size, locked, seed, is_complex):
    matrix, columns, live, values = block(seed, is_complex, size, locked)
    new = rotated(matrix, columns, live, values)
    expected = scipy.linalg.eigvalsh(*(columns.conj().T @ x for x in (matrix @ columns, columns)))
    assert new.live.tolist() == live.tolist() and not len(new.replaced)
    assert_allclose(new.values, expected[live], atol=1e-11)
    vectors = columns.copy()
    vectors[:, live] = columns @ new.weights.T
    assert_allclose(vectors.conj().T @ vectors, np.eye(size), atol=1e-13)
    assert_allclose(vectors.conj().T @ matrix @ vectors, np.diag(expected), atol=1e-10)
    assert ((vectors.conj() * columns).sum(axis=0).real > 0.9).all()


@either_kind
def test_locked_columns_that_are_not_accurate_enough_join_in(is_complex):
    matrix, columns, live, values = block(0, is_complex, 6, 2)
    matrix = matrix + 1e-4 * np.ones_like(matrix)
    assert len(rotated(matrix, columns, live, values.copy(), locking_error=1.0).live) == 4
    assert len(rotated(matrix, columns, live, values, locking_error=1e-8).live) == 6


def test_a_cluster_is_left_unturned():
    matrix, columns, live = np.array([[1, 1e-6], [1e-6, 1]]), np.eye(2), np.arange(2)
    assert_allclose(rotated(matrix, columns, live, np.ones(2), width=1e-5).weights, columns)
    assert_allclose(abs(rotated(matrix, columns, live, np.ones(2)).weights), 0.5**0.5)


@pytest.mark.parametrize("difference", [0.0, 1e-3, np.nan])
def test_dependent_columns_are_refused(difference):
    matrix, columns, live, values = block(0, False, 5)
    columns[:, 3] = columns[:, 1] + difference * columns[:, 3]
    assert rotated(matrix, columns, live, values) is None


@either_kind
@pytest.mark.parametrize("depth", [1, 2, 5, 12])
@pytest.mark.parametrize("scale", [1.0, 1e-100])
def test_andersons_weights(depth, scale, is_complex):
    rng = np.random.default_rng(depth)
    steps = scale * noise(rng, is_complex, 9, depth, 40) * 0.1 ** np.arange(depth)[:, None]
    gram = steps.conj() @ steps.transpose(0, 2, 1)
    valid = np.arange(depth)[::-1] <= rng.integers(depth, size=(9, 1))
    plain, compiled = (Anderson(depth, 1e-12, kind).weights(gram, valid) for kind in (False, True))
    assert_allclose(compiled, plain, rtol=1e-9, atol=1e-13)
