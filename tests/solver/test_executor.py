"""Groups of columns on thread pools, process pools and a local Dask cluster."""

import multiprocessing
import os
import sys
import threading
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from support import launch, needs_mpi
from threadpoolctl import threadpool_info

from bench_vs_primme.parallel import local_dask
from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import NoConvergence, eigs_near, eigsh_near
from ipt_sparse._backends.threads import thread_limit, usable_cores

N = 600
A = scattered(N, c=8, eps=0.2)


@cache
def reference():
    return np.linalg.eigh(A.toarray())


def verify(matrix, result, expected):
    values, vectors = result
    vectors = vectors.toarray() if sp.issparse(vectors) else vectors
    np.testing.assert_allclose(values, expected, atol=1e-8, rtol=0)
    assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0).max() <= 1.1 * result.tol
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(values)), atol=1e-7)
    assert len({sweep.group for sweep in result.history}) > 1


def assert_finished_groups_kept(result, k):
    kept = result.eigenvalues[result.converged]
    assert k // 3 < len(kept) < k and result.complete is None
    nearest = abs(kept[:, None] - reference()[0]).argmin(axis=1)
    np.testing.assert_allclose(kept, reference()[0][nearest], atol=1e-8)
    assert len(set(nearest)) == len(kept)


class Trapped:
    """The matrix `A`, which calls `action` when it is applied to the state at level 1."""

    shape, dtype = A.shape, A.dtype

    def __init__(self, action):
        self.action = action

    def matmat(self, block):
        if (block[A.diagonal() == 1] == 1).any() and np.count_nonzero(block) == block.shape[1]:
            self.action()
        return A @ block

    def diagonal(self):
        return A.diagonal()


class Awkward(Exception):
    """It can be pickled, but not unpickled."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def fail_awkwardly():
    raise Awkward("bad", "luck")


class DieOnce:
    def __init__(self, marker):
        self.marker = marker

    def __call__(self):
        if not Path(self.marker).exists():
            Path(self.marker).touch()
            os._exit(1)


class Inline(Executor):
    """Runs each task at once, except that it loses task number `lost`."""

    def __init__(self, workers, lost=None):
        self._max_workers, self.lost, self.tasks = workers, lost, 0

    def submit(self, task):
        future = Future()
        if self.tasks == self.lost:
            future.set_exception(ConnectionError("lost"))
        else:
            future.set_result(task())
        self.tasks += 1
        return future


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    pytest.importorskip("distributed", reason="needs dask[distributed]")
    with local_dask(2) as executor:
        yield executor


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


def test_extremes_match_lapack(executor):
    lowest = eigsh_near(A, 40, executor=executor, callback=lambda sweep: None)
    verify(A, lowest, reference()[0][:40])
    assert lowest.complete is True
    highest = eigsh_near(A.toarray(), 24, which="LA", executor=executor)
    verify(A, highest, reference()[0][-24:])


def test_labels_match_lapack(executor):
    labels = np.random.default_rng(0).permutation(N)[:20]
    values, vectors = reference()
    result = eigsh_near(Trapped(tuple), indices=labels, executor=executor)
    verify(A, result, values[abs(vectors[labels]).argmax(axis=1)])


@pytest.mark.parametrize("splitting", [0, 1e-7, 0.3])
def test_clusters_at_the_edges_of_groups(threads, splitting):
    chains = [morgan(100) + copy * splitting * sp.eye_array(100) for copy in range(7)]
    matrix = sp.csr_array(sp.block_diag(chains))
    expected = np.linalg.eigvalsh(matrix.toarray())[:45]
    verify(matrix, eigsh_near(matrix, 45, executor=threads), expected)


def test_interior_with_sparse_output(threads):
    values = reference()[0]
    result = eigsh_near(A, 30, sigma=300.2, sparse_output=True, executor=threads)
    verify(A, result, np.sort(values[np.argsort(abs(values - 300.2))[:30]]))


def test_general_matrix(threads):
    general = scattered(300, c=8, symmetric=False)
    expected = np.sort_complex(np.linalg.eigvals(general.toarray()))[:20]
    np.testing.assert_allclose(eigs_near(general, 20, executor=threads)[0], expected, atol=1e-8)


def test_threads_share_no_work_space(threads):
    """This size takes the compiled kernels. The answer is the same to the last bit."""
    matrix = morgan(40_000)
    together, alone = (
        eigsh_near(opaque(matrix), 16, diag=matrix.diagonal(), executor=pool)
        for pool in (threads, Inline(1))
    )
    verify(matrix, together, np.linalg.eigvalsh(morgan(200).toarray())[:16])
    np.testing.assert_allclose(together.eigenvectors, alone.eigenvectors, atol=1e-12)


def test_few_tasks_and_true_counts():
    pool, op, seen = Inline(1), opaque(A), []
    callback = lambda sweep: seen.append((sweep, threading.get_ident()))  # noqa: E731
    result = eigsh_near(op, 250, tol=1e-7, callback=callback, executor=pool)
    verify(A, result, reference()[0][:250])
    assert pool.tasks == 2 < result.history[-1].group
    assert result.matvecs == op.columns and result.tol == 1e-7
    assert seen == [(sweep, threading.get_ident()) for sweep in result.history]
    assert [sweep.iteration for sweep in result.history] == list(range(1, len(seen) + 1))
    assert (np.diff([sweep.matvecs for sweep in result.history]) > 0).all()
    assert result.iterations == np.bincount([sweep.group for sweep in result.history]).max()


def test_resuming_after_maxiter(threads):
    before = threadpool_info()
    with pytest.raises(NoConvergence, match="maxiter") as caught:
        eigsh_near(A, 24, maxiter=3, executor=threads)
    resumed = eigsh_near(A, 24, v0=caught.value.result.eigenvectors, executor=threads)
    verify(A, resumed, reference()[0][:24])
    assert threadpool_info()[: len(before)] == before


def test_a_failed_group_leaves_the_others(executor):
    with pytest.raises((Awkward, RuntimeError), match="bad luck") as caught:
        eigsh_near(Trapped(fail_awkwardly), 40, executor=executor)
    assert_finished_groups_kept(caught.value.result, 40)


@pytest.mark.parametrize("targets", [{"k": 40}, {"indices": range(40)}])
def test_a_lost_task_leaves_the_others(targets):
    with pytest.raises(ConnectionError) as caught:
        eigsh_near(A, executor=Inline(2, lost=1), **targets)
    assert_finished_groups_kept(caught.value.result, 40)


def test_a_callback_can_stop_the_solve(executor):
    def stop(sweep):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        eigsh_near(A, 40, callback=stop, executor=executor)
    result = caught.value.result
    assert result.converged[:5].all()
    np.testing.assert_allclose(result.eigenvalues[:5], reference()[0][:5])


def test_an_operator_that_cannot_be_pickled(processes):
    op = LinearOperator(A.shape, lambda x: A @ x, dtype=float)
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        eigsh_near(op, 20, executor=processes)


class OpenMPProduct(Trapped):
    def matmat(self, block):
        from pyscf import lib

        # Checked first, since more threads would hang in a forked process.
        assert lib.num_threads() == 1 or multiprocessing.parent_process() is None
        return lib.dot(A.toarray(), block)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_openmp_in_a_forked_worker():
    pytest.importorskip("pyscf")
    op = OpenMPProduct(None)
    op.matmat(np.ones((N, 8)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        verify(A, eigsh_near(op, 12, executor=pool), reference()[0][:12])


class ThreadLimitReporter(Trapped):
    """Fails in a worker, to tell how many threads the kernels may use there."""

    def matmat(self, block):
        if any(frame.name == "solve_group" for frame in traceback.extract_stack()):
            raise RuntimeError(f"thread limit: {thread_limit.get()}")
        return A @ block


@pytest.mark.parametrize(("pool", "workers"), [("threads", 3), ("processes", 2)])
def test_workers_on_this_machine_share_its_cores(request, pool, workers):
    share = max(1, len(usable_cores()) // workers)
    with pytest.raises(RuntimeError, match=f"thread limit: {share}$"):
        eigsh_near(ThreadLimitReporter(None), 40, executor=request.getfixturevalue(pool))


@needs_mpi
def test_an_mpi_pool_solves_and_its_workers_keep_their_cores(tmp_path):
    code = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
from mpi4py.futures import MPIPoolExecutor
from test_executor import A, ThreadLimitReporter, eigsh_near, reference, verify

def main(pool):
    verify(A, eigsh_near(A, 20, executor=pool), reference()[0][:20])
    try:
        eigsh_near(ThreadLimitReporter(None), 40, executor=pool)
    except RuntimeError as error:
        print(error)

if __name__ == "__main__":
    with MPIPoolExecutor(2) as pool:
        main(pool)
"""
    (tmp_path / "script.py").write_text(code)
    output = launch(3, "-m", "mpi4py.futures", tmp_path / "script.py")
    assert output.strip() == "thread limit: None", output


def test_dask_takes_a_lambda(dask):
    op = LinearOperator(A.shape, lambda x: A @ x, dtype=float)
    verify(A, eigsh_near(op, 20, executor=dask), reference()[0][:20])


def test_a_dask_client_serves_as_its_executor(dask):
    verify(A, eigsh_near(A, 20, executor=dask._client), reference()[0][:20])


def test_dask_worker_lost_midway(dask, tmp_path):
    marker = tmp_path / "died"
    result = eigsh_near(Trapped(DieOnce(marker)), 40, executor=dask)
    assert marker.exists()
    verify(A, result, reference()[0][:40])
