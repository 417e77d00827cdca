"""The parts `small` and `mott` race right answers, and report what they measured."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import spectrum

from bench_vs_primme import _measure
from bench_vs_primme._contest import Entrant, Task, check
from bench_vs_primme.parts import mott, small
from bench_vs_primme.peers import scipy
from bench_vs_primme.problems.circuits import fluxonium_pair


@pytest.fixture(autouse=True)
def no_extra_runs(monkeypatch):
    monkeypatch.setattr(_measure, "_FILL_SECONDS", 0)
    monkeypatch.setattr(small, "_HEAT_SECONDS", 0)


def test_the_circuits_are_of_the_stated_sizes():
    tasks = [w.task() for w in small.PROBLEMS.values() if w.group == small.CIRCUITS]
    assert all(200 <= task.diag.size <= 2000 and 8 <= task.k <= 15 for task in tasks)


@pytest.mark.parametrize("entrant", scipy.lapack_subsets(), ids=lambda entrant: entrant.name)
def test_lapack_finds_the_lowest_pairs_of_a_complex_matrix(entrant):
    task = Task(fluxonium_pair(4, 3), 5)
    answer = entrant.prepare(task)()
    assert check(task, answer)[0] == "ok"
    assert_allclose(answer.values, spectrum(task.matrix)[:5])


def test_turns_leave_out_preparation_and_disturbances(monkeypatch):
    clock = SimpleNamespace(now=0.0, calls=0)
    monkeypatch.setattr(_measure, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def taking(seconds):
        def solve():
            clock.calls += 1
            clock.now += seconds + (clock.calls % 3 == 0)

        def prepare(task):
            clock.now += 5
            return solve

        return Entrant("", "", prepare)

    times = _measure.time_in_turns(None, [taking(1e-3), taking(4e-3)], rounds=3)
    assert_allclose(times, [[1e-3, 4e-3]] * 3)


def test_a_race_reports_the_fastest_peer_and_the_lag_behind_lapack(monkeypatch):
    ms = {"IPT": 4.0, "LAPACK": 1.0, "PRIMME": 2.0, "SciPy": 3.0}

    def final(task, entrants, rounds):
        return np.array([[ms[entrant.family] / 1000 for entrant in entrants]] * rounds)

    monkeypatch.setattr(small, "time_in_turns", final)
    monkeypatch.setattr(small, "_OUT_OF_THE_RUNNING", np.inf)
    *rows, mean, _ = small.run(True, ["transmons-2"], tuning=0)
    assert [row["options"] for row in rows] == ["default", "verify=False"]
    for row in rows:
        assert row["status"] == "ok" and row["fastest peer"].startswith("LAPACK")
        assert_allclose([row["speedup"], row["ms behind LAPACK"], row["± %"]], [0.25, 3, 0])
    assert_allclose([mean["geometric mean"], mean["worst ms behind LAPACK"]], [0.25, 3])


def test_a_mean_counts_the_problems_that_were_not_solved():
    rows = [
        {"options": "default", "speedup": speedup, "ms behind LAPACK": lag}
        for speedup, lag in ((0.5, 0.2), (8.0, 0.0), (None, None))
    ]
    (mean,) = small.means(rows)
    assert mean["geometric mean"] == pytest.approx(2)
    assert (mean["least"], mean["worst ms behind LAPACK"], mean["with no ratio"]) == (0.5, 0.2, 1)


def test_a_mott_insulator_is_counted_against_primmes_thriftiest_setting():
    pytest.importorskip("primme")
    row, worst = mott.run(True, ["u30-k3"])
    right = [run for run in row["runs"] if run["status"] == "ok" and "PRIMME" in run["solver"]]
    assert row["status"] == "ok" and row["checked"] == "unchecked"
    assert worst["worst product ratio"] == row["products"] / min(run["products"] for run in right)
