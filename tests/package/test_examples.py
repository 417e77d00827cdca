"""Every example runs from start to end, outside the checkout."""

import re
import subprocess
import sys

import pytest
from support import ROOT, child_environment, skip_if_an_extra_is_missing

from bench_vs_primme.parallel import find_mpiexec

SCRIPTS = sorted(ROOT.glob("examples/*.py"))


def command_for(script):
    command = [sys.executable, str(script)]
    if "--quick" in script.read_text("utf-8"):
        command.append("--quick")
    if script.name != "mpi.py":
        return command
    if find_mpiexec() is None:
        pytest.skip("needs mpiexec: pip install mpich")
    return [find_mpiexec(), "-n", "2", *command, "20000"]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_example(script, tmp_path):
    done = subprocess.run(
        command_for(script),
        cwd=tmp_path,
        env=child_environment() | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    if done.returncode:
        skip_if_an_extra_is_missing(done.stderr)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"ConvergenceWarning|RuntimeWarning", done.stderr)
    assert not re.search(r"\bnan\b", done.stdout)
    assert done.stdout.strip() or any(tmp_path.iterdir())
    if "needs a GPU" in done.stdout:
        pytest.skip(done.stdout.strip())
