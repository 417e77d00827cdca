"""What only a stored sparse matrix allows: the series for the steps, and sectors."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import DTYPES, check, check_pairs, shuffled, spectrum, wanted, with_spectrum

from bench_vs_primme.problems import ising, morgan, scattered
from bench_vs_primme.problems.workloads import WORKLOADS
from ipt_sparse import eigs_near, eigsh_near
from ipt_sparse._backends.compiled import CompiledBackend
from ipt_sparse._backends.cpu import PlainBackend
from ipt_sparse._backends.series import Partition, Terms
from ipt_sparse._operators.host import HostSparseMatrix


@pytest.mark.parametrize("dtype", DTYPES[1::2])
@pytest.mark.parametrize("kind", [PlainBackend, CompiledBackend])
@pytest.mark.no_sweeps
def test_the_series_sums_to_the_inverse_outside_the_model(kind, dtype):
    n, rng, rows = 300, np.random.default_rng(0), np.array([0, 17, 299])
    matrix = 1e30 * with_spectrum(
        np.arange(1.0, n + 1), 0.3, complex_entries=dtype is np.complex128
    )
    op, columns = HostSparseMatrix(kind(n), matrix / 1e10, True, None), np.arange(1, 12)
    shifts, outside = -1e20 * np.arange(11.0), np.setdiff1d(np.arange(n), rows)
    steps = (1e-9 * rng.normal(size=(12, n))).astype(dtype).astype(op.backend.history_dtype(dtype))
    first, sizes = steps.copy(), np.linalg.norm(steps[columns], axis=1).astype(float)
    none = np.zeros((3, 3), steps.dtype)
    partition = Partition(op.diagonal, op.coupling_unit, rows, np.ones(3), none)
    terms = Terms(columns, shifts, np.full(11, 1e18), sizes, np.zeros(11), np.ones((1, 3), bool))
    changes, _ = op.backend.sum_series(op.couplings, partition, terms, 20, steps)
    assert (changes < 1e-6).all()

    dense = op.matrix.toarray()
    for column, shift in zip(columns, shifts, strict=True):
        forces = (shift - op.diagonal) * first[column] + dense[:, rows] @ first[column, rows]
        expected = first[column].astype(dtype)
        shifted = (shift * np.eye(n) - dense)[np.ix_(outside, outside)]
        expected[outside] = np.linalg.solve(shifted, forces[outside])
        assert_allclose(steps[column], expected, atol=1e-14)


@pytest.mark.usefixtures("either_backend")
def test_the_series_saves_sweeps():
    matrix = ising(12)
    plain, summed = (eigsh_near(matrix, 4, method=method) for method in ("anderson", "auto"))
    check(matrix, summed, plain.eigenvalues)
    assert summed.method == "anderson" and summed.iterations < 0.7 * plain.iterations


@pytest.mark.usefixtures("either_backend")
def test_the_series_beside_a_wall_too_high_for_single_precision():
    matrix = ising(9)
    with_wall = sp.block_diag([matrix, [[1e45]]], format="csr")
    plain, walled = (eigsh_near(m, 1, model_space=1, tol=1e-8) for m in (matrix, with_wall))
    assert_allclose(walled.eigenvalues, plain.eigenvalues)
    assert walled.iterations <= plain.iterations + 1


def test_the_series_follows_the_eigenvalue_of_a_lone_column():
    matrix = ising(9)
    result = eigsh_near(matrix, 1, model_space=1, tol=1e-8)
    check_pairs(matrix, result)
    assert result.method == "anderson" and len(result.history) <= 3


@pytest.mark.usefixtures("either_backend")
@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_a_series_in_single_precision_leaves_true_residuals(unit):
    matrix = unit * WORKLOADS["acetonitrile"].task(quanta=4).matrix
    result = eigsh_near(matrix, 12)
    check_pairs(matrix, result)
    assert result.method == "anderson"


@pytest.mark.parametrize("target", [{}, {"which": "LA"}], ids=str)
def test_sectors_whose_diagonals_misjudge_their_shares(target):
    """Couplings push the ends of the first sector outwards by many levels."""
    blocks = [morgan(3000, 6.0), morgan(3000, 0.2) + 0.4 * sp.eye_array(3000)]
    far = sp.csr_array(
        scattered(3000, eps=5.0) - sp.diags_array(scattered(3000, eps=5.0).diagonal())
    )
    blocks = [sp.csr_array(block + far) for block in blocks]
    matrix = shuffled(sp.block_diag(blocks))[0]
    result = eigsh_near(matrix, 30, **target)
    check_pairs(matrix, result)
    assert result.history[-1].group >= 1
    alone = [eigsh_near(block, 30, method="ritz", **target).eigenvalues for block in blocks]
    assert_allclose(result.eigenvalues, wanted(np.hstack(alone), 30, **target), atol=1e-7)


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
def test_windows_with_and_without_close_levels(solve):
    values = np.arange(600.0)
    values[[130, 131, 132]] = 130, 130, 130 + 1e-6
    matrix = with_spectrum(values, 0.02)
    result = solve(matrix, 250)
    check_pairs(matrix, result, hermitian=solve is eigsh_near)
    assert_allclose(result.eigenvalues, spectrum(matrix)[:250], atol=1e-9)
