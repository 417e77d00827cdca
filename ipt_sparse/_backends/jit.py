"""How kernels are compiled. Importing this module imports Numba.

Kernels are written as plain loops. Copying into a slice takes Numba seconds to compile, and `max`,
`searchsorted` or indexing by an array up to a second each.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}


class _OptionalCache(FunctionCache):
    """Numba's cache, but a full disk or a damaged file costs only the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._drop_index()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        logging.getLogger("ipt_sparse").info("compiled the kernel %s", self._py_func.__name__)
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now name a file that holds other code.
            self._drop_index()

    def _drop_index(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the machine code on disk if that is possible."""
    compiled = numba.njit(**_FLAGS)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        compiled._cache = _OptionalCache(function)
    return compiled
