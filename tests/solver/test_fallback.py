"""Far from the diagonal, the fallback does what SciPy would do if it were used well."""

import os
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from support import check, run_python, wanted

from bench_vs_primme.problems import laplacian_2d, morgan, opaque
from ipt_sparse import NoConvergence, eigs_near, eigsh_near

pytestmark = pytest.mark.filterwarnings("error")


def line(n):
    return sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def line_spectrum(n):
    return 4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


def test_the_lowest_modes_of_a_beam():
    result = eigsh_near(line(2300) @ line(2300), 3)
    assert_allclose(result.eigenvalues, line_spectrum(2300)[:3] ** 2, rtol=1e-4)
    assert result.matvecs < 200


def test_factors_take_over_once_plain_arpack_has_cost_as_much():
    side = 90
    result = eigsh_near(laplacian_2d(side) @ laplacian_2d(side), 3)
    values = np.sort(np.add.outer(line_spectrum(side), line_spectrum(side)).ravel())
    assert_allclose(result.eigenvalues, values[:3] ** 2, rtol=1e-6)
    assert result.matvecs < 3000


@pytest.mark.parametrize("shift", [0, 2])
def test_the_largest_magnitudes_of_a_long_line(shift):
    matrix, values = line(20_000) - shift * sp.eye_array(20_000), line_spectrum(20_000) - shift
    result = eigsh_near(matrix, 4, which="LM")
    check(matrix, result, np.sort(values[np.argsort(-abs(values))[:4]]))
    assert result.matvecs < 300


@pytest.mark.parametrize("target", [{}, {"sigma": 1.0}], ids=str)
def test_stored_zeros_are_no_entries(target):
    entries, places = line(3000).tocoo(), np.random.default_rng(0).integers(3000, size=(2, 500))
    places = np.hstack([[entries.row, entries.col], places])
    matrix = sp.csr_array((np.hstack([entries.data, np.zeros(500)]), places))
    result = eigsh_near(matrix, 6, **target)
    check(matrix, result, wanted(line_spectrum(3000), 6, **target))
    assert result.matvecs < 200


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
def test_sigma_may_be_an_eigenvalue(solve):
    values = line_spectrum(3999)
    assert_allclose(solve(line(3999), 5, sigma=2.0).eigenvalues, values[1997:2002], atol=1e-10)


def test_single_precision_keeps_its_tolerance_through_the_hand_over():
    matrix = laplacian_2d(45).astype(np.float32)
    result = eigsh_near(opaque(matrix), 3, which="LA")
    assert "arpack" in result.method and result.tol <= 4e-5


@pytest.mark.parametrize("maxiter", [10**9, sys.maxsize, 10**30])
def test_any_maxiter(maxiter):
    result = eigsh_near(opaque(laplacian_2d(50)), 1, maxiter=maxiter)
    assert result.method == "arpack"
    assert_allclose(result.eigenvalues, 2 * line_spectrum(50)[0])


def test_it_can_stand_in_for_scipys_own_functions(monkeypatch):
    monkeypatch.setattr(scipy.sparse.linalg, "eigsh", eigsh_near)
    monkeypatch.setattr(scipy.sparse.linalg, "eigs", eigs_near)
    for solve in (scipy.sparse.linalg.eigsh, scipy.sparse.linalg.eigs):
        assert_allclose(solve(line(4000), 2, sigma=0)[0], line_spectrum(4000)[:2], atol=1e-12)


def test_the_pairs_that_arpack_converged_are_kept():
    pairs = [[[2, 3.0 + j], [3.0 + j, 2]] for j in range(4)]
    matrix = sp.csr_array(sp.block_diag([line(5000), *pairs]))
    with pytest.raises(NoConvergence, match="only 4 of its pairs converged") as caught:
        eigsh_near(opaque(matrix), 6, maxiter=30, diag=matrix.diagonal())
    result = caught.value.result
    assert_allclose(result.eigenvalues[result.converged], [-4, -3, -2, -1])


def test_sparse_output_stays_sparse_with_a_metric():
    n, k = 3000, 1200
    scales = sp.diags_array(np.random.default_rng(0).uniform(1, 2, n))
    metric = sp.diags_array([1e-5, 1, 1e-5], offsets=[-1, 0, 1], shape=(n, n))
    a, m = (sp.csr_array(scales @ matrix @ scales) for matrix in (morgan(n, 0.3), metric))
    tracemalloc.start()
    values, vectors = eigsh_near(a, k, M=m, sparse_output=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(a @ vectors - m @ vectors @ sp.diags_array(values)).max() < 1e-9
    assert vectors.nnz < 60 * k and peak < 2 * 8 * n * k


CUBE = """
import signal, numpy as np, scipy.sparse as sp
from ipt_sparse import eigsh_near
line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
cube = sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_ends_a_long_factorisation():
    """The factors would take minutes, and `run_python` would not wait."""
    code = """
import logging, os
class Alarm(logging.Handler):
    def emit(self, record):
        if "ARPACK" in record.getMessage():
            signal.alarm(2)
logging.getLogger("ipt_sparse").addHandler(Alarm())
logging.getLogger("ipt_sparse").setLevel(logging.INFO)
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    eigsh_near(cube, 4, sigma=3.3)
except KeyboardInterrupt as error:
    print(error.result.converged.sum())
try:
    os.waitpid(-1, os.WNOHANG)
except ChildProcessError:
    print("no child")
"""
    assert run_python(CUBE.replace("SIDE", "48") + code).stdout.split("\n")[:2] == ["0", "no child"]


def test_large_factors_work_from_their_own_process():
    code = "print(*eigsh_near(cube, 1, sigma=0).eigenvalues)"
    value = float(run_python(CUBE.replace("SIDE", "28") + code).stdout)
    assert value == pytest.approx(3 * line_spectrum(28)[0])
