"""The machine, the versions and the BLAS kernels on which a benchmark runs."""

from __future__ import annotations

import importlib
import os
import platform
import re
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

_PACKAGES = ("ipt_sparse", "numpy", "scipy", "primme", "pyscf")
# Each of these loads a BLAS library of its own.
_BLAS_USERS = ("numpy", "scipy.linalg", "primme", "pyscf.fci")


def describe() -> dict[str, Any]:
    """What is needed to make sense of the timings."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "processor": _cpu_info("model name") or platform.processor(),
        "cores": os.cpu_count(),
        "system": platform.platform(),
        "versions": versions,
        "blas": _blas_libraries(),
        "OPENBLAS_CORETYPE": os.environ.get("OPENBLAS_CORETYPE"),
    }


def better_kernel(kernels: list[str | None], cpu_flags: list[str]) -> str | None:
    """The kernel that OpenBLAS should use, if it has fallen back to one without AVX."""
    if not {"Prescott", "Katmai", "Barcelona"} & set(kernels):
        return None
    choices = {"avx512vl": "SkylakeX", "avx2": "Haswell", "avx": "Sandybridge"}
    return next((kernel for flag, kernel in choices.items() if flag in cpu_flags), None)


def slow_blas_remedy() -> str | None:
    """The value of OPENBLAS_CORETYPE that this process should have had, if it needs one."""
    kernels = [library["kernel"] for library in _blas_libraries()]
    return better_kernel(kernels, _cpu_info("flags").split())


def restart_if_blas_is_slow() -> None:
    """OpenBLAS reads OPENBLAS_CORETYPE as it loads, so setting it takes a new process."""
    if "OPENBLAS_CORETYPE" not in os.environ and (kernel := slow_blas_remedy()):
        print(f"OpenBLAS fell back to an old kernel: restarting with OPENBLAS_CORETYPE={kernel}")
        sys.stdout.flush()
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "OPENBLAS_CORETYPE": kernel})


def _blas_libraries() -> list[dict[str, Any]]:
    for module in _BLAS_USERS:
        with suppress(ImportError):
            importlib.import_module(module)
    return [
        {
            "library": Path(library["filepath"]).name,
            "version": library["version"],
            "kernel": library.get("architecture"),
            "threads": library["num_threads"],
        }
        for library in threadpool_info()
        if library["user_api"] == "blas"
    ]


def _cpu_info(name: str) -> str:
    with suppress(OSError):
        if match := re.search(rf"^{name}\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.M):
            return match[1]
    return ""
