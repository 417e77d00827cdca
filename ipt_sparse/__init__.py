"""Eigenpairs of near-diagonal matrices by iterative perturbation theory."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._api import eigs_near, eigsh_near
from ._result import AmbiguousLabelWarning, ConvergenceWarning, EigResult, NoConvergence

if TYPE_CHECKING:
    from ._diagnose import Diagnosis, diagnose
    from ._follow import FollowResult, follow
    from ._refine import refine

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

# These are loaded on first use, to keep the import short.
_HOMES = {
    "Diagnosis": "._diagnose",
    "diagnose": "._diagnose",
    "FollowResult": "._follow",
    "follow": "._follow",
    "refine": "._refine",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
