"""Importing is light, and needs no extras."""

import inspect
from importlib.resources import files

from support import EXTRAS, run_python

import ipt_sparse


def test_solves_import_no_extra():
    code = """
import sys
import numpy as np
from bench_vs_primme.problems import morgan, opaque
from ipt_sparse import eigs_near, eigsh_near

eigsh_near(morgan(5000), 1)
eigsh_near(morgan(5000), 50)
eigsh_near(opaque(morgan(5000)), 6, sigma=99.2)
eigs_near(morgan(300).toarray(), 300)
print(*sys.modules)
"""
    assert not {"numba", *EXTRAS} & set(run_python(code).stdout.split())


def test_a_missing_extra_names_the_install_command():
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import ipt_sparse
print(ipt_sparse.eigsh_near([[2, 0], [0, 1]]).eigenvalues)
try:
    import ipt_sparse.pyscf
except ImportError as error:
    print(error)
"""
    output = run_python(code).stdout
    assert "[1. 2.]" in output
    assert "pip install pyscf" in output


def test_public_names_are_listed_and_documented():
    public = {
        name
        for name, value in vars(ipt_sparse).items()
        if not name.startswith("_") and not inspect.ismodule(value)
    }
    assert public <= set(ipt_sparse.__all__)
    assert all(getattr(ipt_sparse, name).__doc__ for name in ipt_sparse.__all__)


def test_both_solvers_take_the_same_documented_arguments():
    hermitian, general = (
        {name: p.default for name, p in inspect.signature(solve).parameters.items()}
        for solve in (ipt_sparse.eigsh_near, ipt_sparse.eigs_near)
    )
    assert hermitian == general
    assert all(f"{name} :" in ipt_sparse.eigsh_near.__doc__ for name in hermitian)


def test_the_package_is_marked_as_typed():
    assert files("ipt_sparse").joinpath("py.typed").is_file()
