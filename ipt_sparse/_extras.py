"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}. Install it with `pip install {module}`, or with "
            f'`pip install ".[{extra}]"` in a clone of ipt_sparse'
        ) from error
