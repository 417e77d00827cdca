"""Eigenpairs of near-diagonal matrices by iterative perturbation theory."""

from ._api import eigs_near, eigsh_near
from ._result import AmbiguousLabelWarning, ConvergenceWarning, EigResult, NoConvergence

__version__ = "0.1.0"
__all__ = [
    "AmbiguousLabelWarning",
    "ConvergenceWarning",
    "EigResult",
    "NoConvergence",
    "eigs_near",
    "eigsh_near",
]
