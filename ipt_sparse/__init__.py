"""Eigenpairs of near-diagonal matrices by iterative perturbation theory."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._api import eigs_near as eigs_near
    from ._api import eigsh_near as eigsh_near
    from ._config import show_config as show_config
    from ._dressed.api import dressed_states as dressed_states
    from ._product.operator import ProductOperator as ProductOperator
    from ._result import AmbiguousLabelWarning as AmbiguousLabelWarning
    from ._result import ConvergenceWarning as ConvergenceWarning
    from ._result import EigResult as EigResult
    from ._result import NoConvergence as NoConvergence
    from ._tools.diagnose import Diagnosis as Diagnosis
    from ._tools.diagnose import diagnose as diagnose
    from ._tools.follow import FollowResult as FollowResult
    from ._tools.follow import follow as follow
    from ._tools.refine import refine as refine

__version__ = "0.1.0"

# Each name is loaded on first use, to keep the import short.
_HOMES = {
    "eigsh_near": "._api",
    "eigs_near": "._api",
    "ProductOperator": "._product.operator",
    "dressed_states": "._dressed.api",
    "EigResult": "._result",
    "NoConvergence": "._result",
    "ConvergenceWarning": "._result",
    "AmbiguousLabelWarning": "._result",
    "refine": "._tools.refine",
    "follow": "._tools.follow",
    "FollowResult": "._tools.follow",
    "diagnose": "._tools.diagnose",
    "Diagnosis": "._tools.diagnose",
    "show_config": "._config",
}
__all__ = list(_HOMES)
del TYPE_CHECKING


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted(_HOMES)
