"""What the scripts that run under mpiexec share."""

import json
import time
import traceback
from pathlib import Path

from mpi4py import MPI


def run_checks(checks, folder):
    """Run the functions in turn, and keep in `folder` this rank's report of how each ended."""
    comm, endings = MPI.COMM_WORLD, {}
    for check in checks:
        try:
            check()
            ending = "passed"
        except BaseException:
            ending = traceback.format_exc()
        endings[check.__name__] = ending
        Path(folder, f"{comm.rank}.json").write_text(json.dumps(endings))
        if ending != "passed":
            time.sleep(2)  # for the others to write their reports
            comm.Abort(1)  # they may be waiting for this rank
