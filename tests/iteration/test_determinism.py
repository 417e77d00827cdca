"""The same input gives the same bits, whatever else is going on."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import run_python
from threadpoolctl import threadpool_info

from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import eigs_near, eigsh_near

SMALL, LARGE = scattered(1500), morgan(60_000)
SOLVES = {
    "stored": lambda: eigsh_near(SMALL, 5),
    "probed": lambda: eigsh_near(opaque(SMALL), 5, sigma=700.2),
    "verified": lambda: eigsh_near(opaque(SMALL), 2, verify=True),
    "general": lambda: eigs_near(SMALL, 5),
    "compiled": lambda: eigsh_near(opaque(LARGE), 6, diag=LARGE.diagonal()),
}


def bits(result):
    arrays = (*result, result.residual_norms, result.weights)
    return [hash(array.tobytes()) for array in arrays], result.matvecs, result.method


@pytest.mark.parametrize("name", SOLVES)
def test_repeated_calls_agree_and_leave_the_global_generator_alone(name):
    np.random.seed(1)
    first = bits(SOLVES[name]())
    assert np.random.random() == np.random.RandomState(1).random()
    assert bits(SOLVES[name]()) == first


def test_calls_from_several_threads():
    solves = [*SOLVES.values()] * 2
    expected = [bits(solve()) for solve in SOLVES.values()] * 2
    threads = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda solve: bits(solve()), solves)) == expected
    assert [pool["num_threads"] for pool in threadpool_info()] == threads


def test_a_solve_inside_a_callback():
    def nested(sweep):
        inner.append(bits(SOLVES["stored"]()))

    inner = []
    assert bits(eigsh_near(SMALL, 5, callback=nested)) == inner[0] == inner[-1]


def test_results_share_no_memory_with_later_solves():
    first = SOLVES["compiled"]()
    before = bits(first)
    eigsh_near(opaque(LARGE), 6, which="LA", diag=LARGE.diagonal())
    assert bits(first) == before


THREADED = """
import hashlib, os
from bench_vs_primme.problems import morgan, opaque
from ipt_sparse import eigsh_near

def digest():
    matrix = morgan(60_000)
    vectors = eigsh_near(opaque(matrix), 6, diag=matrix.diagonal()).eigenvectors
    print(hashlib.sha256(vectors.tobytes()).hexdigest(), flush=True)

digest()
if hasattr(os, "fork") and os.environ["NUMBA_NUM_THREADS"] != "1":
    if os.fork() == 0:
        digest()
        os._exit(0)
    assert os.wait()[1] == 0
"""


@pytest.mark.no_sweeps  # but in other processes
def test_other_thread_counts_and_forked_children_agree():
    digests = [
        run_python(THREADED, env=os.environ | {"NUMBA_NUM_THREADS": count}).stdout.split()
        for count in "13"
    ]
    assert set(digests[0]) == set(digests[1])
