"""FCI over MPI ranks, under a real mpiexec. The checks themselves are in mpi_fci_checks.py."""

import json
import re
from pathlib import Path

import pytest
from test_mpi import launch, needs_mpi

pytest.importorskip("pyscf")

SCRIPT = Path(__file__).with_name("mpi_fci_checks.py")
CHECKS = re.findall(r"^def (check_\w+)", SCRIPT.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.fixture(scope="module", params=[1, 2, 3])
def endings(request, tmp_path_factory):
    """For each rank, how each check ended. One launch runs them all."""
    folder = tmp_path_factory.mktemp("ranks")
    output = launch(request.param, "-W", "error::RuntimeWarning", SCRIPT, folder)
    reports = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    assert len(reports) == request.param, output
    return reports


@needs_mpi
@pytest.mark.parametrize("check", CHECKS)
def test_on_every_rank(endings, check):
    for report in endings:
        ending = report.get(check, "not reached, as a rank failed")
        assert ending == "passed", ending
