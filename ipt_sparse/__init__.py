"""Eigenpairs of near-diagonal matrices by iterative perturbation theory."""

from ._api import eigs_near, eigsh_near
from ._diagnose import Diagnosis, diagnose
from ._follow import FollowResult, follow
from ._refine import refine
from ._result import AmbiguousLabelWarning, ConvergenceWarning, EigResult, NoConvergence

__version__ = "0.1.0"
__all__ = [
    "AmbiguousLabelWarning",
    "ConvergenceWarning",
    "Diagnosis",
    "EigResult",
    "FollowResult",
    "NoConvergence",
    "diagnose",
    "eigs_near",
    "eigsh_near",
    "follow",
    "refine",
]
