"""Short names for modules in the folders, such as `bench_vs_primme.stress` for `parts.stress`.

An alias is the very same module object, is loaded only on demand, and works with ``python -m``.
"""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

_PARTS = (
    "convergence dense fci first_call gpu kernels memory nonsymmetric parallel scaling stress "
    "sweep targets"
)
_HOMES = {name: f"parts.{name}" for name in _PARTS.split()} | {
    "fci_problems": "problems.molecules",
    "_entrants": "peers",
    "_primme": "peers.primme",
    "_stress_cases": "problems.stress",
}
ALIASES = {f"{__package__}.{alias}": f"{__package__}.{home}" for alias, home in _HOMES.items()}


class _AliasImporter(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in ALIASES else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever it finds in `sys.modules` afterwards.
        sys.modules[module.__name__] = importlib.import_module(ALIASES[module.__name__])

    def get_code(self, name: str) -> CodeType:
        """What ``python -m`` runs."""
        call = f"run_module({ALIASES[name]!r}, run_name='__main__', alter_sys=True)"
        return compile(f"from runpy import run_module; {call}", name, "exec")


def install() -> None:
    """Make the aliases importable."""
    sys.meta_path.insert(0, _AliasImporter())
