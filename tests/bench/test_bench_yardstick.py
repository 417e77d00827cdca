"""The part `workloads` gives each peer its chance, and reports what it measured."""

import json

import numpy as np
import pytest

from bench_vs_primme.__main__ import main
from bench_vs_primme._contest import Entrant, Task, check
from bench_vs_primme._measure import Outcome, Runs
from bench_vs_primme.parts import workloads
from bench_vs_primme.peers import primme, scipy
from bench_vs_primme.peers.pyscf import pyscf_entrant
from bench_vs_primme.problems import WATER, scattered
from bench_vs_primme.problems.workloads import WORKLOADS


@pytest.fixture(autouse=True)
def no_extra_runs(monkeypatch):
    monkeypatch.setattr("bench_vs_primme._measure._FILL_SECONDS", 0)


def outcome(seconds=None, **fields):
    return Outcome(Entrant("", "", None), times=[seconds] if seconds else [], **fields)


def test_a_stopped_peer_gives_a_bound_and_a_wrong_one_nothing():
    stopped, wrong = outcome(status="stopped", stopped_at=6.0), outcome(1.0, status="inaccurate")
    assert workloads._speedup(outcome(2.0), [outcome(1.0), stopped]) == 0.5
    assert workloads._speedup(outcome(2.0), [stopped, wrong]) == ">3"
    assert workloads._speedup(outcome(2.0), [wrong]) is None
    assert workloads._speedup(wrong, [outcome(1.0)]) is None


@pytest.mark.parametrize(("second", "mean"), [(8.0, pytest.approx(2)), (">8", ">2")])
def test_a_mean_shows_losses_bounds_and_failures(second, mean):
    (row,) = workloads._means([{"access": "stored", "speedup": x} for x in (0.5, second, None)])
    assert (row["geometric mean"], row["least"], row["with no ratio"]) == (mean, 0.5, 1)


def test_long_runs_are_not_repeated():
    assert [Runs(3, 5).suffice(t) for t in ([], [1, 1], [1, 1, 1], [6])] == [
        False,
        False,
        True,
        True,
    ]


def test_tuning_finds_a_floor_two_steps_away():
    tried = []

    def seconds(entrant):
        tried.append(entrant.name)
        return {"floor=3.0": 2, "floor=10.0": 1}.get(entrant.name.split()[-1], 3)

    primme.tune(Task(scattered(100), 4), seconds)
    assert "PRIMME JDQMR block=4 floor=10.0" in tried


def test_shift_invert_is_tried_at_the_shift_that_scqubits_uses():
    task = WORKLOADS["zero-pi"].task(k=2, points=100, most_charge=2)
    assert any(entrant.name.endswith("sigma=0") for entrant in scipy.factorisations(task))


@pytest.mark.parametrize("name", ["tda-naphthalene", "selected-ci", "cisd-dz", "eom-ip", "eom-ee"])
def test_pyscf_solves_its_own_product_as_quickly_as_ever(name):
    pytest.importorskip("pyscf")
    size = {"active": (8, 6)} if name == "selected-ci" else {}
    task = WORKLOADS[name].task(k=1, atoms=WATER, basis="6-31g", **size)
    answer = pyscf_entrant().prepare(task)()
    assert check(task, answer)[0] == "ok"
    assert answer.products <= 15


def test_the_race_writes_ratios_of_its_own_runs(tmp_path):
    pytest.importorskip("primme")
    assert main(["--quick", "--only", "circuit-3", "--tuning", "0", "--out", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "workloads.json").read_text())["rows"]
    runs = {run["solver"]: run for run in rows[0]["runs"]}
    assert [row["access"] for row in rows[:3]] == ["stored", "opaque", "opaque, verify=False"]
    for row in rows[:3]:
        ours, theirs = runs[f"IPT {row['access']}"], runs[row["fastest peer"]]
        assert max(ours["residual"], theirs["residual"] / 2) <= 1e-8
        assert row["speedup"] == pytest.approx(theirs["seconds"] / ours["seconds"])
        assert row["access"] == "stored" or "LU" not in row["fastest peer"]


def test_counting_products_survives_a_fork_after_pyscf_has_run(tmp_path):
    lib = pytest.importorskip("pyscf.lib")
    with lib.with_omp_threads(2):
        assert main(["--quick", "--products", "--only", "eom-ip", "--out", str(tmp_path)]) == 0
    for row in json.loads((tmp_path / "products.json").read_text())["rows"]:
        assert "seconds" not in row
        assert np.isclose(row["product ratio"], row["products"] / row["PySCF products"])
