"""Operators that offer only products, or products and a few entries."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import check, morgan_spectrum, spectrum

from bench_vs_primme.problems import morgan, opaque, scattered
from ipt_sparse import eigsh_near

N = 500
MATRIX = scattered(N)
DIAGONAL = MATRIX.diagonal()
SPECTRUM = spectrum(MATRIX)


def vectors_only(x):
    assert x.ndim == 1
    return MATRIX @ x


def blocks_only(block):
    assert block.ndim == 2
    return MATRIX @ block


class OnlyMatmul:
    shape = (N, N)

    def __matmul__(self, x):
        return MATRIX @ x


def into_one_buffer():
    buffer = np.empty(N)

    def matvec(x):
        buffer[:] = MATRIX @ x.ravel()
        return buffer

    return matvec


def in_place(x):
    x[...] = MATRIX @ x
    return x


def frozen(x):
    product = MATRIX @ x
    product.flags.writeable = False
    return product


def duck(**methods):
    return SimpleNamespace(shape=(N, N), **methods)


OPERATORS = {
    "matvec only": duck(matvec=vectors_only),
    "matmat only": duck(matmat=blocks_only),
    "@ only": OnlyMatmul(),
    "dtype None": duck(matvec=vectors_only, dtype=None),
    "returns a column": duck(matvec=lambda x: (MATRIX @ x)[:, None]),
    "returns a list": duck(matvec=lambda x: (MATRIX @ x).tolist()),
    "returns np.matrix": duck(matmat=lambda x: (MATRIX @ x).view(np.matrix)),
    "returns fortran order": duck(matmat=lambda x: np.asfortranarray(MATRIX @ x)),
    "returns read-only": duck(matmat=frozen),
    "reuses a buffer": duck(matvec=into_one_buffer()),
    "LinearOperator reuses a buffer": LinearOperator((N, N), into_one_buffer(), dtype=float),
    "overwrites its vector": duck(matvec=in_place),
    "overwrites its block": duck(matmat=in_place),
    "sum of opaque and stored": opaque(MATRIX / 2) + aslinearoperator(MATRIX / 2),
    "transposed sum": (aslinearoperator(MATRIX / 2) + aslinearoperator(MATRIX / 2)).T,
    "scaled opaque": 2 * opaque(MATRIX / 2),
    "product": aslinearoperator(MATRIX) @ aslinearoperator(sp.eye_array(N)),
}


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("name", OPERATORS)
def test_every_kind_of_operator(name, k):
    check(MATRIX, eigsh_near(OPERATORS[name], k), SPECTRUM[:k])


@pytest.mark.parametrize("method", ["matvec", "matmat"])
def test_a_product_that_returns_its_argument(method):
    check(np.eye(N), eigsh_near(duck(**{method: lambda x: x}), 3), [1, 1, 1])


def test_a_complex_operator_without_a_dtype():
    matrix = morgan(N) + 0.2j * (sp.eye_array(N, k=1) - sp.eye_array(N, k=-1))
    check(matrix, eigsh_near(duck(matvec=matrix.dot), 3), spectrum(matrix)[:3])


def test_a_diagonal_method_spares_the_probes():
    op = opaque(MATRIX)
    op.diagonal = MATRIX.diagonal
    check(MATRIX, eigsh_near(op, 1), SPECTRUM[:1])
    assert op.columns < eigsh_near(opaque(MATRIX), 1).matvecs - 20


def test_exact_blocks_spare_products():
    matrix = morgan(N, 2.0)
    op = opaque(matrix)
    op.diagonal, op.submatrix = matrix.diagonal, lambda rows: matrix[rows][:, rows].toarray()
    check(matrix, eigsh_near(op, 2), morgan_spectrum(N, 2, 2.0))
    assert op.columns < eigsh_near(opaque(matrix), 2, diag=matrix.diagonal()).matvecs


@pytest.mark.parametrize("stride", [1, 32, 37, 74])
def test_probing_copes_with_couplings_at_any_stride(stride):
    band = sp.eye_array(N, k=stride) * 3.0 * min(stride, 4) / 4
    matrix = sp.csr_array(sp.diags_array(np.arange(N) * 1.0) + band + band.T)
    check(matrix, eigsh_near(opaque(matrix), 3), spectrum(matrix)[:3])
