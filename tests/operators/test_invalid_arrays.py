"""Masked arrays and malformed sparse matrices are refused, wherever they come in."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import launch, needs_mpi

from ipt_sparse import (
    ProductOperator,
    diagnose,
    dressed_states,
    eigs_near,
    eigsh_near,
    follow,
    refine,
)

N, FAR = 12, 2**30 + 1
DENSE = np.diag(np.arange(1.0, N + 1)) + 0.1 * (np.eye(N, k=1) + np.eye(N, k=-1))

ENTRANCES = {
    "eigsh_near": ("operator", lambda a: eigsh_near(a, 2)),
    "eigs_near": ("operator", lambda a: eigs_near(a, 2)),
    "refine": ("operator", lambda a: refine(a, np.eye(N))),
    "follow": ("operator", lambda a: follow([DENSE, a], 2)),
    "diagnose": ("operator", lambda a: diagnose(a, 2)),
    "M": ("M is unusable", lambda a: eigsh_near(DENSE, 2, M=a)),
    "v0": ("v0", lambda a: eigsh_near(DENSE, N, v0=a)),
    "factor": ("factor of term 0 on site 1", lambda a: ProductOperator([2, N], [(1, {1: a})])),
}


def changed(place, value):
    def change(array):
        array = array.astype(np.result_type(array, np.min_scalar_type(-abs(value))))
        array[place] = value
        return array

    return change


COMPRESSED_FAULTS = [
    ("indices", changed(3, FAR), "out of the range"),
    ("indices", changed(3, -1), "from -1"),
    ("indices", changed(3, 2**32), "out of the range"),
    ("indices", lambda a: a + 1, "counted from 1"),
    ("indices", lambda a: a[:-1], "indices has"),
    ("indices", lambda a: a + 0.5, "integers"),
    ("data", lambda a: a[:-1], "data has"),
    ("data", lambda a: a[None], "data is not"),
    ("indptr", lambda a: a + 1, "starts at 1"),
    ("indptr", lambda a: a[:-1], "indptr has"),
    ("indptr", changed(2, FAR), "decreases"),
    ("indptr", changed(2, -FAR), "decreases"),
    ("indptr", changed(-1, FAR), "ends at"),
]
FAULTS = [
    *[(form, *fault) for form in ("csr", "csc", "bsr") for fault in COMPRESSED_FAULTS],
    ("bsr", "data", lambda a: np.ones((len(a), 5, 5)), "do not tile"),
    ("coo", "row", changed(3, FAR), "row indices"),
    ("coo", "col", changed(3, -1), "column indices"),
    ("coo", "col", lambda a: a + 1, "counted from 1"),
    ("coo", "row", lambda a: a[:-1], "rows has"),
    ("coo", "data", lambda a: a[:-1], "data has"),
    ("dia", "offsets", lambda a: a[:-1], "offsets has"),
    ("dia", "offsets", changed(0, 0), "repeated"),
    ("dia", "offsets", changed(0, 2**32), "out of range"),
    ("dia", "data", lambda a: a[:1], "data has"),
    ("dia", "data", np.ravel, "data is not"),
    ("lil", "rows", lambda a: np.array([[0, FAR], *a[1:]], object), "out of the range"),
    ("lil", "data", lambda a: np.array([[1.0] * 999, *a[1:]], object), "same length"),
]


def sound(form):
    return (
        sp.bsr_array(DENSE, blocksize=(2, 3))
        if form == "bsr"
        else sp.coo_array(DENSE).asformat(form)
    )


def malformed(form, array, change):
    matrix = sound(form)
    setattr(matrix, array, change(getattr(matrix, array)))
    return matrix


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_malformed_matrices(entrance):
    name, call = ENTRANCES[entrance]
    for form, array, change, cause in FAULTS:
        with pytest.raises(ValueError, match=f"{name}.* malformed {form.upper()} .*{cause}"):
            call(malformed(form, array, change))


@pytest.mark.parametrize(
    "build",
    [lambda a: a, lambda a: a.H, lambda a: 2 * a + a.T, lambda a: a @ a, lambda a: (a**2).H],
)
def test_a_malformed_matrix_inside_scipys_operators(build):
    with pytest.raises(ValueError, match="inside the operator is a malformed"):
        eigsh_near(build(aslinearoperator(malformed("csr", "indices", changed(3, FAR)))), 2)


def test_unusual_but_sound_matrices_pass():
    spare, outside = sound("csr"), sound("dia")
    spare.data, spare.indices = np.append(spare.data, 7), np.append(spare.indices, FAR)
    outside = sp.dia_array((outside.data[[0, 1, 2, 0]], [*outside.offsets, 5 * N]), DENSE.shape)
    strided = malformed("csr", "indices", lambda a: np.repeat(a, 2)[::2])
    for matrix in (spare, outside, strided, *map(sound, ("csc", "bsr", "coo", "lil", "dok"))):
        assert_allclose(eigsh_near(matrix, 2).eigenvalues, np.linalg.eigvalsh(DENSE)[:2])


@needs_mpi
def test_one_rank_with_malformed_rows():
    code = """
import numpy as np, scipy.sparse as sp
from mpi4py import MPI
from ipt_sparse import eigsh_near

comm = MPI.COMM_WORLD
rows = sp.csr_array(np.diag(np.arange(20.0))[10 * comm.rank :][:10])
rows.indices += comm.rank
try:
    eigsh_near(rows, 2, comm=comm)
except ValueError as error:
    print(error)
"""
    output = launch(2, "-c", code)
    assert output.count("counted from 1") == 2, output


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_masked_matrices(entrance):
    name, call = ENTRANCES[entrance]
    masked, inside = np.ma.masked_equal(DENSE, 0.1), sound("csr")
    inside.data = np.ma.masked_equal(inside.data, 0.1)
    for matrix in (masked, list(masked), inside):
        with pytest.raises(ValueError, match=f"{name}.* masked entries"):
            call(matrix)


def test_other_masked_arguments():
    vector, op = np.ma.masked_equal(DENSE.diagonal(), 3), ProductOperator([2, 2], [])
    for call in (
        lambda: eigsh_near(DENSE, 2, diag=vector),
        lambda: eigsh_near(DENSE, 2, v0=vector),
        lambda: ProductOperator([2], [(np.ma.masked, {})]),
        lambda: dressed_states(op, labels=np.ma.masked_equal([[0, 1]], 1)),
    ):
        with pytest.raises(ValueError, match="masked entries"):
            call()


@pytest.mark.parametrize("method", ["matvec", "diagonal", "submatrix"])
def test_an_operator_that_returns_masked_entries(method):
    class Operator:
        shape, dtype = DENSE.shape, DENSE.dtype
        matvec, diagonal = DENSE.dot, DENSE.diagonal

        def submatrix(self, rows):
            return DENSE[np.ix_(rows, rows)]

    op = Operator()
    plain = getattr(op, method)
    setattr(op, method, lambda *arguments: np.ma.masked_greater(plain(*arguments), 0))
    with pytest.raises(ValueError, match="masked entries"):
        eigsh_near(op, 2)


def test_masked_arrays_that_hide_nothing_are_plain_arrays():
    matrix, metric, diag, v0 = (
        np.ma.masked_invalid(array) for array in (DENSE, np.eye(N), DENSE.diagonal(), np.eye(N, 2))
    )
    values, vectors = eigsh_near(matrix, 2, M=metric, diag=diag, v0=v0)
    assert_allclose(values, np.linalg.eigvalsh(DENSE)[:2])
    assert type(values) is type(vectors) is np.ndarray
