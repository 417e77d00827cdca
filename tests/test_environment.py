"""Solves in processes that are unkind: no cache, no compiler, no threads."""

import os
import shutil
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from support import ROOT, run_python
from test_mpi import launch, needs_mpi

from ipt_sparse import eigsh_near
from ipt_sparse._backends.threads import OptionalThreads

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")

# Large enough for the compiled kernels, and for threads.
PROBLEM = """
import sys
import numpy as np
from bench_vs_primme.problems import dense, morgan, opaque

matrix = morgan(200_000)

def solve(op, **arguments):
    from ipt_sparse import eigsh_near

    values, vectors = eigsh_near(op, 2, model_space=2, **arguments)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(morgan(100).toarray())[:2])
    return values, vectors

def solve_dense():
    from ipt_sparse import eigsh_near

    full = dense(1000, symmetric=True)
    values, _ = eigsh_near(full, 400)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(full)[:400])
"""

# One of the solver's kernels. It prints whether the machine code came from the disk.
KERNEL = """
import numpy as np
from ipt_sparse._backends.cpu import CompiledBackend
from ipt_sparse._backends.sweep_kernels import interleave

block = np.arange(6.0).reshape(2, 3)
assert (CompiledBackend(3).interleave(block, np.arange(2)) == block.T).all()
print("loaded" if interleave.stats.cache_hits else "compiled")
"""

# As after `ulimit -f 8`: a kernel's index fits, and its machine code does not.
SMALL_FILES = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))\n"


def run(code, **variables):
    variables = {name: str(value) for name, value in variables.items()}
    return run_python(code, env=os.environ | variables, cwd=ROOT)


def source_of_kernel(cache, before=""):
    return run(before + KERNEL, NUMBA_CACHE_DIR=cache).stdout.strip()


@pytest.fixture(scope="module")
def filled_cache(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    assert source_of_kernel(cache) == "compiled"
    return cache


@posix_only
def test_a_cache_that_cannot_be_written(tmp_path):
    assert source_of_kernel(tmp_path, SMALL_FILES) == "compiled"
    # An index would name machine code that is missing, or is that of an older version.
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", lambda data: b""), ("*.nbc", lambda data: data[: len(data) // 2])],
    ids=["empty index", "half the code"],
)
def test_a_damaged_cache_is_replaced(filled_cache, tmp_path, files, damage):
    cache = shutil.copytree(filled_cache, tmp_path / "cache")
    (path,) = cache.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert source_of_kernel(cache) == "compiled"
    assert source_of_kernel(cache) == "loaded"


def test_a_cache_that_can_be_neither_read_nor_replaced(filled_cache, tmp_path):
    cache = shutil.copytree(filled_cache, tmp_path / "cache")
    (index,) = cache.rglob("*.nbi")
    index.unlink()
    index.mkdir()  # permissions would not stop root
    assert source_of_kernel(cache) == "compiled"


NO_KERNEL_RAN = 'assert "ipt_sparse._backends.jit" not in sys.modules\n'


def test_with_the_compiler_switched_off():
    solves = "solve(matrix); solve(opaque(matrix)); solve_dense()\n"
    run(PROBLEM + solves + NO_KERNEL_RAN, NUMBA_DISABLE_JIT=1)


def test_fci_with_the_compiler_switched_off():
    pytest.importorskip("pyscf")
    code = """
from pyscf import fci, gto
from ipt_sparse.pyscf import FCI

mf = gto.M(atom="N 0 0 0; N 0 0 1.1", verbose=0).RHF().run()
solver = FCI(mf)
assert abs(solver.kernel()[0] - fci.FCI(mf).kernel()[0]) < 1e-8
assert solver.ipt_report.product == "pyscf"
"""
    run(code, NUMBA_DISABLE_JIT=1)


@needs_mpi
def test_ranks_of_which_one_has_the_compiler_switched_off():
    code = """
import os
from mpi4py import MPI

comm = MPI.COMM_WORLD
os.environ["NUMBA_DISABLE_JIT"] = str(comm.rank)
solve(matrix[comm.rank * 100_000 : (comm.rank + 1) * 100_000], comm=comm)
"""
    output = launch(2, "-c", PROBLEM + code + NO_KERNEL_RAN + 'print("solved")')
    assert output.count("solved") == 2, output


LATE = {
    "thread": "import threading\n"
    "threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()",
    "atexit": "import atexit; atexit.register(work)",
}


@pytest.mark.parametrize(
    ("when", "before"), [("thread", ""), ("atexit", "solve(matrix)")], ids=["first", "again"]
)
def test_after_the_main_thread_has_ended(when, before):
    work = 'def work(): solve(matrix); solve_dense(); print("solved")'
    done = run("\n".join([PROBLEM, work, before, LATE[when]]), NUMBA_NUM_THREADS=2)
    assert done.stdout == "solved\n", done.stderr


def test_work_runs_once_when_no_more_threads_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    release, runs = threading.Event(), []
    with OptionalThreads(2) as pool:
        pool.submit(release.wait, 60)
        monkeypatch.setattr(threading.Thread, "start", refuse)
        for number in range(3):
            pool.submit(runs.append, number).result(timeout=0)
        release.set()
    assert runs == [0, 1, 2]


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_divides_no_zero_by_zero(dtype):
    """NumPy 1 keeps single precision when a double scalar is added, so a tiny one vanishes."""
    n = 3000
    ring = sp.diags_array([1.0] * 4, offsets=[1 - n, -1, 1, n - 1], shape=(n, n), dtype=dtype)
    assert eigsh_near(ring, 1).eigenvalues[0] == pytest.approx(-2, abs=1e-4)
