"""The GPU benchmark and example run, and say so plainly where they cannot."""

import runpy
import sys

import pytest
from support import ROOT

from bench_vs_primme import gpu
from bench_vs_primme._contest import Answer, Task
from bench_vs_primme.problems import ising

EXAMPLE = str(ROOT / "examples" / "gpu.py")


@pytest.fixture
def small_task(monkeypatch):
    monkeypatch.setattr(gpu, "_tasks", lambda quick: [("ising-8", Task(ising(8), 2))])


def test_every_solver_is_checked_and_timed(device, small_task):
    rows = gpu.run(quick=True)
    assert {row["solver"].split()[1].strip(",") for row in rows} == {"stored", "eigsh", "lobpcg"}
    assert all(row["status"] == "ok" and row["residual"] <= 2e-8 for row in rows)
    assert max(row["speedup"] for row in rows if row["solver"].startswith("CuPy")) == 1


def test_a_wrong_answer_gets_no_time(stand_in, small_task, monkeypatch):
    def unit_vectors(task):
        values, vectors = task.diag[task.start_rows], task.start_vectors()
        return lambda: Answer(stand_in.put(values), stand_in.put(vectors))

    monkeypatch.setattr(gpu, "_ipt", unit_vectors)
    row = gpu.run(quick=True)[-1]
    assert (row["solver"], row["status"], row["speedup"]) == ("IPT stored", "inaccurate", None)


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "not run: CuPy is not installed" in gpu.run(quick=True)[0]["status"]


def test_without_a_device(stand_in, monkeypatch):
    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(stand_in.cupy.cuda.runtime, "getDeviceCount", no_driver)
    assert "no GPU (cudaErrorInsufficientDriver)" in gpu.run(quick=True)[0]["status"]


def test_the_example(device, capsys):
    runpy.run_path(EXAMPLE, run_name="__main__")
    assert capsys.readouterr().out.count("4 of 4 pairs converged") == 2


def test_the_example_without_cupy(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    runpy.run_path(EXAMPLE, run_name="__main__")
    assert "needs a GPU" in capsys.readouterr().out
