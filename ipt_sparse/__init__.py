"""Eigenpairs of near-diagonal matrices by iterative perturbation theory."""

from ._api import eigs_near, eigsh_near
from ._follow import FollowResult, follow
from ._refine import refine
from ._result import AmbiguousLabelWarning, ConvergenceWarning, EigResult, NoConvergence

__version__ = "0.1.0"
__all__ = [
    "AmbiguousLabelWarning",
    "ConvergenceWarning",
    "EigResult",
    "FollowResult",
    "NoConvergence",
    "eigs_near",
    "eigsh_near",
    "follow",
    "refine",
]
