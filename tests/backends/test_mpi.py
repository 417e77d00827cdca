"""Rows over MPI ranks, under a real mpiexec. The checks themselves are in mpi_checks.py."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, launch, needs_mpi

from ipt_sparse import eigsh_near

SCRIPT = Path(__file__).with_name("mpi_checks.py")
CHECKS = re.findall(r"^def (check_\w+)", SCRIPT.read_text(), re.MULTILINE)


@pytest.fixture(scope="module", params=[1, 2, 3])
def endings(request, tmp_path_factory):
    """For each rank, how each check ended. One launch runs them all."""
    folder = tmp_path_factory.mktemp("ranks")
    output = launch(request.param, "-W", "error::RuntimeWarning", SCRIPT, folder)
    reports = [json.loads(path.read_text()) for path in folder.iterdir()]
    assert len(reports) == request.param, output
    return reports


@needs_mpi
@pytest.mark.parametrize("check", CHECKS)
def test_on_every_rank(endings, check):
    for report in endings:
        ending = report.get(check, "not reached, as a rank failed")
        assert ending == "passed", ending


@needs_mpi
def test_example_prints_the_lowest_eigenvalues():
    output = launch(2, ROOT / "examples" / "mpi.py", 2000)
    matrix = np.diag(np.arange(1.0, 101)) + 0.5 * (np.eye(100, k=1) + np.eye(100, k=-1))
    for value in np.linalg.eigvalsh(matrix)[:4]:
        assert output.count(f"{value:.8f}") == 2, output


def test_missing_mpi4py_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ImportError, match="pip install mpi4py"):
        eigsh_near(np.eye(3), 1, comm=object())
