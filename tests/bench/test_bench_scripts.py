"""The parts of the benchmark that time whole scripts."""

from subprocess import TimeoutExpired

import numpy as np
import pytest

from bench_vs_primme._scripts import Script, run_script
from bench_vs_primme.parts import against, scripts, threads


def test_a_script_is_raced_against_eigsh():
    row, mean = scripts.run(True, ["dicke-0.6"])
    assert row["eigsh status"] == "ok" and 0 < row["of which import"] < row["seconds"]
    assert mean["geometric mean"] == pytest.approx(row["eigsh s"] / row["seconds"])


def test_threads_are_set_beside_processes():
    (row,) = threads.run(True, ["dicke-0.6"])
    gains = row["gain of two threads"], row["gain of two processes"]
    assert row["% of that"] == pytest.approx(100 * np.divide(*gains))


def test_the_other_checkout_is_the_one_that_runs(tmp_path):
    (tmp_path / "ipt_sparse").mkdir()
    wrong = "def eigsh_near(A, k, **options): return [[0.0] * k]"
    (tmp_path / "ipt_sparse" / "__init__.py").write_text(wrong)
    (row,) = against.run(True, ["dicke-0.6"], tmp_path)
    assert not row["same values"]


def test_a_script_that_fails_or_takes_too_long_is_reported():
    with pytest.raises(RuntimeError, match="for broken"):
        run_script(Script("broken", "", "1 / 0", {}))
    with pytest.raises(TimeoutExpired):
        run_script(Script("slow", "import time", "time.sleep(600)", {}), limit=0.1)
