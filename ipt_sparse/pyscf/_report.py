"""What a solve tells its caller: the report, the log, and PySCF's callback."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from .._services import Costs

# An energy's error is about residual² / gap. PySCF also watches the energy change; this margin
# on its default residual does the same job.
ENERGY_MARGIN = 0.3


@dataclass(frozen=True)
class Report:
    """What the last solve did.

    Attributes
    ----------
    method : str
        What ran, as in `EigResult.method`.
    product : str
        ``"compiled"``, or else ``"pyscf"``: the solver's own.
    sectors : int
        The symmetry sectors that the space was split into.
    matvecs, iterations : int
        The products, each within one sector, and the most sweeps that a sector took.
    residual_norms : numpy.ndarray
        Of each root.
    check : str
        ``"searched"`` if a search of every sector found no lower root, ``"unfinished"`` if that
        search could not be completed, ``"followed"`` if the roots are those that the start named,
        ``"deferred"`` after a step of CASSCF that cannot be its last,
        ``"skipped"`` if `ipt_verify` was switched off.
    search_matvecs : int
        The part of `matvecs` that the search took; for TDA, CISD and EOM-CCSD, with the work on
        any roots that it found.
    """

    method: str
    product: str
    sectors: int
    matvecs: int
    iterations: int
    residual_norms: np.ndarray
    check: str
    search_matvecs: int


def logged_report(
    log: Any,
    costs: Costs,
    max_cycle: int,
    product: str,
    sectors: int,
    residuals: np.ndarray,
    check: str,
) -> Report:
    spent = (costs.matvecs, costs.iterations, residuals, check, costs.search_matvecs)
    report = Report("+".join(costs.methods), product, sectors, *spent)
    if check == "unfinished":
        log.warn(
            "IPT could not finish its search for lower roots, so one may have been missed; "
            "raise max_cycle from %d, or ask for more roots",
            max_cycle,
        )
    elif check == "followed":
        log.info("IPT followed the initial guess; there may be lower roots")
    log.debug("IPT %s", report)
    return report


def sweep_listener(log: Any, callback: Any) -> Callable[[Any, Any], None]:
    """Logs each sweep, and gives `callback` a dict with the names that Davidson's loop uses."""
    cycles = count()

    def listen(space: Any, sweep: Any) -> None:
        worst = float(sweep.residual_norms.max())
        details = (space, sweep.iteration, sweep.method, worst, sweep.eigenvalues)
        log.debug("IPT %s: sweep %d, %s, max|r| = %.3g, e = %s", *details)
        if callable(callback):
            callback(
                {
                    "icyc": next(cycles),
                    "e": sweep.eigenvalues,
                    "dx_norm": sweep.residual_norms,
                    "max_dx_norm": worst,
                    "conv": sweep.converged,
                    "nroots": len(sweep.eigenvalues),
                    "sector": str(space),
                }
            )

    return listen
