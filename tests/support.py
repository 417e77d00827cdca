"""Problems with known answers, and the checks that every result must pass."""

import os
import pickle
import re
import subprocess
import sys
import traceback
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import ipt_sparse
from bench_vs_primme.parallel import find_mpiexec
from bench_vs_primme.problems import morgan, opaque

ROOT = Path(__file__).resolve().parent.parent
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
FORMS = ["stored", "opaque"]
EXTRAS = ["pyscf", "cupy", "cupyx", "primme", "mpi4py", "tqdm", "matplotlib", "dask", "distributed"]
EXTRAS += ["scqubits", "qutip", "quspin"]


def as_form(matrix, form):
    return opaque(matrix) if form == "opaque" else matrix


def as_dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def spectrum(matrix):
    matrix = as_dense(matrix)
    return np.linalg.eigvalsh(matrix.astype(np.result_type(matrix, float)))


def morgan_spectrum(n, count, eps=0.5):
    """The lowest eigenvalues of `morgan(n, eps)`, from LAPACK."""
    bands = np.arange(1.0, n + 1), np.full(n - 1, eps)
    return scipy.linalg.eigvalsh_tridiagonal(*bands, "i", (0, count - 1), tol=1e-15)


def wanted(values, k, which="SA", sigma=None):
    """Those of all eigenvalues that the arguments ask for, ascending."""
    values = np.asarray(values)
    if sigma is not None:
        distance = abs(values - sigma)
    else:
        distance = values.real if which == "SA" else -values.real
    return np.sort(values[np.argsort(distance, kind="stable")[:k]])


def disguised(matrix, coupling=0.1, seed=0, complex_entries=False):
    """A unitarily similar sparse matrix, whose rows are coupled by about `coupling`."""
    rng = np.random.default_rng(seed)
    matrix = sp.csr_array(matrix)
    n, diagonal = matrix.shape[0], matrix.diagonal().real
    by_size = np.argsort(diagonal, kind="stable")
    for order in (by_size, np.roll(by_size, 1), rng.permutation(n)):
        i, j = order[: n - n % 2].reshape(-1, 2).T
        sines = coupling * rng.uniform(0.5, 1, len(i)) / (1 + abs(diagonal[i] - diagonal[j]))
        cosines = np.ones(n)
        cosines[i] = cosines[j] = np.sqrt(1 - sines**2)
        if complex_entries:
            sines = sines * np.exp(2j * np.pi * rng.random(len(i)))
        upper = sp.csr_array((sines, (i, j)), shape=(n, n))
        rotation = sp.diags_array(cosines) + upper - upper.conj().T
        matrix = rotation @ matrix @ rotation.conj().T
    return sp.csr_array(matrix)


def shuffled(matrix, seed=0):
    """The matrix in a random order of the basis, and the new number of each old row."""
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return sp.csr_array(matrix)[order][:, order], np.argsort(order)


def with_spectrum(values, coupling=0.1, seed=0, complex_entries=False):
    """A near-diagonal matrix of any size that has exactly these eigenvalues."""
    diagonal = sp.diags_array(np.asarray(values) * 1.0)
    return shuffled(disguised(diagonal, coupling, seed, complex_entries), seed)[0]


def ladder(n, head=()):
    """The numbers `head`, continued to length n in steps of 1."""
    return np.concatenate([head, max(head, default=0) + np.arange(1.0, n - len(head) + 1)])


def beside_morgan(block, n=20_000, start=10.0, sign=1):
    """`block`, then a decoupled Morgan matrix whose eigenvalues lie beyond `sign * start`."""
    rest = sign * (morgan(n) + start * sp.eye_array(n))
    return sp.csr_array(sp.block_diag([sp.csr_array(block), rest]))


def hidden_block(n=3000, size=12):
    """A matrix whose lowest eigenvalue, -5, belongs to a decoupled block with a high diagonal."""
    block = 500 * np.eye(size) - 505 / (size - 1) * (1 - np.eye(size))
    return shuffled(beside_morgan(block, n, start=0.0))[0]


def contents(op):
    """Bytes that change if a solver writes to `op`."""
    names = ("data", "indices", "indptr", "row", "col")
    if sp.issparse(op) and op.format != "dok":
        return pickle.dumps([getattr(op, name, None) for name in names])
    return pickle.dumps(op)


def true_residuals(matrix, result):
    values, vectors = result
    vectors = vectors.astype(np.result_type(vectors.dtype, float))
    if sp.issparse(vectors):
        residuals = sp.csr_array(matrix) @ vectors - vectors @ sp.diags_array(values)
        return np.sqrt(abs(residuals).power(2).sum(axis=0))
    return np.linalg.norm(matrix @ vectors - vectors * values, axis=0)


def check_pairs(matrix, result, hermitian=True):
    """Everything that a converged result promises, short of which eigenvalues it holds."""
    values, vectors = result
    k, eps = len(values), np.finfo(values.dtype).eps
    assert vectors.shape == (matrix.shape[0], k)
    assert result.converged.shape == (k,) and result.converged.all()
    assert (result.residual_norms <= result.tol).all()

    residuals = true_residuals(matrix, result)
    rounding = 20 * eps * abs(values).max() + 0.01 * result.tol
    assert (residuals <= result.tol + rounding).all()
    assert_allclose(result.residual_norms, residuals, rtol=0.05, atol=rounding)

    gram = as_dense(vectors.conj().T @ vectors)
    assert_allclose(gram.diagonal(), 1, atol=200 * eps)
    if hermitian:
        assert values.dtype.kind == "f"
        assert abs(gram - np.eye(k)).max() <= (1e-7 if eps < 1e-10 else 1e-3)
    else:
        assert np.linalg.eigvalsh(gram)[0] > 1e-8

    amplitudes = as_dense(vectors[result.indices]).diagonal()
    assert_allclose(result.weights, abs(amplitudes) ** 2, atol=100 * eps)
    assert_allclose(amplitudes, abs(amplitudes), atol=100 * eps)


def check(matrix, result, expected, atol=None):
    """`result` holds true, orthonormal pairs with the eigenvalues `expected`, in that order."""
    check_pairs(matrix, result)
    size = abs(np.asarray(expected)).max()
    if atol is None:
        atol = result.tol + 1000 * np.finfo(float).eps * size
        atol += 10 * np.finfo(result.eigenvalues.dtype).eps * size
    assert_allclose(result.eigenvalues, expected, rtol=0, atol=atol)


def check_general(matrix, result, expected, atol=1e-6):
    """`result` holds true, independent pairs with the eigenvalues `expected`, in any order."""
    check_pairs(matrix, result, hermitian=False)
    assert len(result.eigenvalues) == len(expected)
    distances = abs(np.subtract.outer(result.eigenvalues, np.asarray(expected)))
    assert distances[linear_sum_assignment(distances)].max() <= atol


def child_environment(variables=None):
    """With these variables a new process imports the package under test, and any test module."""
    variables = dict(os.environ if variables is None else variables)
    tests = Path(__file__).resolve().parent
    folders = [path for path in sorted(tests.glob("[a-z]*/")) if not any(path.glob("__init__.py"))]
    paths = [Path(ipt_sparse.__file__).parents[1], tests, *folders, variables.get("PYTHONPATH")]
    return variables | {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}


def run_python(code, env=None, **arguments):
    """Run `code` in a new interpreter, which must succeed."""
    command, arguments["env"] = [sys.executable, "-c", code], child_environment(env)
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **arguments)
    assert done.returncode == 0, done.stderr
    return done


needs_mpi = pytest.mark.skipif(
    find_spec("mpi4py") is None or find_mpiexec() is None,
    reason="needs mpi4py and mpiexec: pip install mpi4py mpich",
)


def launch(ranks, *arguments):
    """All that Python prints, when it runs with these arguments on each of the MPI ranks."""
    command = [find_mpiexec(), "-n", str(ranks), sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=child_environment(),
    ) as process:
        try:
            return process.communicate(timeout=240)[0]
        finally:
            process.terminate()  # mpiexec passes this on to ranks that hang


def skip_if_an_extra_is_missing(error_text):
    for name in re.findall(r"No module named '(\w+)", error_text):
        if name in EXTRAS and find_spec(name) is None:
            pytest.skip(f"needs {name}")


@contextmanager
def skipping_missing_extras():
    try:
        yield
    except ImportError:
        skip_if_an_extra_is_missing(traceback.format_exc())
        raise


def random_terms(seed, hermitian=True, coupling=0.03):
    """Anharmonic sites of mixed sizes, and random terms on up to four. Odd seeds are complex."""
    rng = np.random.default_rng(seed)
    dims = rng.permutation([2, 3, 4, 5, *rng.integers(1, 3, 2)]).tolist()
    terms = [(rng.uniform(1, 2), {i: np.diag(np.arange(d) ** 1.1)}) for i, d in enumerate(dims)]
    terms.append((0.3, {}))
    for count in (1, 2, 2, 2, 2, 3, 4):
        factors = {}
        for site in rng.choice(len(dims), count, replace=False):
            shape = dims[site], dims[site]
            factor = rng.standard_normal(shape) * (rng.random(shape) < 0.6)
            factor = factor * np.exp(1j * rng.standard_normal(shape)) if seed % 2 else factor
            factors[site] = sp.csr_array(factor) if rng.random() < 0.5 else factor
        terms.append((coupling / count, factors))
        if hermitian:
            terms.append((coupling / count, {i: f.conj().T for i, f in factors.items()}))
    return dims, terms
