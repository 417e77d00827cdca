"""Run by test_mpi.py under mpiexec. Every rank runs every check, and notes how each ended."""

import os
import signal
import sys
import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from mpi_runner import run_checks
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench_vs_primme.problems import morgan, scattered
from ipt_sparse import NoConvergence, eigs_near, eigsh_near
from ipt_sparse._backends.arrays import Backend
from ipt_sparse._backends.team import Team

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1
N = 500
A = scattered(N, c=8, eps=0.2)
VALUES, VECTORS = np.linalg.eigh(A.toarray())


def own_rows(n, shares=(3, 1, 5)):
    shares = np.array(shares[: comm.size]) if any(shares[: comm.size]) else np.ones(comm.size, int)
    edges = n * np.cumsum([0, *shares]) // shares.sum()
    return slice(edges[comm.rank], edges[comm.rank + 1])


ROWS = own_rows(N)


def whole(local):
    return np.concatenate(comm.allgather(local.toarray() if sp.issparse(local) else local))


def local_operator(matrix, rows, blocks=True, after=lambda product: product):
    part = matrix[rows]

    def product(x):
        return after(part @ whole(x))

    shape = (part.shape[0], part.shape[0])
    return LinearOperator(shape, product, matmat=product if blocks else None, dtype=matrix.dtype)


def verify(matrix, result, expected, hermitian=True, atol=1e-8):
    values, vectors = result.eigenvalues, whole(result.eigenvectors)
    assert vectors.shape == (matrix.shape[0], len(expected))
    for field in (values, result.residual_norms, result.indices, result.matvecs):
        assert all(np.array_equal(field, other) for other in comm.allgather(field))
    np.testing.assert_allclose(values, expected, atol=atol, rtol=0)
    assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0).max() <= 1.1 * result.tol
    own = vectors[result.indices, np.arange(len(values))]
    np.testing.assert_allclose(own, np.sqrt(result.weights), atol=1e-5)
    if hermitian:
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(values)), atol=atol)


def nearest(sigma, k):
    return np.sort(VALUES[np.argsort(abs(VALUES - sigma))[:k]])


def check_targets_with_proof():
    cases = [({}, VALUES[:5]), ({"which": "LA"}, VALUES[-5:]), ({"sigma": 99.3}, nearest(99.3, 5))]
    for options, expected in cases:
        result = eigsh_near(A[ROWS], 5, comm=comm, **options)
        verify(A, result, expected)
        assert result.complete is True and result.iterations > 2
        assert result.indices.tolist() == abs(whole(result.eigenvectors)).argmax(axis=0).tolist()


def check_indices_are_global():
    labels = [N - 1, 0, 250, 190]
    result = eigsh_near(A[ROWS], indices=labels, comm=comm)
    verify(A, result, VALUES[abs(VECTORS[labels]).argmax(axis=1)])


def check_methods():
    for method in ("picard", "acx", "anderson", "ritz"):
        result = eigsh_near(A[ROWS], 3, method=method, comm=comm)
        verify(A, result, VALUES[:3])
        assert result.method == method
    verify(A, eigsh_near(A[ROWS], 3, model_space=0, comm=comm), VALUES[:3])


def check_empty_ranks():
    for shares in ((0, 1, 1), (1, 0, 1), (1, 0, 0)):
        rows = own_rows(N, shares)
        diag = A.diagonal()[rows] if rows.stop > rows.start else None
        verify(A, eigsh_near(A[rows], 3, diag=diag, sparse_output=True, comm=comm), VALUES[:3])
        verify(A, eigsh_near(local_operator(A, rows), 3, diag=diag, comm=comm), VALUES[:3])


def check_fewer_rows_than_ranks():
    pair = sp.csr_array([[1, 2], [2, 4]])
    verify(pair, eigsh_near(pair[own_rows(2)], 2, comm=comm), [0, 5])


def check_forms_of_rows():
    part = A[ROWS]
    for form in (part.tocoo(), sp.csc_matrix(part), part.toarray(), aslinearoperator(part)):
        verify(A, eigsh_near(form, 2, comm=comm), VALUES[:2])
    eigsh_near(part, 2, comm=comm)
    assert np.array_equal(part.indices, A[ROWS].indices) and np.array_equal(part.data, A[ROWS].data)


def check_types_and_scales():
    single = eigsh_near(A[ROWS].astype(np.float32), 3, comm=comm)
    verify(A, single, VALUES[:3], atol=1e-3)
    assert single.eigenvectors.dtype == np.float32
    tiny = eigsh_near(A[ROWS] * 1e-40, 3, comm=comm)
    np.testing.assert_allclose(tiny.eigenvalues * 1e40, VALUES[:3])
    # Only the last rank's rows are complex.
    twist = sp.csr_array(([0.3j, -0.3j], ([N - 1, N - 2], [N - 2, N - 1])), (N, N))
    result = eigsh_near((A + twist)[ROWS] if LAST else A[ROWS], 3, comm=comm)
    verify(A + twist, result, np.linalg.eigvalsh((A + twist).toarray())[:3])


def check_general_matrix():
    turn = sp.csr_array(([1.0, -1.0], ([0, 299], [299, 0])), (300, 300))
    diagonal = np.hstack([1, np.arange(3.0, 301), 2])
    general = 0.05 * sp.random_array((300, 300), density=0.02, random_state=0)
    general = sp.csr_array(general + turn + sp.diags_array(diagonal))
    expected, rows = np.sort_complex(np.linalg.eigvals(general.toarray()))[:4], own_rows(300)
    for op in (general[rows], local_operator(general, rows)):
        verify(general, eigs_near(op, 4, verify=True, comm=comm), expected, hermitian=False)


def check_local_operators():
    diag = A.diagonal()[ROWS]
    for blocks, options in ((True, {"verify": True}), (False, {"diag": diag})):
        seen = []
        op = local_operator(A, ROWS, blocks, lambda y, seen=seen: seen.append(y.size) or y)
        result = eigsh_near(op, 3, comm=comm, **options)
        verify(A, result, VALUES[:3])
        assert result.matvecs * len(diag) == sum(seen)


def check_degenerate_across_ranks():
    triple = sp.csr_array(sp.block_diag([morgan(200)] * 3))
    result = eigsh_near(triple[own_rows(600)], 6, comm=comm)
    verify(triple, result, np.linalg.eigvalsh(morgan(200).toarray())[:2].repeat(3))


def check_hidden_eigenvalue_is_found():
    ends = [np.argmax(A.diagonal()[:50]), N - 1 - np.argmax(A.diagonal()[::-1][:50])]
    hidden = A + sp.csr_array(([600.0, 600.0], (ends, ends[::-1])), (N, N))
    result = eigsh_near(hidden[ROWS], 3, comm=comm)
    verify(hidden, result, np.linalg.eigvalsh(hidden.toarray())[:3])
    assert result.eigenvalues[0] < -50 and result.complete is True


def check_many_pairs_in_groups():
    result = eigsh_near(A[ROWS], 110, sparse_output=True, comm=comm)
    verify(A, result, VALUES[:110])
    assert result.history[-1].group > 0 and result.eigenvectors.format == "csc"
    assert result.indices.tolist() == abs(whole(result.eigenvectors)).argmax(axis=0).tolist()


def check_resuming():
    with pytest.raises(NoConvergence) as caught:
        eigsh_near(A[ROWS], 3, maxiter=3, comm=comm)
    resumed = eigsh_near(A[ROWS], 3, v0=caught.value.result.eigenvectors, comm=comm)
    verify(A, resumed, VALUES[:3])
    assert eigsh_near(A[ROWS], 3, v0=VECTORS[ROWS, :3], comm=comm).iterations < resumed.iterations


def check_sparse_start_with_phases():
    for rows in (ROWS, own_rows(N, (1, 0, 1))):
        start = np.where(abs(VECTORS[rows, :3]) > 1e-13, VECTORS[rows, :3], 0) * [1j, 0, -1e200]
        v0 = sp.csc_array(start) if len(start) else None
        result = eigsh_near(A[rows], 3, v0=v0, comm=comm)
        verify(A, result, VALUES[:3])
        first = result.history[0].residual_norms
        assert max(first[0], first[2]) < 1e-6 * first[1], first


def check_part_of_the_world():
    alone = comm.Split(comm.rank)
    result = eigsh_near(A, 1 + comm.rank, comm=alone)
    np.testing.assert_allclose(result.eigenvalues, VALUES[: 1 + comm.rank])
    alone.Free()


def check_bad_input_on_one_rank():
    part, height = A[ROWS], ROWS.stop - ROWS.start
    broken, skewed = part.copy(), part.copy()
    broken.data[0], skewed.data[:20] = np.nan, skewed.data[:20] + 1
    cases = [
        (ValueError, "NaN", {"op": broken}),
        (ValueError, "not Hermitian", {"op": skewed}),
        (TypeError, "cannot use a str", {"op": "matrix"}),
        (ValueError, "own rows", {"op": part[:-1]}),
        (ValueError, "k must be a whole number", {"k": 0}),
        (ValueError, "diag must be a vector", {"diag": np.ones(height + 1)}),
        (ValueError, "v0 must have", {"v0": np.ones(height + 1)}),
    ]
    if comm.size > 1:
        cases += [
            (ValueError, "k must be the same", {"k": 4}),
            (ValueError, "tol must be the same", {"tol": 1e-3}),
            (ValueError, "own rows", {"op": A}),
            (ValueError, "own rows", {"op": local_operator(A, ROWS)}),
            (ValueError, "on every rank or on none", {"diag": np.ones(height)}),
            (ValueError, "on every rank or on none", {"v0": np.ones(height)}),
        ]
    for kind, words, change in cases:
        with pytest.raises(kind, match=words):
            eigsh_near(**({"op": part, "k": 3} | (change if LAST else {})), comm=comm)
    with pytest.raises(TypeError, match="mpi4py communicator"):
        eigsh_near(part, 3, comm="world")


def failing(call, action):
    """A function that passes its argument on, but on the last rank calls `action` once."""
    calls = []

    def function(argument):
        calls.append(None)
        if LAST and len(calls) == call:
            action()
        return argument

    return function


def divide_by_zero():
    return 1 / 0


def check_exception_in_operator_keeps_the_work():
    for blocks in (True, False):
        counter = mock.Mock(side_effect=lambda product: product)
        eigsh_near(local_operator(A, ROWS, blocks, counter), 3, diag=A.diagonal()[ROWS], comm=comm)
        op = local_operator(A, ROWS, blocks, failing(counter.call_count - 3, divide_by_zero))
        with pytest.raises(ZeroDivisionError) as caught:
            eigsh_near(op, 3, diag=A.diagonal()[ROWS], comm=comm)
        assert LAST or f"rank {comm.size - 1}" in str(caught.value.__cause__)
        np.testing.assert_allclose(caught.value.result.eigenvalues, VALUES[:3], atol=0.1)
        assert whole(caught.value.result.eigenvectors).shape == (N, 3)


def check_callback_on_one_rank():
    seen = []
    result = eigsh_near(A[ROWS], 3, callback=seen.append if LAST else None, comm=comm)
    assert seen == (list(result.history) if LAST else [])

    class Local(Exception):
        """It cannot be pickled."""

    def stop():
        raise Local("enough")

    with pytest.raises(Local if LAST else RuntimeError, match="enough") as caught:
        eigsh_near(A[ROWS], 3, callback=failing(3, stop) if LAST else None, comm=comm)
    assert caught.value.result.iterations == 3


def check_ctrl_c_on_one_rank():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    press = partial(os.kill, os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as caught:
        eigsh_near(A[ROWS], 3, callback=failing(3, press), comm=comm)
    np.testing.assert_allclose(caught.value.result.eigenvalues, VALUES[:3], atol=0.1)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def check_exception_anywhere_on_one_rank():
    def run_out():
        raise MemoryError("no room")

    for call in range(1, 1000, 3):
        trap = failing(call, run_out)
        with mock.patch.object(Backend, "held", trapped(Backend.held, trap)):
            try:
                result = eigsh_near(A[ROWS], 2, comm=comm)
            except MemoryError as error:
                assert str(error) == "no room"
            else:
                break
    assert call > 20
    verify(A, result, VALUES[:2])


def trapped(method, trap):
    return lambda self, argument: method(self, trap(argument))


def check_messages_and_memory_of_a_long_matrix():
    """This size takes the compiled kernels."""
    n, sent, counts = 240_000, [], []
    rows = own_rows(n, (1, 1, 1))
    part, swap = morgan(n)[rows], Team.swap

    def counted_swap(self, outgoing, incoming):
        sent.append(sum(len(array) for array in outgoing.values()))
        swap(self, outgoing, incoming)

    solve = partial(eigsh_near, part, 4, model_space=6, comm=comm)
    with (
        mock.patch.object(Team, "swap", counted_swap),
        mock.patch.object(Team, "total", autospec=True, side_effect=Team.total) as total,
    ):
        result = solve(callback=lambda _: counts.append(total.call_count))
    verify(morgan(n), result, np.linalg.eigvalsh(morgan(100).toarray())[:4])
    assert set(sent) == {(comm.rank > 0) + (not LAST)}
    assert np.median(np.diff(counts)) <= 4
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 70 * 8 * n / comm.size


if __name__ == "__main__":
    run_checks([f for name, f in globals().items() if name.startswith("check_")], sys.argv[1])
