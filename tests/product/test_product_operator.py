"""`ProductOperator` equals the matrix that Kronecker products give."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, eigsh
from support import check, check_general, random_terms, wanted

from bench_vs_primme.problems.operators import lowering, tensor_sum
from bench_vs_primme.problems.sums import transmon_array, zz_labels, zz_shifts
from ipt_sparse import ProductOperator, diagnose, eigs_near, eigsh_near
from ipt_sparse._operators import product

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


@pytest.mark.parametrize("seed", range(12))
def test_every_view_equals_the_built_matrix(seed):
    dims, terms = random_terms(seed, hermitian=False, coupling=1.0)
    op, matrix = ProductOperator(dims, terms), tensor_sum(dims, terms).toarray()
    rng = np.random.default_rng(seed)
    block, rows = rng.standard_normal((len(matrix), 3)), rng.integers(len(matrix), size=20)
    assert isinstance(op, LinearOperator) and op.dtype == matrix.dtype
    assert op.tocsr().has_canonical_format
    for ours, theirs in [
        (op.tocsr().toarray(), matrix),
        (op.diagonal(), matrix.diagonal()),
        (op.submatrix(rows), matrix[np.ix_(rows, rows)]),
        (op @ block, matrix @ block),
        (op @ (1j * block[:, 0]), 1j * matrix @ block[:, 0]),
        (op.rmatvec(block[:, 0]), matrix.conj().T @ block[:, 0]),
        (op.T.tocsr().toarray(), matrix.T),
        ((np.float64(2) * op - op.H / 4j).tocsr().toarray(), 2 * matrix - matrix.conj().T / 4j),
        ((op @ op.H).tocsr().toarray(), matrix @ matrix.conj().T),
        ((op.T * op).diagonal(), (matrix.T @ matrix).diagonal()),
        (sum([op, op * 3]).tocsr().toarray(), 4 * matrix),
        (pickle.loads(pickle.dumps(op)) @ block, matrix @ block),
    ]:
        assert_allclose(ours, theirs, atol=1e-12, rtol=1e-10)
    assert_array_equal(op.occupations_of(rows), np.transpose(np.unravel_index(rows, dims)))
    assert_array_equal(op.row_of(op.occupations_of(rows)), rows)


def test_row_numbers_and_blocks_of_a_huge_operator():
    op = ProductOperator([2] * 100, [(1, {0: Z}), (0.5, dict.fromkeys(range(100), X))])
    assert op.row_of([1] + [0] * 99) == 2**99
    assert op.occupations_of(2**100 - 2).tolist() == [1] * 99 + [0]
    assert_array_equal(op.submatrix([0, 2**100 - 1]), [[1, 0.5], [0.5, -1]])


def test_complex_factors_of_a_real_operator_give_real_arithmetic():
    assert ProductOperator([2, 2], [(1, {0: X, 1: X}), (1, {0: Y, 1: Y})]).dtype == float


def test_factors_are_copied_even_from_a_generator_that_reuses_one():
    factor = np.zeros((2, 2))

    def terms():
        for site in range(2):
            factor[1, 1] = site + 1
            yield 1, {site: factor}

    op = ProductOperator([2, 2], terms())
    factor[:] = 7
    assert_array_equal(op.diagonal(), [0, 2, 1, 3])


@pytest.fixture(params=["built", "built if needed", "never built"])
def storage(request, monkeypatch):
    if request.param != "built":
        monkeypatch.setattr(product, "_QUICK", 0)
    if request.param == "never built":
        monkeypatch.setattr(product, "_SHARE", 0)
        monkeypatch.delattr(ProductOperator, "_unsorted_csr")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("target", [{}, {"which": "LA"}, {"sigma": 6.1}])
def test_eigsh_near(seed, target, storage):
    dims, terms = random_terms(seed)
    matrix = tensor_sum(dims, terms)
    expected = wanted(np.linalg.eigvalsh(matrix.toarray()), 9, **target)
    check(matrix, eigsh_near(ProductOperator(dims, terms), 9, **target), expected)


def test_eigs_near(storage):
    dims, terms = random_terms(2, hermitian=False)
    matrix = tensor_sum(dims, terms)
    expected = wanted(np.linalg.eigvals(matrix.toarray()), 1)
    check_general(matrix, eigs_near(ProductOperator(dims, terms), 1), expected)


def test_other_tools_take_it():
    op = ProductOperator(*transmon_array(2, 2))
    assert_allclose(eigsh(op, 2, which="SA")[0], eigsh_near(op, 2).eigenvalues, atol=1e-9)
    assert diagnose(op, 2).hermitian


def test_local_states_need_neither_the_matrix_nor_full_blocks():
    op = ProductOperator(*transmon_array(3, 3))
    labels = op.row_of(zz_labels(9, [(3, 4)]))
    eigsh_near(op, indices=labels)
    tracemalloc.start()
    result = eigsh_near(op, indices=labels, sparse_output=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 28 * op.shape[0] / 2
    assert_allclose(1e9 * zz_shifts(result.eigenvalues, [(3, 4)]), 263_495.8, atol=0.1)
    assert eigsh_near(op, 10).complete


@pytest.mark.parametrize(
    ("dims", "terms", "error", "message"),
    [
        ([2, 0], [], ValueError, "dims must"),
        (4, [], ValueError, "dims must"),
        ([2, 3], [(1, {1: X})], ValueError, r"term 0 on site 1 has shape \(2, 2\)"),
        ([2], [(1, {0: [1, 2]})], ValueError, "square matrix"),
        ([2], [(1, {0: X}), (1, {1: X})], ValueError, "term 1 acts on site 1"),
        ([2], [(1, {-1: X})], ValueError, "sites are 0 to 0"),
        ([2], [(np.nan, {0: X})], ValueError, "coefficient of term 0 holds NaN"),
        ([2], [(1, {0: sp.csr_array([[np.inf, 0], [0, 0]])})], ValueError, "site 0 holds NaN"),
        ([2], [(1e300, {0: 1e300 * X})], ValueError, "holds NaN or infinity"),
        ([2], [{0: X}], TypeError, "must be a pair"),
        ([2], [("g", {0: X})], TypeError, "must be a number"),
        (
            [4] * 12,
            [(1, dict.fromkeys(range(12), np.ones((4, 4))))],
            ValueError,
            "entries in a row",
        ),
    ],
)
def test_bad_terms(dims, terms, error, message):
    with pytest.raises(error, match=message):
        ProductOperator(dims, terms)


@pytest.mark.parametrize("ask", [ProductOperator.diagonal, ProductOperator.tocsr, eigsh_near])
@pytest.mark.parametrize("sites", [21, 600])
def test_a_full_vector_that_cannot_fit_is_refused(ask, sites):
    with pytest.raises(MemoryError, match="dressed_states"):
        ask(ProductOperator([4] * sites, [(1, {0: lowering(4) + lowering(4).T})]))


@pytest.mark.parametrize(
    "extra",
    [
        [(0.01, {0: lowering(2), 5: lowering(2).T})],
        [(1e-6j, {3: Z})],
        [(0.01, {7: lowering(2)})],
        [(1e-3j, dict.fromkeys(range(12), X))],
        [(0.01, {0: X, 1: X, 2: np.diag([0, 1j])})],
        [(0.01, {0: lowering(2)}), (0.010001, {0: lowering(2).T})],
    ],
)
def test_a_sum_that_is_not_hermitian_is_refused(extra):
    terms = [(5.0 + i, {i: Z}) for i in range(12)] + [(0.1, {0: X, 1: X})]
    with pytest.raises(ValueError, match="not Hermitian .*(conjugates|not real)"):
        eigsh_near(ProductOperator([2] * 12, terms + extra))


def traced(work):
    """The result of `work`, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_long_sum_copies_no_terms():
    parts = [ProductOperator([2] * 4, [(1 + site, {site: Z})]) for site in range(4)]
    total = sum(parts * 1000)
    longer, peak = traced(lambda: parts[0] + total - parts[1])
    assert peak < 8 * 4000
    diagonals = [part.diagonal() for part in parts]
    assert_allclose(longer.diagonal(), 1000 * sum(diagonals) + diagonals[0] - diagonals[1])
    assert_allclose(pickle.loads(pickle.dumps(total)).diagonal(), 1000 * sum(diagonals))


def ising(sites):
    terms = [(1 + 0.1 * i, {i: Z}) for i in range(sites)]
    return ProductOperator([2] * sites, terms + [(0.3, {i: X, i + 1: Y}) for i in range(sites - 1)])


def test_products_merge_like_terms():
    """Unmerged, this power would have 7^12 terms. There are only 4^4 strings of Pauli matrices."""
    op = power = ising(4)
    for _ in range(11):
        power = power @ op
    expected = np.linalg.matrix_power(op.tocsr().toarray(), 12)
    assert_allclose(power.tocsr().toarray(), expected, atol=1e-13 * abs(expected).max())
    down = ProductOperator([2], [(1, {0: lowering(2)})])
    assert "of 0 terms" in repr(down @ down) and not (down @ down).tocsr().nnz


def test_algebra_is_refused_past_its_limits():
    square = ising(40) @ ising(40)
    with pytest.raises(ValueError, match="limit of 1,000,000 pairs"):
        square @ square
    with pytest.raises(ValueError, match="entries in a row"):
        for _ in range(100):
            square = square + square
    dense = np.ones((40, 40))
    left, right = (ProductOperator([40] * 4, [(1, {i: dense, i + 1: dense})]) for i in (0, 2))
    with pytest.raises(ValueError, match="entries in a row"):
        left @ right
    huge = ProductOperator([2], [(1, {0: 1e200 * X})])
    for overflow in (lambda: huge @ huge, lambda: np.nan * huge):
        with pytest.raises(ValueError, match="NaN or infinity"):
            overflow()


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_large_sparse_site_takes_memory_for_its_entries_alone(phase):
    levels, rng = 2000, np.random.default_rng(0)
    places = tuple(rng.integers(levels, size=(2, levels)))
    hops = sp.csr_array((phase * rng.random(levels), places), (levels, levels))
    bare, hops = sp.diags_array(np.arange(levels, dtype=float)), hops + hops.conj().T
    terms = [(1, {0: bare}), (0.3, {1: Z}), (0.1, {0: hops, 1: X})]
    op, peak = traced(lambda: ProductOperator([levels, 2], terms))
    assert peak < 4 * levels**2
    matrix = sp.kron(bare, np.eye(2)) + sp.kron(sp.eye(levels), 0.3 * Z) + sp.kron(0.1 * hops, X)
    assert abs(op.tocsr() - matrix).max() < 1e-12
    assert_allclose(eigsh_near(op, 2).eigenvalues, eigsh_near(matrix, 2).eigenvalues)
    with pytest.raises(ValueError, match="not Hermitian"):
        eigsh_near(op + ProductOperator(op.dims, [(0.01, {0: sp.triu(hops, 1)})]))
