"""PySCF's own Davidson solvers, called as the kernel of each method calls them.

They get the common start, and stop on the residual alone: their kernels also wait for the energy.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._contest import Answer, Entrant, Solve, Task
from ..problems import opaque

PYSCF = "PySCF"
_MOST_CYCLES = 1000


def pyscf_entrant() -> Entrant:
    """The solver that comes with a `PyscfProduct`."""
    return Entrant(f"{PYSCF} Davidson", PYSCF, _prepare)


def _prepare(task: Task) -> Solve:
    from pyscf.lib import logger

    log = logger.new_logger(task.matrix.method)
    operator, davidson = opaque(task.matrix), _davidson(task.matrix.method, task.diag)
    start = np.ascontiguousarray(task.start_vectors().T)
    options = {
        "nroots": task.k,
        "tol_residual": task.tol,
        "max_cycle": _MOST_CYCLES,
        "verbose": log,
    }

    def apply(rows: Any) -> np.ndarray:
        return operator.matmat(np.transpose(rows)).T

    def solve() -> Answer:
        _, values, rows = davidson(apply, start, **options)
        return Answer(np.asarray(values), np.transpose(rows), operator.columns)

    return solve


def _davidson(method: Any, diag: np.ndarray) -> Any:
    from pyscf import ci, lib
    from pyscf.cc.eom_rccsd import EOM
    from pyscf.tdscf import _lr_eig, rhf

    if isinstance(method, rhf.TDBase):
        pick = partial(_above, method.positive_eig_threshold)
        return partial(
            _lr_eig.eigh, precond=method.get_precond(diag), lindep=method.lindep, pick=pick
        )
    shift = 0 if isinstance(method, EOM) else method.level_shift
    precond = lib.make_diag_precond(diag, shift)
    options = {"precond": precond, "tol": np.inf, "max_space": method.max_space}
    if isinstance(method, EOM):
        return partial(lib.davidson_nosym1, **options)
    if isinstance(method, ci.cisd.CISD):
        # In this inner product its matrix is symmetric.
        options["dot"] = partial(ci.cisd.dot, nmo=method.nmo, nocc=method.nocc)
    return partial(lib.davidson1, **options)


def _above(threshold: float, values: np.ndarray, vectors: np.ndarray, *_: Any) -> tuple[Any, ...]:
    kept = np.flatnonzero(values > threshold)
    return values[kept], vectors[:, kept], kept
