"""The harness catches wrong, broken and slow solvers, and gives the peers their best shot."""

import json
import os
import sys
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from bench_vs_primme import Race, problems, race
from bench_vs_primme.__main__ import main
from bench_vs_primme._contest import Answer, Entrant, Task, residual_norms
from bench_vs_primme._environment import better_kernel
from bench_vs_primme._measure import measure
from bench_vs_primme.peers import scipy_entrants
from bench_vs_primme.peers.primme import METHODS, Setting

MATRIX = problems.scattered(200)
VALUES, VECTORS = np.linalg.eigh(MATRIX.toarray())


@pytest.fixture(autouse=True)
def no_extra_runs(monkeypatch):
    monkeypatch.setattr("bench_vs_primme._measure._FILL_SECONDS", 0)


def pairs(columns, error=0.0):
    return Answer(VALUES[columns] + error, VECTORS[:, columns])


def wasteful():
    np.ones(10**7)
    return pairs([0, 1])


def prepared(solve, task):
    return solve


def entrant(name, solve, *arguments):
    return Entrant(name, name, partial(prepared, partial(solve, *arguments)))


@pytest.mark.parametrize(
    ("solver", "status"),
    [
        (entrant("right", pairs, [0, 1]), "ok"),
        (entrant("rough", pairs, [0, 1], 1e-6), "inaccurate"),
        (entrant("nan", pairs, [0, 1], np.nan), "inaccurate"),
        (entrant("twice", pairs, [0, 0]), "repeated vector"),
        (entrant("short", pairs, [0]), "failed: returned 1 of 2"),
        (entrant("raises", int, "x"), "failed: ValueError"),
        (entrant("dies", os._exit, 1), "failed: the process died"),
        (entrant("hangs", time.sleep, 600), "stopped at 1 s"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_way_to_fail_is_recorded(solver, status):
    assert measure(Task(MATRIX, 2), solver, limit=1).status.startswith(status)


@pytest.mark.parametrize("order", [1, -1])
def test_a_missed_eigenvalue_loses_whoever_runs_first(order):
    contest = Race(Task(MATRIX, 2))
    contest.enter([entrant("right", pairs, [0, 1]), entrant("skips", pairs, [0, 2])][::order])
    assert [row["status"] for row in contest.rows()] == ["ok", "missed an eigenvalue"]
    assert contest.speedup("skips", "right") is None


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_peak_memory_sees_a_temporary_array():
    outcome = measure(Task(MATRIX, 2), entrant("wasteful", wasteful), limit=30)
    assert outcome.peak_bytes == pytest.approx(8e7, rel=0.2)


def test_residuals_of_sparse_and_dense_vectors():
    for vectors in (3 * VECTORS, sp.csc_array(3 * VECTORS)):
        assert np.allclose(residual_norms(MATRIX, VALUES + 0.25, vectors), 0.25)


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("target", [{}, {"which": "LA"}, {"sigma": 100.25}])
def test_scipy_peers_find_the_wanted_eigenvalues(target, hermitian):
    task = Task(MATRIX, 3, hermitian=hermitian, **target)
    wanted = np.sort(VALUES[np.argsort(task.remoteness(VALUES))[:3]])
    for peer in scipy_entrants(task):
        assert np.sort(peer.prepare(task)().values) == pytest.approx(wanted, abs=1e-6), peer.name


@pytest.mark.parametrize("method", METHODS)
def test_every_primme_method_is_preconditioned_and_started_well(method):
    pytest.importorskip("primme")
    outcome = measure(Task(problems.scattered(2000), 4), Setting(method).entrant(), limit=30)
    assert outcome.status == "ok"
    assert outcome.products < 100  # PRIMME's defaults take about a thousand


@pytest.mark.filterwarnings("ignore:PRIMME is left out", "ignore:OpenBLAS")
def test_a_user_races_a_matrix():
    contest = race(problems.scattered(1500).tocoo(), 2, repeats=2)
    rows = {row["solver"]: row for row in contest.rows()}
    for name in ("IPT stored", "IPT opaque"):
        assert rows[name]["status"] == "ok"
        assert rows[name]["residual"] <= 1e-8
        assert name in str(contest)
    if best := contest.best("PRIMME"):
        assert len(best.times) >= 2
        assert contest.speedup() == best.seconds / rows["IPT stored"]["seconds"]


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"matrix": problems.opaque(MATRIX), "k": 1}, TypeError),
        ({"matrix": np.ones((2, 3)), "k": 1}, ValueError),
        ({"matrix": MATRIX, "k": 0}, ValueError),
        ({"matrix": MATRIX, "k": 1, "which": "LM"}, ValueError),
    ],
)
def test_bad_requests_are_refused(arguments, error):
    with pytest.raises(error):
        race(**arguments)


def test_prescott_fallback_is_detected():
    assert better_kernel(["SkylakeX", "Prescott"], ["avx", "avx2", "avx512vl"]) == "SkylakeX"
    assert better_kernel(["Prescott"], ["avx", "avx2"]) == "Haswell"
    assert better_kernel(["Prescott"], ["sse3"]) is None
    assert better_kernel(["Haswell", None], ["avx2"]) is None


def test_the_command_writes_a_table_json_and_a_plot(tmp_path):
    pytest.importorskip("pyscf")
    pytest.importorskip("matplotlib")
    assert main(["convergence", "--quick", "--out", str(tmp_path)]) == 0
    record = json.loads((tmp_path / "convergence.json").read_text())
    assert record["environment"]["versions"]["numpy"] == np.__version__
    assert max(row["residual"] for row in record["rows"]) < 2e-9
    assert "morgan-5000" in (tmp_path / "convergence.md").read_text()
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_the_part_that_calls_the_kernels_itself_still_fits_them(tmp_path):
    assert main(["kernels", "--quick", "--out", str(tmp_path)]) == 0
    assert len(json.loads((tmp_path / "kernels.json").read_text())["rows"]) == 3
