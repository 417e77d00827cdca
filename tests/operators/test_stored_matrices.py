"""Stored matrices, in every format, layout and type in which people have them."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import FORMS, as_form, check, check_general, contents, morgan_spectrum, spectrum

from bench_vs_primme.problems import morgan, scattered
from ipt_sparse import eigs_near, eigsh_near

N = 400
SPARSE = scattered(N)
DENSE = SPARSE.toarray()
LOWEST = spectrum(DENSE)[:3]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def strided(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


def csr_with(data=np.copy, indices=np.copy, indptr=np.copy):
    """`SPARSE` with its arrays changed behind the constructor, which would tidy them."""
    matrix = SPARSE.copy()
    matrix.data, matrix.indices = data(matrix.data), indices(matrix.indices)
    matrix.indptr = indptr(matrix.indptr)
    return matrix


def untidy(kind):
    """Each entry in two parts, in a random order, with explicit zeros."""
    rng, entries = np.random.default_rng(0), SPARSE.tocoo()
    part = rng.normal(size=entries.nnz)
    data = np.concatenate([part, entries.data - part, np.zeros(50)])
    rows, columns = (np.concatenate([i, i, rng.integers(N, size=50)]) for i in entries.nonzero())
    if kind is sp.coo_array:
        return kind((data, (rows, columns)), shape=(N, N))
    order = np.lexsort((rng.random(len(rows)), rows))
    starts = np.searchsorted(rows[order], np.arange(N + 1))
    return kind((data[order], columns[order], starts), shape=(N, N))


def wide(array):
    return array.astype(np.int64)


INPUTS = {
    **{
        f"{layout}_{kind}": lambda name=f"{layout}_{kind}": getattr(sp, name)(SPARSE)
        for layout in ("csr", "csc", "coo", "bsr", "lil", "dok")
        for kind in ("array", "matrix")
    },
    "bsr with blocks": lambda: SPARSE.tobsr((4, 4)),
    "untidy coo": lambda: untidy(sp.coo_array),
    "untidy csr": lambda: untidy(sp.csr_array),
    "untidy csc": lambda: untidy(sp.csc_array),
    "64-bit indices": lambda: csr_with(indices=wide, indptr=wide),
    "mixed indices": lambda: csr_with(indptr=wide),
    "read-only csr": lambda: csr_with(read_only, read_only, read_only),
    "strided csr": lambda: csr_with(strided, strided, strided),
    "byte-swapped csr": lambda: csr_with(swapped, swapped, swapped),
    "array": DENSE.copy,
    "fortran array": lambda: np.asfortranarray(DENSE),
    "read-only array": lambda: read_only(DENSE),
    "strided array": lambda: strided(DENSE),
    "reversed strides": lambda: DENSE[::-1, ::-1].copy()[::-1, ::-1],
    "byte-swapped array": lambda: swapped(DENSE),
    "np.matrix": lambda: DENSE.view(np.matrix),
    "nested lists": DENSE.tolist,
}


@pytest.mark.parametrize("name", INPUTS)
def test_every_form_gives_the_same_pairs_and_is_left_alone(name):
    op = INPUTS[name]()
    before = contents(op)
    result = eigsh_near(op, 3)
    check(DENSE, result, LOWEST)
    assert type(result.eigenvectors) is np.ndarray
    assert result.complete is True
    check_general(DENSE, eigs_near(op, 3), LOWEST)
    assert contents(op) == before


@pytest.mark.parametrize("kind", [sp.dia_array, sp.dia_matrix])
def test_diagonal_storage(kind):
    check(morgan(N), eigsh_near(kind(morgan(N)), 3), morgan_spectrum(N, 3))


def test_memory_mapped_array(tmp_path):
    np.save(tmp_path / "matrix.npy", DENSE)
    check(DENSE, eigsh_near(np.load(tmp_path / "matrix.npy", mmap_mode="r"), 3), LOWEST)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array, sp.coo_array, sp.lil_array])
@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint64])
def test_integers_are_promoted(dtype, kind):
    matrix = morgan(120, 1.0).toarray()
    result = eigsh_near(kind(matrix.astype(dtype)), 3, which="LA")
    check(matrix, result, spectrum(matrix)[-3:])
    assert result.eigenvectors.dtype == np.float64


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_boolean_adjacency_matrix(kind):
    matrix = 1 - np.eye(4)
    check(matrix, eigsh_near(kind(matrix.astype(bool)), 4), [-1, -1, -1, 3])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("target", [{}, {"which": "LA"}, {"sigma": 9}, {"indices": [0]}], ids=str)
def test_one_by_one(target, kind, form):
    matrix = kind(np.array([[-2.5]]))
    check(matrix, eigsh_near(as_form(matrix, form), **target), [-2.5])
    check_general(matrix, eigs_near(as_form(matrix, form), **target), [-2.5])


def test_missing_diagonal_entries_and_empty_rows():
    matrix = sp.csr_array(sp.block_diag([sp.csr_array((2, 2)), SPARSE - sp.eye_array(N)]))
    matrix.eliminate_zeros()
    check(matrix, eigsh_near(matrix, 5), spectrum(matrix)[:5])


def test_asymmetry_at_rounding_level_is_accepted():
    matrix = DENSE * (1 + 2e-16 * np.random.default_rng(0).normal(size=(N, N)))
    check(matrix, eigsh_near(matrix, 3), LOWEST)


def test_numpy_scalars_as_arguments():
    arguments = {"sigma": np.float32(0), "tol": np.float32(1e-9), "maxiter": np.int16(99)}
    check(DENSE, eigsh_near(SPARSE, np.uint8(3), model_space=np.int64(9), **arguments), LOWEST)
