"""`cupy.RawModule`, with the real CUDA source compiled for the CPU."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from ipt_sparse._backends.cuda_kernels import instance
from ipt_sparse._types import double, single

from .arrays import ndarray, traffic

COMPILER = "g++"


def _instances():
    """Every kernel, for every combination of types that it can meet."""
    for dtype in map(np.dtype, "fdFD"):
        step, wide = single(dtype), double(dtype)
        yield instance("advance", dtype, step, wide)
        for level in dict.fromkeys([np.dtype(float), wide]):
            yield instance("measure", dtype, step, wide, level)
        for index in (np.int32, np.int64):
            yield instance("gershgorin", dtype, wide, index)


INSTANCES = list(_instances())

_ENTRY_POINTS = """
extern "C" const char* signature_{number}() {{ return signature({name}); }}
extern "C" bool launch_{number}(unsigned x, unsigned y, int threads, void** arguments) {{
    return launch({name}, x, y, threads, arguments);
}}
"""


@cache
def _library(code, options):
    for number, name in enumerate(INSTANCES):
        code += _ENTRY_POINTS.format(number=number, name=name)
    include = Path(__file__).with_name("include")
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "kernels.so"))
        command = [COMPILER, *options, "-O1", "-shared", "-fPIC", f"-I{include}", "-o", library]
        subprocess.run([*command, "-xc++", "-"], input=code, text=True, check=True)
        return ctypes.CDLL(library)


class RawModule:
    def __init__(self, code=None, *, options=(), name_expressions=None):
        self._library, self._names = _library(code, options), name_expressions

    def get_function(self, name):
        if name not in self._names:
            raise KeyError(name)
        return Kernel(self._library, INSTANCES.index(name))


class Kernel:
    def __init__(self, library, number):
        self._launch, signature = library[f"launch_{number}"], library[f"signature_{number}"]
        self._launch.restype, signature.restype = ctypes.c_bool, ctypes.c_char_p
        self._parameters = signature().decode().split()

    def __call__(self, grid, block, args):
        """A GPU would check none of this, and compute nonsense."""
        given = ["*" * isinstance(arg, ndarray) + arg.dtype.str[1:] for arg in args]
        assert given == self._parameters
        assert all(isinstance(arg, np.generic) or arg.memory.flags.c_contiguous for arg in args)
        assert min(grid) > 0 and grid[1] < 2**16 and block[0] % 32 == 0
        words = [arg.memory.ctypes.data if isinstance(arg, ndarray) else arg for arg in args]
        words = np.array(words, np.int64)
        addresses = words.ctypes.data + 8 * np.arange(len(words))
        traffic.launches += 1
        assert self._launch(*grid, *block, ctypes.c_void_p(addresses.ctypes.data)), "warp diverged"
