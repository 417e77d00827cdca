"""Solves in processes that are unkind: no kernels, another instruction set, no threads."""

import os
import shutil
import threading
from importlib.machinery import EXTENSION_SUFFIXES

import numpy as np
import pytest
import scipy.sparse as sp
from support import ROOT, launch, needs_mpi, run_python

from ipt_sparse import _native, eigsh_near
from ipt_sparse._backends.threads import OptionalThreads

# Large enough for threads, and to miss the kernels.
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

PRODUCTS = """
from ipt_sparse import ProductOperator, dressed_states

lower = np.diag(np.sqrt([1.0, 2.0]), 1)
terms = [(5 + 0.3 * i, {i: np.diag([0, 1, 1.95])}) for i in range(6)]
terms += [(0.01, {i: lower + lower.T, i + 1: lower + lower.T}) for i in range(5)]
H = ProductOperator([3] * 6, terms)
levels = np.linalg.eigvalsh(H @ np.eye(729))[:3]
np.testing.assert_allclose(dressed_states(H, 3).eigenvalues, levels, atol=1e-7)
"""
CONFIG = "import ipt_sparse; ipt_sparse.show_config()\n"


def run(code, **variables):
    variables = {name: str(value) for name, value in variables.items()}
    return run_python(code, env=os.environ | variables, cwd=ROOT)


NO_KERNEL_RAN = 'assert not [name for name in sys.modules if "_native." in name]\n'


@pytest.mark.parametrize("switch", [{"NUMBA_DISABLE_JIT": 1}, {"IPT_SPARSE_KERNELS": "numpy"}])
def test_with_the_kernels_switched_off(switch):
    solves = "solve(matrix); solve(opaque(matrix)); solve_dense()\n"
    done = run(PROBLEM + solves + PRODUCTS + NO_KERNEL_RAN + CONFIG, **switch)
    assert "kernels: NumPy" in done.stdout and "switched off" in done.stdout
    assert not done.stderr


@pytest.mark.parametrize(("module", "reason"), [(None, "not built"), (b"?", "cannot be loaded")])
def test_an_installation_without_kernels_warns_at_its_first_large_solve(tmp_path, module, reason):
    copy = shutil.copytree(ROOT / "ipt_sparse", tmp_path / "ipt_sparse")
    for name in _native.CHOICES:
        shutil.rmtree(copy / "_native" / name, ignore_errors=True)
    if module:
        (copy / "_native" / "baseline").mkdir()
        (copy / "_native" / "baseline" / f"kernels{EXTENSION_SUFFIXES[0]}").write_bytes(module)
    # Python would otherwise find the kernels of the real installation further along its path.
    code = f"""
import warnings
path, sys.path = sys.path, [{str(tmp_path)!r}, os.path.dirname(os.__file__)]
import ipt_sparse._native
sys.path = path
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    solve(morgan(1000))
    assert not caught
    solve(matrix), solve(matrix)
(warning,) = caught
print(warning.message)
"""
    message, *config = run("import os" + PROBLEM + code + CONFIG).stdout.splitlines()
    assert reason in message and "apt-get install g++" in message
    assert reason in config[1]


def test_a_variable_caps_the_instruction_set():
    available = _native.kernels.instruction_sets()
    for name in _native.CHOICES[1:]:
        config = run(CONFIG, IPT_SPARSE_KERNELS=name, NUMBA_NUM_THREADS=3).stdout
        assert f"instruction set: {name if name in available else available[-1]} " in config
        assert "threads: 3\n" in config and "BLAS: " in config
    with pytest.raises(AssertionError, match="IPT_SPARSE_KERNELS is 'sse9'.*baseline"):
        run(CONFIG, IPT_SPARSE_KERNELS="sse9")


def test_fci_with_the_kernels_switched_off():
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
def test_ranks_of_which_one_has_the_kernels_switched_off():
    code = """
import os
from mpi4py import MPI

comm = MPI.COMM_WORLD
os.environ["NUMBA_DISABLE_JIT"] = str(comm.rank)
from ipt_sparse._backends import mpi
mpi.CompiledRankBackend = None  # the rank that has loaded the kernels must not use them either
solve(matrix[comm.rank * 100_000 : (comm.rank + 1) * 100_000], comm=comm)
"""
    output = launch(2, "-c", PROBLEM + code + 'print("solved")')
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
