"""How kernels are compiled. Importing this module imports Numba."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the machine code on disk if any folder is writable."""
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:
        return numba.njit(**_FLAGS)(function)
