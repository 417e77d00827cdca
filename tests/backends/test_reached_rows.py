"""Opaque operators, whose vectors are worked on only as far as products have reached."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support import check, check_general, ladder, shuffled, true_residuals, wanted, with_spectrum

from bench_vs_primme.problems import morgan, opaque
from ipt_sparse import eigs_near, eigsh_near
from ipt_sparse._backends.reached import CompiledReachedBackend, ReachedBackend
from ipt_sparse._native import has_kernels

N = 12_000
VALUES = ladder(N, [0.0, 0.0, 0.01, 1.0, 1.0])


@pytest.fixture(autouse=True)
def extents(either_backend, monkeypatch):
    """How many rows each group ended on."""
    found, restore = [], ReachedBackend.restore_order

    def noting(self, block):
        found.append(self.extent)
        restore(self, block)

    monkeypatch.setattr(ReachedBackend, "restore_order", noting)
    return found


@pytest.fixture(scope="module")
def matrix():
    return with_spectrum(VALUES, 0.2)


def test_products_match_those_in_the_operators_own_order():
    n, rng = 3000, np.random.default_rng(0)
    backend = (CompiledReachedBackend if has_kernels() else ReachedBackend)(rng.random(n))
    diagonal, active = backend.diagonal.copy(), np.array([0, 2])
    matrix = sp.random_array((n, n), density=3 / n, random_state=0, format="csr")
    rows, values = np.sort(rng.choice(n, 5, replace=False)), rng.random((3, 5))
    block, expected = backend.spread(values, rows, float), np.zeros((3, n))
    expected[:, rows] = values
    for _ in range(8):
        backend.deinterleave(matrix @ backend.interleave(block, active), active, block)
        expected[active] = expected[active] @ matrix.T
        assert_array_equal(backend.gather(np.arange(n), block)[0], expected)
        assert not block[:, backend.extent :].any()
    assert 1024 < backend.extent < n
    assert_array_equal(backend.smallest(backend.diagonal, 50), np.argsort(diagonal)[:50])
    backend.restore_order(block)
    assert_array_equal(block, expected)


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("target", [{}, {"which": "LA"}, {"sigma": 5000.3}], ids=str)
def test_the_pairs_are_true(matrix, extents, target, method):
    result = eigsh_near(opaque(matrix), 6, diag=matrix.diagonal(), method=method, **target)
    check(matrix, result, wanted(VALUES, 6, **target))
    assert extents


def test_the_work_on_a_band_stays_near_the_wanted_rows(extents):
    band, places = shuffled(morgan(N))
    result = eigsh_near(opaque(band), indices=places[[7, 4000, 9000]], diag=band.diagonal())
    check(band, result, [8, 4001, 9001], atol=1e-6)
    assert max(extents) < 200


@pytest.mark.parametrize("unit", [1e-200, 1j], ids=["tiny", "complex"])
def test_entries_of_any_size_and_phase_are_reached(matrix, extents, unit):
    result = eigs_near(opaque(unit * matrix), 5, sigma=0, diag=unit * matrix.diagonal())
    assert_allclose(np.sort(abs(result.eigenvalues / unit)), VALUES[:5], atol=1e-8)
    assert extents


def test_a_complex_shift_of_a_real_operator(matrix, extents):
    result = eigs_near(opaque(matrix), 4, sigma=700.2 + 0.5j, diag=matrix.diagonal())
    check_general(matrix, result, wanted(VALUES, 4, sigma=700.2))
    assert extents


def test_an_operator_with_a_matvec_alone_and_a_wrong_diagonal(matrix, extents):
    operator = LinearOperator(matrix.shape, lambda x: matrix @ x, dtype=float)
    result = eigsh_near(operator, 5, diag=-matrix.diagonal())
    check(matrix, result, VALUES[:5])
    assert extents and "arpack" not in result.method


def test_a_nan_on_a_row_that_was_not_yet_reached_is_reported():
    band = morgan(N)

    def product(x):
        image = band @ x
        image[N // 2] = np.nan if x[8].any() else 0
        return image

    operator = LinearOperator(band.shape, product, matmat=product, dtype=float)
    with pytest.raises(ValueError, match="NaN"):
        eigsh_near(operator, 4, diag=band.diagonal(), verify=False)


def test_the_partial_result_of_an_interrupt_is_in_the_operators_order(matrix, extents):
    def interrupt(sweep):
        if sweep.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        eigsh_near(opaque(matrix), 6, diag=matrix.diagonal(), callback=interrupt)
    result = caught.value.result
    assert_allclose(result.residual_norms, true_residuals(matrix, result), rtol=1e-5, atol=1e-12)
    assert extents and result.residual_norms.max() < 0.1


def test_a_real_diagonal_that_is_wrong_is_replaced_by_the_complex_one(matrix, extents):
    turned = np.exp(0.3j) * matrix
    result = eigs_near(opaque(turned), 5, sigma=0, diag=-matrix.diagonal())
    check_general(turned, result, np.exp(0.3j) * VALUES[:5])
    assert extents
