"""What the installed CuPy and NVRTC can confirm with no device."""

import ast
import inspect
import re
from importlib import import_module, metadata
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from ipt_sparse._backends.cuda_kernels import OPTIONS, SOURCE
from ipt_sparse._backends.gpu import on_gpu
from ipt_sparse._operators.scipy_wrappers import takes_blocks

from . import stand_in
from .stand_in import arrays, kernels

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")


def real_module(name):
    return pytest.importorskip(name, exc_type=ImportError)


def parameters(function):
    """The names of the parameters. Compiled functions have them in their docstring."""
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        listing = re.search(r"\((.*)\)", function.__doc__.lstrip().splitlines()[0])[1]
        names = re.findall(r"(\w+)(?:=[^,]*)?(?:,|$)", listing)
    return [name for name in names if name != "self"]


def assert_offers(function, listed):
    positional, _, named = (part.split() for part in listed.partition("*"))
    assert parameters(function)[: len(positional)] == positional
    assert set(named) <= set(parameters(function))


def assert_same_parameters(imitation, real):
    listed = inspect.signature(imitation).parameters.values()
    names = [f"*{p.name}" if p.kind is p.KEYWORD_ONLY else p.name for p in listed]
    positional = [name for name in names if name[0] != "*" and name != "self"]
    assert_offers(real, " ".join([*positional, "*", *(n[1:] for n in names if n[0] == "*")]))


def public(namespace):
    return [name for name in vars(namespace) if not name.startswith("_")]


@pytest.mark.parametrize("name", arrays.FUNCTIONS)
def test_functions(name):
    assert_offers(attrgetter(name)(cupy), arrays.FUNCTIONS[name])


@pytest.mark.parametrize("name", arrays.METHODS)
def test_methods(name):
    assert_offers(getattr(cupy.ndarray, name), arrays.METHODS[name])


def test_ufuncs_and_attributes():
    assert all(isinstance(getattr(cupy, name), cupy.ufunc) for name in arrays.UFUNCS - {"matmul"})
    assert {*arrays.ATTRIBUTES, *public(arrays.ndarray)} <= set(dir(cupy.ndarray))
    assert {"c_contiguous", "f_contiguous"} <= set(dir(cupy._core.flags.Flags))


def test_every_name_in_the_source_is_one_that_the_stand_in_has():
    """This covers the lines that no test reaches."""
    files = [*(ROOT / "ipt_sparse").rglob("*.py"), *(ROOT / "bench_vs_primme").rglob("*.py")]
    names = {
        node.attr
        for file in files
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and re.search(r"(^|\.)(xp|cupy)$", ast.unparse(node.value))
    }
    assert len(names) > 20
    assert names <= set(public(stand_in.MODULES["cupy"])) <= set(dir(cupy))


def test_the_runtime_and_the_memory_pool():
    assert set(public(stand_in.MODULES["cupy"].cuda.runtime)) <= set(dir(cupy.cuda.runtime))
    assert set(public(stand_in.MemoryPool)) <= set(dir(cupy.get_default_memory_pool()))


@pytest.mark.skipif(int(cupy.__version__.split(".")[0]) < 14, reason="needs CuPy 14")
def test_the_gpu_extra_brings_cudas_headers():
    line = re.search(r'^gpu = \["([\w-]+)\[(\w+)\]', (ROOT / "pyproject.toml").read_text(), re.M)
    package, extra = line.groups()
    if package not in {found.name for found in metadata.distributions()}:
        pytest.skip(f"needs {package}")
    brought = " ".join(need for need in metadata.requires(package) if f'"{extra}"' in need)
    assert all(part in brought for part in ("cudart", "nvrtc", "cublas", "cusparse", "cusolver"))


def test_raw_kernels():
    assert_same_parameters(kernels.RawModule.__init__, cupy.RawModule)
    assert_same_parameters(kernels.RawModule.get_function, cupy.RawModule.get_function)
    assert_same_parameters(kernels.Kernel.__call__, cupy.RawKernel.__call__)


def test_sparse_matrices():
    sparse = real_module("cupyx.scipy.sparse")
    assert set(public(stand_in.MODULES[sparse.__name__])) - {"linalg"} <= set(dir(sparse))
    for name in set(public(stand_in.sparse.spmatrix)) - {"data", "indices", "indptr"}:
        member = getattr(stand_in.sparse.spmatrix, name)
        assert hasattr(sparse.csr_matrix, name)
        if callable(member):
            assert_offers(getattr(sparse.csr_matrix, name), "")
    for name in stand_in.SPARSE_FORMATS:
        assert {"format", "dtype", "astype", "tocsr"} <= set(dir(getattr(sparse, f"{name}_matrix")))


def test_operators_and_peers():
    linalg = real_module("cupyx.scipy.sparse.linalg")
    assert_same_parameters(stand_in.sparse.eigsh, linalg.eigsh)
    assert_same_parameters(stand_in.sparse.lobpcg, linalg.lobpcg)
    by_vectors = linalg.LinearOperator((3, 3), abs, dtype=np.float64)
    by_blocks = linalg.LinearOperator((3, 3), abs, matmat=abs, dtype=np.float64)
    assert on_gpu(by_vectors) and on_gpu(by_blocks + 2 * by_blocks)
    assert takes_blocks(by_blocks + 2 * by_blocks) and not takes_blocks(by_blocks + by_vectors)
    assert hasattr(import_module(linalg.LinearOperator.__module__), "MatrixLinearOperator")


def compile_with_nvrtc(source):
    """The machine code, by CuPy's own route to NVRTC. Only loading it would need a driver."""
    nvrtc = real_module("cupy_backends.cuda.libs.nvrtc")
    runtime = real_module("nvidia.cuda_runtime")
    real_module("nvidia.cuda_nvrtc")
    include = Path(cupy.__file__).parent / "_core" / "include"
    folders = [include, *(include / "cupy" / "_cccl").iterdir(), Path(*runtime.__path__, "include")]
    options = (*OPTIONS, "-arch=sm_80", "-ftz=true", *(f"-I{path}" for path in folders))
    program = cupy.cuda.compiler._NVRTCProgram(
        source, name_expressions=kernels.INSTANCES, method="cubin"
    )
    code, symbols = program.compile(options)
    assert not nvrtc.getProgramLog(program.ptr).strip("\0\n")
    return code, symbols


def test_every_kernel_compiles_for_every_type_without_a_warning():
    code, symbols = compile_with_nvrtc(SOURCE)
    assert len(set(symbols.values())) == len(kernels.INSTANCES)
    assert all(symbol.encode() in code for symbol in symbols.values())


def test_nvrtc_would_notice_a_mistake_inside_a_template():
    with pytest.raises(cupy.cuda.compiler.CompileException, match="real"):
        compile_with_nvrtc(SOURCE.replace("real_part(gap)", "gap.real()"))
