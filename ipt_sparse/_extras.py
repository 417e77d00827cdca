"""Optional dependencies."""

import importlib
from types import ModuleType

# scqubits fails with later versions of QuTiP, and does not say so to pip.
_REQUIREMENTS = dict.fromkeys(("scqubits", "qutip"), 'scqubits "qutip<5.3"')


def require(module: str, extra: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}. Install it with "
            f"`pip install {_REQUIREMENTS.get(module, module)}`, or with "
            f'`pip install ".[{extra}]"` in a clone of ipt_sparse'
        ) from error
