"""Reading the settings that TDA, CISD and EOM-CCSD objects share."""

from numbers import Integral
from typing import Any

from pyscf import lib
from pyscf.lib import logger

from .roots import RootFinder


def root_finder(method: Any, threshold: float, margin: float, hermitian: bool) -> RootFinder:
    """It iterates to `margin` times the residual up to which PySCF calls a root converged."""
    if not threshold > 0:
        raise ValueError(f"conv_tol must be positive, but is {method.conv_tol}")
    return RootFinder(
        hermitian=hermitian,
        tol=margin * threshold,
        threshold=threshold,
        max_cycle=max(1, int(method.max_cycle)),
        max_bytes=1e6 * max(0, method.max_memory - lib.current_memory()[0]),
        verify=bool(method.ipt_verify),
        log=logger.new_logger(method),
    )


def root_count(count: Any, name: str) -> int:
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, but is {count!r}")
    return int(count)
