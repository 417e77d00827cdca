"""What this installation runs on."""

import platform

import numpy as np
import scipy
import scipy.linalg  # which loads SciPy's own BLAS
from threadpoolctl import threadpool_info

from . import __version__, _native
from ._backends.threads import thread_count


def show_config() -> None:
    """Print the version, the kernels in use and their instruction set, the threads and the BLAS."""
    versions = platform.python_version(), np.__version__, scipy.__version__
    print(f"ipt_sparse {__version__}", "on Python {}, NumPy {}, SciPy {}".format(*versions))
    if _native.has_kernels():
        best = _native.kernels.instruction_sets()[-1]
        print(f"kernels: compiled by {_native.kernels.COMPILER}")
        print(f"instruction set: {_native.instruction_set} ({platform.machine()}, up to {best})")
    else:
        reason = _native.why_missing or "they are switched off"
        print(f"kernels: NumPy, in place of the compiled ones, since {reason}")
    print(f"threads: {thread_count() if _native.has_kernels() else 1}")
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    for library in libraries:
        details = library["internal_api"], library["version"], library.get("architecture")
        print("BLAS:", *filter(None, details), f"(threads: {library['num_threads']})")
    if not libraries:
        print("BLAS: none whose threads can be set")
