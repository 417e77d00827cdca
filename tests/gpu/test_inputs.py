"""What can go in on the device, and what comes out."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import DTYPES, check, check_general, ladder, spectrum, wanted, with_spectrum

from bench_vs_primme.problems import dense, morgan, opaque, scattered
from ipt_sparse import NoConvergence, eigs_near, eigsh_near, follow

from .device import fetched
from .stand_in import SPARSE_FORMATS, MemoryPool, arrays

VALUES = ladder(400, [1, 1, 2.5])


def hermitian(dtype=np.float64):
    return with_spectrum(VALUES, 0.3, complex_entries=np.dtype(dtype).kind == "c").astype(dtype)


FORMS = {
    "csr": lambda device, matrix: device.put(matrix),
    "dense": lambda device, matrix: device.put(matrix.toarray()),
    "opaque": lambda device, matrix: device.opaque(matrix),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_precision(device, form, dtype):
    matrix = hermitian(dtype)
    result = fetched(eigsh_near(FORMS[form](device, matrix), 4, model_space=6))
    check(matrix, result, VALUES[:4])
    assert result.eigenvectors.dtype == dtype and result.iterations > 2
    assert result.complete is (None if form == "opaque" else True)


@pytest.mark.parametrize("method", ["auto", "acx", "ritz"])
@pytest.mark.parametrize("factor", [1, 1 + 0.1j])
@pytest.mark.parametrize("form", FORMS)
def test_eigs_near_with_a_complex_pair(device, form, factor, method):
    matrix = scattered(200, symmetric=False).tolil()
    first, second = np.argsort(matrix.diagonal())[:2]
    matrix[first, second], matrix[second, first] = 1.0, -1.0
    matrix = matrix.tocsr() * factor
    result = fetched(eigs_near(FORMS[form](device, matrix), 4, method=method))
    check_general(matrix, result, wanted(np.linalg.eigvals(matrix.toarray()), 4))


@pytest.mark.parametrize("name", SPARSE_FORMATS)
def test_sparse_formats(device, name):
    op = getattr(device.sparse, f"{name}_matrix")(morgan(300))
    check(morgan(300), fetched(eigsh_near(op, 3, model_space=3)), spectrum(morgan(300))[:3])


def test_repeated_and_unsorted_entries_are_left_as_they_are(device):
    matrix = hermitian()
    rows = np.repeat(np.arange(400), np.diff(matrix.indptr))
    order = np.tile(np.arange(matrix.nnz), 2)[np.argsort(np.tile(rows, 2), kind="stable")]
    untidy = sp.csr_array((matrix.data[order] / 2, matrix.indices[order], 2 * matrix.indptr))
    op = device.put(untidy)
    check(matrix, fetched(eigsh_near(op, 4, model_space=6)), VALUES[:4])
    assert_array_equal(op.indices.get(), untidy.indices)
    assert_array_equal(op.data.get(), untidy.data)


def test_dense_arrays_of_any_layout_or_of_integers(device):
    matrix = (2 * morgan(200)).toarray().astype(int)
    spaced = device.put(np.kron(matrix, [[1.0, 0], [0, 0]]))
    for op in (device.put(matrix), device.put(matrix * 1.0).T, spaced[::2, ::2]):
        check(matrix, fetched(eigsh_near(op, 3, model_space=3)), spectrum(matrix)[:3])
        assert_array_equal(op.get(), matrix)


def test_many_pairs_of_a_dense_array_use_single_precision_products(device):
    matrix = dense(1000, symmetric=True)
    check(matrix, fetched(eigsh_near(device.put(matrix), 125)), spectrum(matrix)[:125])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("form", FORMS)
def test_extreme_scales(device, form, scale):
    result = fetched(eigsh_near(FORMS[form](device, scale * hermitian()), 4, model_space=6))
    np.testing.assert_allclose(result.eigenvalues / scale, VALUES[:4], rtol=1e-9)


def test_a_wrapped_matrix_is_read_as_a_matrix(device):
    result = fetched(eigsh_near(device.linalg.aslinearoperator(device.put(hermitian())), 4))
    check(hermitian(), result, VALUES[:4])
    assert result.complete


def test_an_operator_with_only_a_matvec(device):
    diagonal, coupling = device.put(np.arange(1.0, 301)), device.put(morgan(300) - morgan(300, 0))
    op = device.linalg.LinearOperator((300, 300), lambda x: diagonal * x + coupling @ x)
    check(morgan(300), fetched(eigsh_near(op, 3)), spectrum(morgan(300))[:3])


def test_an_operator_that_offers_its_blocks_and_single_precision(device):
    matrix = scattered(1500, eps=0.3)
    op, rounded = device.opaque(matrix), device.put(matrix.astype(np.float32))
    op.submatrix = lambda rows: device.put(matrix[rows][:, rows].toarray())
    op.matmat_single = rounded.__matmul__
    check(matrix, fetched(eigsh_near(op, 3, diag=matrix.diagonal())), spectrum(matrix)[:3])


@pytest.mark.parametrize("where", ["host", "device"])
def test_diag_v0_and_indices_may_be_on_either_side(device, where):
    place = device.put if where == "device" else np.asarray
    matrix, op = hermitian(), device.opaque(hermitian())
    first = fetched(eigsh_near(op, 4, sigma=50))
    arguments = {"diag": matrix.diagonal(), "v0": first.eigenvectors, "indices": first.indices}
    again = fetched(eigsh_near(op, **{name: place(value) for name, value in arguments.items()}))
    check(matrix, again, wanted(VALUES, 4, sigma=50))
    assert again.iterations < first.iterations


@pytest.mark.parametrize("form", FORMS)
def test_a_hundred_pairs(device, form):
    """The sizes of groups are computed by NumPy, whose integers CuPy does not take everywhere."""
    check(hermitian(), fetched(eigsh_near(FORMS[form](device, hermitian()), 100)), VALUES[:100])


@pytest.mark.parametrize("numbers", ["scalars", "host arrays", "device arrays"])
@pytest.mark.parametrize("side", ["host", "device"])
def test_numbers_from_either_library(device, side, numbers):
    def number(value, dtype):
        array = np.array(value, dtype)
        return {"scalars": array[()], "host arrays": array}.get(numbers, device.put(array))

    def solve(solver, **arguments):
        if side == "host":
            return solver(hermitian(), **arguments)
        return fetched(solver(device.put(hermitian()), **arguments))

    counts = {"k": number(4, "u1"), "maxiter": number(99, "i4"), "model_space": number(50, "i8")}
    result = solve(eigsh_near, sigma=number(50, "f4"), tol=number(1e-9, "f8"), **counts)
    check(hermitian(), result, wanted(VALUES, 4, sigma=50))
    assert type(result.tol) is float and result.tol == 1e-9
    general = solve(eigs_near, sigma=number(50 + 1j, "c16"), **counts)
    check_general(hermitian(), general, result.eigenvalues)
    labelled = solve(eigsh_near, indices=[number(row, "i8") for row in result.indices])
    check(hermitian(), labelled, result.eigenvalues)


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("sigma", [1.0, 2.0], "a number"),
        ("sigma", np.nan, "finite"),
        ("tol", [1e-9], "a number"),
        ("tol", -1.0, "a positive"),
        ("k", 2.0, "a whole number"),
        ("maxiter", True, "a whole number"),
    ],
)
def test_bad_numbers_on_the_device_are_named(device, name, value, complaint):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be {complaint}"):
        eigsh_near(device.put(hermitian()), **{name: device.put(np.array(value))})


@pytest.mark.parametrize("sparse_output", [False, True])
def test_a_result_on_the_device_starts_a_solve_on_the_host(device, sparse_output):
    matrix = hermitian()
    first = eigsh_near(device.put(matrix), 4, model_space=6, sparse_output=sparse_output)
    for op in (matrix, matrix.toarray(), opaque(matrix)):
        again = eigsh_near(op, 4, model_space=6, v0=first.eigenvectors)
        check(matrix, again, VALUES[:4])
        assert again.iterations < first.iterations
    check(matrix, follow([matrix], 4, v0=first.eigenvectors)[0], VALUES[:4])


def test_a_list_of_device_vectors_is_read_as_rows(device):
    vectors = list(device.put(np.eye(2, 400)))
    with pytest.raises(ValueError, match=r"v0 must have 400 rows.*\(2, 400\)"):
        eigsh_near(device.put(hermitian()), 2, v0=vectors)


@pytest.mark.parametrize("k", [5, 110], ids=["one group", "several"])
def test_sparse_output_goes_out_and_back_in(device, k):
    matrix, op = hermitian(), device.put(hermitian())
    result = eigsh_near(op, k, sparse_output=True)
    assert result.eigenvectors.nnz < 400 * k / 2
    check(matrix, fetched(result), VALUES[:k])
    check(matrix, fetched(eigsh_near(op, k, v0=result.eigenvectors)), VALUES[:k])


def test_sparse_output_of_labels_in_groups(device):
    rows = np.argsort(hermitian().diagonal())[10:120]
    result = fetched(eigsh_near(device.put(hermitian()), indices=rows, sparse_output=True))
    check(hermitian(), result, VALUES[10:120])


def test_sparse_output_with_a_search_and_a_repair(device):
    matrix = sp.block_diag([morgan(300), 500 * np.eye(12) - 505 / 11 * (1 - np.eye(12))], "csr")
    result = eigsh_near(
        device.opaque(matrix), 2, sparse_output=True, verify=True, model_space=4, strict=False
    )
    check(matrix, fetched(result), spectrum(matrix)[:2])


@pytest.mark.parametrize("sparse_output", [False, True])
def test_an_interruption_keeps_the_finished_groups(device, sparse_output):
    def interrupt(sweep):
        if sweep.group == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        eigsh_near(device.put(hermitian()), 200, sparse_output=sparse_output, callback=interrupt)
    partial = fetched(caught.value.result)
    assert partial.eigenvectors.shape == (400, 200) and partial.converged[:30].all()


def test_a_partial_result_prints_and_resumes(device):
    op = device.put(hermitian())
    with pytest.raises(NoConvergence, match="maxiter") as caught:
        eigsh_near(op, 4, model_space=4, maxiter=2)
    assert "not converged" in repr(caught.value.result)
    resumed = eigsh_near(op, 4, v0=caught.value.result.eigenvectors)
    check(hermitian(), fetched(resumed), VALUES[:4])


@pytest.mark.parametrize("form", FORMS)
def test_asymmetry_and_nan_are_named(device, form):
    with pytest.raises(ValueError, match="not Hermitian"):
        eigsh_near(FORMS[form](device, scattered(300, symmetric=False)), 3)
    matrix = hermitian()
    matrix.data[100] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        eigsh_near(FORMS[form](device, matrix), 3)


def test_a_gpu_solve_takes_no_executor(device):
    with pytest.raises(ValueError, match="one GPU"):
        eigsh_near(device.put(hermitian()), 3, executor=SimpleNamespace(submit=None))


def test_a_device_diagonal_for_a_host_operator(device):
    with pytest.raises(TypeError, match=r"diag\.get\(\)"):
        eigsh_near(opaque(hermitian()), 3, diag=device.put(hermitian().diagonal()))


@pytest.mark.parametrize("form", ["csr", "dense"])
def test_a_matrix_on_another_gpu(stand_in, monkeypatch, form):
    monkeypatch.setattr(arrays.ndarray.device, "id", 1)
    with pytest.raises(ValueError, match=r"with cupy\.cuda\.Device\(1\)"):
        eigsh_near(FORMS[form](stand_in, hermitian()), 3)


def test_the_memory_that_counts_is_the_devices(stand_in, monkeypatch):
    op = stand_in.put(hermitian())
    monkeypatch.setattr(stand_in.cupy.cuda.runtime, "memGetInfo", lambda: (50_000, 1 << 30))
    with pytest.raises(MemoryError, match="on the GPU, iterating"):
        eigsh_near(op, 4)
    with pytest.raises(MemoryError, match="on the GPU, holding"):
        eigsh_near(op, 300)
    monkeypatch.setattr(MemoryPool, "free_bytes", lambda pool: 1 << 29)
    assert eigsh_near(op, 4).complete
    monkeypatch.setattr(MemoryPool, "get_limit", lambda pool: 50_000)
    with pytest.raises(MemoryError, match="on the GPU"):
        eigsh_near(op, 4)
