"""Memory: aligned arrays, and refusing work that cannot fit."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from . import cgroups

_ALWAYS_FITS = 1 << 28
_CACHE_LINE = 64


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    spare = np.zeros(size + _CACHE_LINE, dtype=dtype)
    start = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[start : start + size]


def require_memory(n_bytes: int, purpose: str, way_out: str, available: int | None = None) -> None:
    if available is None and n_bytes > _ALWAYS_FITS:
        available = available_bytes()
    if available is not None and n_bytes > available:
        raise MemoryError(
            f"{purpose} would take {n_bytes / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available; {way_out}"
        )


def available_bytes() -> int | None:
    """What the system, control groups and `ulimit -v` leave to this process; None if unknown."""
    limits = []
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limits += [1024 * int(word) for word in _words("/proc/meminfo", "MemAvailable:")]
    for word in _words("/proc/self/limits", "Max address space")[:1]:
        limits.append(max(0, int(word) - _own_bytes("VmSize:")))
    if (free := cgroups.free_bytes(_own_bytes("VmRSS:"))) is not None:
        limits.append(free)
    return min(limits, default=None)


def _own_bytes(kind: str) -> int:
    return sum(1024 * int(word) for word in _words("/proc/self/status", kind))


def _words(path: str, prefix: str) -> list[str]:
    """The whole numbers on those lines of a file that start with `prefix`."""
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return []
    return [w for line in lines if line.startswith(prefix) for w in line.split() if w.isdigit()]
