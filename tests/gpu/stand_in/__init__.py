"""A strict stand-in for CuPy, which runs on the CPU and counts what crosses to the host."""

from types import ModuleType, SimpleNamespace

from . import arrays, kernels, sparse

SPARSE_FORMATS = ("csr", "csc", "coo", "dia")


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def get_limit(self):
        return 0


def _module(name, **contents):
    module = ModuleType(name)
    vars(module).update(contents)
    return module


def _modules():
    runtime = SimpleNamespace(
        deviceSynchronize=lambda: None,
        getDevice=lambda: 0,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda device: {"name": b"stand-in"},
        memGetInfo=lambda: (8 << 30, 8 << 30),
    )
    cupy = _module(
        "cupy",
        **{name: arrays.function(name) for name in arrays.FUNCTIONS if "." not in name},
        **{name: arrays.function(name) for name in arrays.UFUNCS},
        linalg=SimpleNamespace(solve=arrays.function("linalg.solve")),
        ndarray=arrays.ndarray,
        RawModule=kernels.RawModule,
        get_default_memory_pool=MemoryPool,
        cuda=SimpleNamespace(runtime=runtime),
    )
    linalg = _module(
        "cupyx.scipy.sparse.linalg",
        LinearOperator=sparse.LinearOperator,
        aslinearoperator=sparse.MatrixLinearOperator,
        eigsh=sparse.eigsh,
        lobpcg=sparse.lobpcg,
    )
    formats = {f"{name}_matrix": sparse.constructor(f"{name}_matrix") for name in SPARSE_FORMATS}
    matrices = _module("cupyx.scipy.sparse", linalg=linalg, **formats)
    scipy = _module("cupyx.scipy", sparse=matrices)
    cupyx = _module("cupyx", scipy=scipy)
    return {module.__name__: module for module in (cupy, cupyx, scipy, matrices, linalg)}


MODULES = _modules()
