"""FCI over MPI ranks, under a real mpiexec. The checks themselves are in mpi_fci_checks.py."""

import json
import os
import re
from functools import cache
from pathlib import Path

import pytest
from support import launch, needs_mpi

pytest.importorskip("pyscf")

SCRIPT = Path(__file__).with_name("mpi_fci_checks.py")
# The ranks import this checkout, and the runner that lies over the script's folder.
PATHS = [str(SCRIPT.parents[2]), str(SCRIPT.parents[1])]
CHECKS = re.findall(r"^def (check_\w+)", SCRIPT.read_text(encoding="utf-8"), re.MULTILINE)


# Two ranks run every check. Three crowd a small machine, so they run those that the split affects.
CHOSEN = {
    1: "sectors|stay_distributed|resuming",
    2: "",
    3: "sectors|fixed_spin|momentum|more_ranks|stay_distributed|resuming",
}
ON_RANKS = {n: [check for check in CHECKS if re.search(CHOSEN[n], check)] for n in CHOSEN}


@pytest.fixture(scope="module")
def endings(tmp_path_factory):
    """For each rank, how each check ended. One launch runs them all."""

    @cache
    def on(ranks):
        folder = tmp_path_factory.mktemp("ranks")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", os.pathsep.join(PATHS), prepend=os.pathsep)
            output = launch(ranks, "-W", "error::RuntimeWarning", SCRIPT, folder, *ON_RANKS[ranks])
        return [json.loads(path.read_text()) for path in folder.glob("*.json")], output

    return on


@needs_mpi
@pytest.mark.parametrize(("ranks", "check"), [(n, c) for n in ON_RANKS for c in ON_RANKS[n]])
def test_on_every_rank(endings, ranks, check):
    reports, output = endings(ranks)
    assert len(reports) == ranks, output
    for report in reports:
        ending = report.get(check, "not reached, as a rank failed")
        assert ending == "passed", ending
