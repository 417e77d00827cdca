"""What docs/architecture.md says of the package's shape."""

import ast
import traceback
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest
from support import run_python

import ipt_sparse
from bench_vs_primme.problems import ising
from ipt_sparse import eigsh_near
from ipt_sparse._backends.cpu import PlainBackend
from ipt_sparse._iteration.loop import converge
from ipt_sparse._operators.adapt import as_operator
from ipt_sparse._operators.base import Operator
from ipt_sparse._options import Options, Settings
from ipt_sparse._problem.problem import Problem
from ipt_sparse._problem.targets import Target

PACKAGE = Path(ipt_sparse.__file__).parent
# Each may import only from those before it.
LAYERS = ["_native", "_backends", "_product", "_operators", "_problem", "_iteration", "_check"]
LAYERS += ["_solver", "_interface", "_run", "_api", "_services", "_dressed", "_tools", "pyscf"]


def nodes_of(layer):
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        yield from ((package, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def family(kind):
    return {kind.__name__}.union(*map(family, kind.__subclasses__()))


@pytest.mark.parametrize("layer", [layer for layer in LAYERS[:-1] if layer != "_product"])
def test_imports_flow_one_way(layer):
    imports = [(own, node) for own, node in nodes_of(layer) if isinstance(node, ast.ImportFrom)]
    names = {resolve_name("." * n.level + (n.module or ""), own) for own, n in imports}
    used = {name.split(".")[1] for name in names if name.startswith("ipt_sparse.")}
    assert names and not used & set(LAYERS[LAYERS.index(layer) + 1 :])


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("_problem") :])
def test_nothing_tests_the_class_of_a_target_or_an_operator(layer):
    kinds = family(Target) | family(Operator) | {"Pencil"}
    assert {"Labels", "Span", "Stored", "Opaque"} <= kinds
    calls = [node for _, node in nodes_of(layer) if isinstance(node, ast.Call)]
    tests = [call.args[1] for call in calls if getattr(call.func, "id", "") == "isinstance"]
    assert not kinds & {getattr(node, "id", "") for test in tests for node in ast.walk(test)}


def test_a_product_is_a_dozen_frames_down(monkeypatch, without_kernels):
    depths, multiply = [], PlainBackend.multiply_csr

    def noting(*arguments):
        names = [frame.name for frame in traceback.extract_stack()[:-1]]
        if "sweep" in names:
            depths.append(len(names) - names.index("eigsh_near") - 1)
        multiply(*arguments)

    monkeypatch.setattr(PlainBackend, "multiply_csr", noting)
    eigsh_near(ising(11), 2)
    assert depths and max(depths) <= 12


def test_a_new_target_is_one_class():
    class NearestInSquare(Target):
        count = 2

        def score(self, values):
            return abs(values**2 - 2500)

        def pick(self, values, weights=None):
            return np.argsort(self.score(values))[:2]

        def distance(self, values):
            return lambda numbers: self.score(numbers) - np.sort(self.score(values))[1]

    rng = np.random.default_rng(0)
    matrix = 0.003 * rng.normal(size=(600, 600))
    matrix = matrix + matrix.T + np.diag(np.arange(600.0) - 300.3)
    op = as_operator(matrix, True, None, 2)
    pairs = converge(Problem.of(op, NearestInSquare(), Options(tol=1e-9), Settings()))
    values = np.linalg.eigvalsh(matrix)
    assert np.allclose(np.sort(pairs.values), np.sort(values[NearestInSquare().pick(values)]))


def test_the_usual_solve_loads_none_of_scipys_solvers():
    code = """
import sys, numpy as np, scipy.sparse as sp
before = "scipy.linalg" in sys.modules
from ipt_sparse import eigsh_near

A = sp.diags_array([np.arange(3000.0), [3.0] * 2999, [3.0] * 2999], offsets=[0, 1, -1])
print(eigsh_near(A, 20).checked, before or "scipy.linalg" not in sys.modules)
"""
    assert run_python(code).stdout.split() == ["proved", "True"]
