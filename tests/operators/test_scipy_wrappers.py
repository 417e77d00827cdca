"""Matrices inside SciPy's sums, multiples and transposes are still read as matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import (
    as_dense,
    check,
    check_general,
    ladder,
    spectrum,
    wanted,
    with_spectrum,
)

from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import eigs_near, eigsh_near

N = 500
MATRIX = scattered(N)
SPECTRUM = spectrum(MATRIX)


TWISTED = sp.csr_array(MATRIX + 0.1j * (sp.eye_array(N, k=1) - sp.eye_array(N, k=-1)))
WRAPPINGS = {
    "plain": lambda a, b: a,
    "scaled": lambda a, b: 2.5 * a,
    "negated": lambda a, b: -a,
    "sum": lambda a, b: a + b,
    "nested": lambda a, b: 3 * (a - 0.5 * b) + b,
}


@pytest.mark.parametrize("other", [morgan(N), morgan(N).toarray()], ids=["sparse", "dense"])
@pytest.mark.parametrize("name", WRAPPINGS)
def test_matrices_inside_scipy_wrappers_are_used(name, other):
    matrix = WRAPPINGS[name](TWISTED, 0.01 * other)
    op = WRAPPINGS[name](aslinearoperator(TWISTED), aslinearoperator(0.01 * other))
    result = eigsh_near(op, 3)
    check(matrix, result, spectrum(matrix)[:3])
    assert result.complete is True


def test_the_adjoint_of_a_wrapped_general_matrix():
    matrix = scattered(200, symmetric=False) * (1 + 0.5j)
    expected = wanted(np.linalg.eigvals(matrix.toarray()).conj(), 3)
    check_general(matrix.conj().T, eigs_near(aslinearoperator(matrix).H, 3), expected)


def test_an_attribute_named_like_scipys_is_not_taken_for_the_matrix():
    op = opaque(MATRIX)
    op.A, op.args = morgan(N), (morgan(N),)
    check(MATRIX, eigsh_near(op, 3), SPECTRUM[:3])


@pytest.mark.parametrize("store", [as_dense, lambda matrix: matrix], ids=["dense", "sparse"])
@pytest.mark.parametrize("mirror", ["T", "T.H"])
def test_a_transposed_sum(store, mirror):
    half = store(with_spectrum(ladder(300), complex_entries=True) / 2)
    op = (aslinearoperator(half) + aslinearoperator(half)).T
    result = eigsh_near(op.H if mirror == "T.H" else op, 3)
    check(2 * half.conj(), result, np.arange(1, 4))
    assert result.complete
