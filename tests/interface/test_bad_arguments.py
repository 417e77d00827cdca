"""Bad input gets a quick error that names the cause."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import eigs_near, eigsh_near

N = 500
both_solvers = pytest.mark.parametrize("solve", [eigsh_near, eigs_near])

BAD_VALUES = [
    *[({"k": k}, "k") for k in (0, -1, N + 1, 2.5, True)],
    ({"indices": [1, 2, 1]}, "repeated"),
    ({"indices": [0, N]}, "range"),
    ({"indices": [-1]}, "range"),
    *[({"indices": rows}, "indices") for rows in ([], [0.5], [[0, 1]], [True, False])],
    ({"indices": [0, 1], "k": 3}, "indices"),
    ({"indices": [0], "which": "SA"}, "which"),
    ({"indices": [0], "sigma": 0}, "sigma"),
    ({"which": "LA", "sigma": 0}, "sigma"),
    ({"which": "lowest"}, "'LM'.*'SM'"),
    ({"which": "SM", "sigma": 1}, "nearest sigma"),
    ({"mode": "cayley", "sigma": 1}, "leave it out"),
    ({"OPpart": "r", "sigma": 1}, "leave it out"),
    ({"sigma": np.nan}, "sigma"),
    *[({"tol": tol}, "tol") for tol in (-1, np.nan, np.inf)],
    *[({"maxiter": count}, "maxiter") for count in (0, 1.5)],
    ({"method": "lanczos"}, "anderson"),
    ({"model_space": -1}, "model_space"),
    ({"diag": np.ones(N - 1)}, "diag"),
    ({"diag": np.eye(N)}, "diag"),
    ({"diag": 1.0}, "diag"),
    ({"diag": np.full(N, np.nan)}, "diag"),
    ({"v0": np.ones(N + 1)}, "v0"),
    ({"v0": np.ones((2, N)), "k": 2}, "v0"),
    ({"v0": np.ones((N, 3)), "k": 2}, "v0"),
    ({"v0": np.full(N, np.inf)}, "v0"),
]


@both_solvers
@pytest.mark.parametrize(("arguments", "cause"), BAD_VALUES, ids=[cause for _, cause in BAD_VALUES])
def test_bad_values(arguments, cause, solve):
    with pytest.raises(ValueError, match=cause):
        solve(morgan(N), **arguments)


@pytest.mark.parametrize("name", ["sigma", "tol", "callback", "executor", "v0", "diag"])
def test_arguments_of_the_wrong_type(name):
    with pytest.raises(TypeError, match=name):
        eigsh_near(morgan(N), **{name: ["a"] * N if name == "diag" else "a"})


def test_bad_arguments_cost_no_products():
    op = opaque(morgan(N))
    for arguments, _ in BAD_VALUES:
        with pytest.raises(ValueError):
            eigsh_near(op, **arguments)
        assert op.columns == 0, arguments


def test_complex_sigma_points_to_eigs_near():
    with pytest.raises(ValueError, match="eigs_near"):
        eigsh_near(morgan(N), sigma=1j)


@both_solvers
@pytest.mark.parametrize(
    "op",
    [None, "matrix", 3.0, {0: 1}, lambda x: x, np.full((2, 2), "a"), np.full((2, 2), None)],
    ids=["None", "str", "float", "dict", "function", "strings", "objects"],
)
def test_unusable_operators(op, solve):
    with pytest.raises(TypeError, match="operator|matrix"):
        solve(op, 1)


@both_solvers
@pytest.mark.parametrize(
    "op",
    [
        np.ones((3, 4)),
        np.ones(3),
        np.ones((2, 2, 2)),
        np.ones((0, 0)),
        sp.csr_array((4, 3)),
        opaque(np.ones((3, 4))),
    ],
)
def test_operators_that_are_not_square(op, solve):
    with pytest.raises(ValueError, match="square"):
        solve(op, 1)


@both_solvers
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, lambda a: opaque(sp.csr_array(a))])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (400, 400), (300, 450)], ids=str)
def test_non_finite_entries_anywhere(place, bad, kind, solve):
    matrix = morgan(N).toarray()
    matrix[place] = matrix[place[::-1]] = bad
    with pytest.raises(ValueError, match="(?i)finite|NaN"):
        solve(kind(matrix), 2)


NOT_HERMITIAN = {
    "general": scattered(N, symmetric=False).toarray(),
    "upper triangle": np.triu(morgan(N).toarray()),
    "lower triangle": np.tril(morgan(N).toarray()),
    "complex symmetric": morgan(N).toarray() + 0.1j * (np.eye(N, k=1) + np.eye(N, k=-1)),
    "complex diagonal": morgan(N).toarray() + 0.1j * np.eye(N),
    "tiny units": 1e-30 * scattered(N, symmetric=False).toarray(),
}


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, opaque])
@pytest.mark.parametrize("name", NOT_HERMITIAN)
def test_non_hermitian_input_points_to_eigs_near(name, kind):
    with pytest.raises(ValueError, match="eigs_near"):
        eigsh_near(kind(NOT_HERMITIAN[name]), 3)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, aslinearoperator])
def test_one_asymmetric_entry_far_from_the_targets(kind):
    matrix = morgan(N).toarray()
    matrix[300, 450] = 0.01
    with pytest.raises(ValueError, match="eigs_near"):
        eigsh_near(kind(matrix), 1)


def test_a_product_of_the_wrong_shape():
    op = LinearOperator((N, N), lambda x: x, matmat=lambda block: block[:-1], dtype=float)
    with pytest.raises(ValueError, match="shape"):
        eigsh_near(op, 3)


def test_a_real_operator_that_returns_complex_numbers():
    matrix = morgan(N) + 0.1j * (sp.eye_array(N, k=1) - sp.eye_array(N, k=-1))
    with pytest.raises(TypeError, match="complex"):
        eigsh_near(LinearOperator((N, N), matrix.dot, dtype=float), 3)


@both_solvers
def test_too_many_vectors_for_memory(solve):
    op = opaque(sp.eye_array(3_000_000))
    with pytest.raises(MemoryError, match=r"\d GB.*sparse_output"):
        solve(op, 1_000_000)
    assert op.columns == 0


def test_too_large_a_model_space_for_memory():
    with pytest.raises(MemoryError, match=r"\d GB.*model_space"):
        eigsh_near(sp.diags_array(np.arange(500_000.0)), 1, model_space=400_000)
