"""The pool of the extension: its tasks, its errors, interrupts, forks and the end of Python."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import ROOT, run_python

from ipt_sparse._native import kernels

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.mark.parametrize("threads", [-1, 1, 2, 7])
@pytest.mark.parametrize("count", [0, 1, 5, 300])
def test_each_task_runs_once(count, threads):
    done = []
    kernels.run_tasks(done.append, count, threads)
    assert sorted(done) == list(range(count))


def test_tasks_run_side_by_side():
    meeting, threads = threading.Barrier(3), set()
    kernels.run_tasks(lambda _: (meeting.wait(60), threads.add(threading.get_ident())), 3, 3)
    assert len(threads) == 3


def test_an_error_in_a_worker_arrives_and_stops_the_rest():
    caller, done = threading.get_ident(), []

    def task(number):
        if threading.get_ident() != caller:
            raise KeyError("in a worker")
        done.append(time.sleep(0.01))

    with pytest.raises(KeyError, match="in a worker"):
        kernels.run_tasks(task, 10_000, 2)
    assert len(done) < 5000


def test_nested_calls_from_several_threads():
    def outer(_):
        done = []
        kernels.run_tasks(lambda _: kernels.run_tasks(done.append, 10, 3), 20, 3)
        return sum(done)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(outer, range(200))) == {20 * 45}


def endless_product(threads):
    """Hours of work in small arrays: every row of the product reads all the entries."""
    size = 1_000_000
    row = np.ones(size), np.zeros(size, np.int64), np.array([0, size])
    vectors = np.arange(size + 1), np.zeros(size, np.int64), np.ones(size)
    squares, zeros = np.empty(size), np.zeros((threads, 1))
    kernels.csr_residual_squares(row[::-1], vectors, np.ones(size), squares, zeros)


@posix_only
@pytest.mark.parametrize("threads", [1, 2])
def test_a_kernel_frees_the_gil_and_lets_an_interrupt_through(threads):
    code = f"""
import os, signal, threading
from test_kernels_threads import endless_product

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(100)
threading.Timer(0.3, os.kill, (os.getpid(), {signal.SIGINT:d})).start()
try:
    endless_product({threads})
except KeyboardInterrupt:
    print("interrupted")
"""
    assert run_in_tests(code) == "interrupted\n"


@posix_only
def test_a_child_gets_threads_of_its_own_while_the_parents_are_busy():
    code = """
import os, signal, threading, time
from test_kernels_threads import endless_product, test_tasks_run_side_by_side

threading.Thread(target=endless_product, args=[2], daemon=True).start()
time.sleep(0.2)
if os.fork() == 0:
    signal.alarm(100)
    test_tasks_run_side_by_side()
    os._exit(0)
print(os.wait()[1])
"""
    assert run_in_tests(code) == "0\n"


def test_python_can_end_while_a_daemon_thread_is_in_the_pool():
    code = """
import threading, time
from ipt_sparse._native import kernels

def spin():
    while True:
        kernels.run_tasks(lambda _: time.sleep(1e-4), 4, 2)

class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)

threading.Thread(target=spin, daemon=True).start()
time.sleep(0.1)
time.slow = Slow()
print("ending")
"""
    assert run_in_tests(code) == "ending\n"


def run_in_tests(code):
    folders = [str(ROOT / "tests"), str(ROOT / "tests" / "native")]
    return run_python(f"import sys; sys.path += {folders!r}\n{code}").stdout
