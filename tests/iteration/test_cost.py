"""What a solve costs, in products and in bytes."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support import morgan_spectrum

from bench_vs_primme.problems import ising, morgan, opaque, scattered, transmons
from ipt_sparse import eigs_near, eigsh_near


def peak_bytes(solve):
    solve()  # Compiling and importing are not the solve's memory.
    tracemalloc.start()
    try:
        solve()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("given", [True, False], ids=["diag", "probed"])
def test_working_memory_is_at_most_twelve_blocks(given):
    n, k = 30_000, 16
    matrix = morgan(n)
    diag = matrix.diagonal() if given else None
    assert peak_bytes(lambda: eigsh_near(opaque(matrix), k, diag=diag)) <= 12 * n * k * 8


def test_working_memory_without_locality_is_at_most_twelve_blocks():
    matrix, k = ising(15, field=0.2), 12
    assert peak_bytes(lambda: eigsh_near(matrix, k, tol=1e-5)) <= 12 * 2**15 * k * 8


def test_sparse_output_never_holds_the_dense_block():
    n, k = 100_000, 200
    matrix = scattered(n, 4)
    assert peak_bytes(lambda: eigsh_near(matrix, k, sparse_output=True)) <= n * k * 8 / 5


def test_resuming_from_sparse_output_never_holds_the_dense_block():
    n, k = 50_000, 200
    matrix = scattered(n, 4)
    start = eigsh_near(matrix, k, tol=1e-3, sparse_output=True).eigenvectors
    assert peak_bytes(lambda: eigsh_near(matrix, k, v0=start, sparse_output=True)) <= n * k * 8 / 2


def test_a_dense_matrix_is_not_copied():
    matrix = scattered(2000).toarray()
    assert peak_bytes(lambda: eigsh_near(matrix, 2)) <= matrix.nbytes / 4


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
@pytest.mark.parametrize(
    "arguments",
    [{}, {"sigma": 99.4}, {"indices": [5, 900, 7]}, {"method": "ritz"}, {"verify": True}],
    ids=str,
)
def test_matvecs_counts_every_column(arguments, solve):
    op = opaque(scattered(1000))
    result = solve(op, 3, **arguments)
    assert result.matvecs == op.columns


@pytest.mark.parametrize(
    ("matrix", "k", "most"),
    [
        (morgan(5000), 1, 25),
        (morgan(5000), 50, 300),
        (scattered(5000), 1, 16),
        (scattered(5000), 32, 200),
        (transmons(7, 0.004), 8, 100),
        (ising(12), 1, 60),
    ],
    ids=["morgan 1", "morgan 50", "scattered 1", "scattered 32", "transmons", "ising"],
)
def test_product_budgets(matrix, k, most):
    assert eigsh_near(opaque(matrix), k, diag=matrix.diagonal(), tol=1e-8).matvecs <= most


@pytest.mark.parametrize("n", [2000, 50_000])
def test_finding_the_diagonal_takes_a_few_dozen_products(n):
    matrix = morgan(n)
    probed, given = (eigsh_near(opaque(matrix), 2, diag=d) for d in (None, matrix.diagonal()))
    assert probed.matvecs <= given.matvecs + 60
    np.testing.assert_allclose(probed.eigenvalues, morgan_spectrum(100, 2))


def test_converged_columns_cost_no_more_products():
    matrix = sp.block_diag([morgan(500), sp.diags_array(1000 + 10.0 * np.arange(20))], "csr")
    arguments = {"diag": matrix.diagonal(), "model_space": 0}
    alone = eigsh_near(opaque(matrix), indices=[0], tol=1e-9, **arguments)
    together = eigsh_near(opaque(matrix), indices=[0, *range(500, 520)], tol=1e-9, **arguments)
    assert alone.iterations > 5
    assert together.matvecs <= alone.matvecs + 2 * 20


def test_a_converged_start_is_cheap():
    matrix = ising(11)
    cold = eigsh_near(opaque(matrix), 4, diag=matrix.diagonal(), tol=1e-9)
    warm = eigsh_near(opaque(matrix), 4, diag=matrix.diagonal(), tol=1e-8, v0=cold.eigenvectors)
    assert warm.matvecs < cold.matvecs / 2


def test_a_loose_tolerance_is_cheaper():
    loose, tight = (eigsh_near(opaque(ising(10)), 2, tol=tol) for tol in (1e-3, 1e-11))
    assert loose.matvecs < tight.matvecs


def test_long_vectors_are_multiplied_a_few_at_a_time():
    matrix, widths = morgan(100_001), []

    def product(block):
        widths.append(block.shape[1])
        return matrix @ block

    operator = LinearOperator(matrix.shape, matrix.dot, matmat=product, dtype=float)
    result = eigsh_near(operator, 30, diag=matrix.diagonal())
    np.testing.assert_allclose(result.eigenvalues, morgan_spectrum(100, 30), atol=1e-8)
    assert 8 < max(widths) <= 16
