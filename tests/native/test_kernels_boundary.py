"""A wrong argument to a kernel raises an error, and never makes it leave an array.

The calls are those that real solves make, with one argument spoilt at a time. A kernel that left an
array would crash here, or at the latest under the sanitizers.
"""

import ast
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, random_terms

from bench_vs_primme.problems import ising, morgan, opaque, scattered
from ipt_sparse import ProductOperator, _native, dressed_states, eigsh_near
from ipt_sparse._backends.compiled import CompiledBackend
from ipt_sparse._backends.reached import CompiledReachedBackend
from ipt_sparse._operators.host import HostSparseMatrix

kernels = _native.kernels
STUB = ast.parse(Path(_native.__file__).with_name("kernels.pyi").read_text())
ARITY = {f.name: len(f.args.posonlyargs) for f in STUB.body if isinstance(f, ast.FunctionDef)}
NAMES = sorted(set(ARITY) - {"instruction_sets", "run_tasks", "fci_panel_width"})


def copied(value):
    if isinstance(value, tuple):
        return tuple(map(copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def use_the_general_kernels():
    eigsh_near(ising(10), 4)
    eigsh_near(opaque(morgan(300)), 3, model_space=3)
    matrix, backend = scattered(200).tocsr(), CompiledBackend(200)
    block, active = np.ones((3, 200)), np.arange(3)
    backend.add_multiple(block, 2.0, block + 1), backend.dots(block, block)
    backend.inner(block, block), backend.residual_norms(block, block, np.ones(3))
    HostSparseMatrix(backend, matrix, True, None).contributions(active, np.ones(3), 0.0)
    backend.connected(matrix, 0)
    backend.submatrix(matrix, np.arange(0, 200, 2))
    backend.sparse_residual_norms(matrix, matrix[:3], np.ones(3))
    backend.step_dots(np.ones((2, 3, 200), np.float32), active, np.arange(2))
    CompiledReachedBackend(np.ones(200)).deinterleave(block.T, active, block.copy())
    op = ProductOperator(*random_terms(0))
    op @ np.ones(op.shape[0])
    dressed_states(ProductOperator(*random_terms(1, coupling=0.003)), labels=[(0,) * 6])
    space = op._space
    states = space.numbered(np.arange(20))
    space.moved(states, np.arange(20), np.arange(20) % space.moves.size)


def use_the_fci_kernels():
    from test_pyscf_product import Hamiltonian, fci, noise, random_h2e, with_ipt

    space = Hamiltonian(random_h2e((0, 1, 0, 0, 1, 0)), (3, 3)).sectors()[0]
    x = noise(space.shape[0])
    space.matmat(x[:, None]), space.spin_square(x)
    with_ipt(fci.direct_spin1.FCI()).make_rdm12(space.embed(x), 6, (3, 3))


@pytest.fixture(scope="module")
def calls():
    """The arguments of each kernel's first call."""
    found = {}

    def noting(name, kernel):
        def call(*arguments):
            if name not in found:
                found[name] = copied(arguments)
            return kernel(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in NAMES:
            patch.setattr(kernels, name, noting(name, getattr(kernels, name)))
        use_the_general_kernels()
        with suppress(pytest.skip.Exception):
            patch.syspath_prepend(ROOT / "tests" / "pyscf_solvers")
            use_the_fci_kernels()
    return found


@pytest.fixture(params=NAMES)
def call(request, calls):
    if request.param.startswith("fci"):
        pytest.importorskip("pyscf")
    return getattr(kernels, request.param), calls[request.param]


def variants(value, spoil):
    """Copies of nested arguments, in each of which one is replaced by something from `spoil`."""
    if not isinstance(value, tuple):
        yield from spoil(value)
        return
    for place, own in enumerate(value):
        for spoilt in variants(own, spoil):
            yield (*copied(value[:place]), spoilt, *copied(value[place + 1 :]))


def test_the_stub_has_every_kernel_with_its_arguments(calls):
    assert set(ARITY) == {name for name, value in vars(kernels).items() if callable(value)}
    assert all(ARITY[name] == len(arguments) for name, arguments in calls.items())


def test_wrong_types_and_layouts_are_refused(call):
    def spoil(array):
        if isinstance(array, np.ndarray):
            yield from (array.tolist(), np.zeros(array.shape, np.float16), array[None])
            if array.itemsize > 1:
                yield array.astype(array.dtype.newbyteorder())
            if array.size and array.shape[-1] > 1:
                yield array.repeat(2, axis=-1)[..., ::2]

    kernel, arguments = call
    # The few that pass are parts of a record that this kernel does not read.
    outcomes = [refuses(kernel, spoilt, TypeError) for spoilt in variants(arguments, spoil)]
    assert outcomes.count(False) <= (8 if kernel is kernels.state_move else 0) < len(outcomes)


def refuses(kernel, arguments, errors):
    try:
        kernel(*arguments)
    except errors:
        return True
    return False


def test_read_only_arrays_are_never_written(call):
    frozen = []

    def spoil(array):
        if isinstance(array, np.ndarray):
            frozen[:] = array.copy(), array.tobytes()
            frozen[0].flags.writeable = False
            yield frozen[0]

    refused = []
    for spoilt in variants(call[1], spoil):
        refused.append(refuses(call[0], spoilt, TypeError))
        assert frozen[0].tobytes() == frozen[1]
    assert any(refused) or call[0] is kernels.csr_check  # which writes nothing


def test_wrong_shapes_and_indices_stay_within_the_arrays(call):
    rng = np.random.default_rng(0)

    def spoil(value):
        if isinstance(value, int) and not isinstance(value, bool):
            yield from (-1, 0, 77)
        if not (isinstance(value, np.ndarray) and value.size):
            return
        for axis, size in enumerate(value.shape):
            yield from (value.take(range(count), axis) for count in {0, size // 2, size - 1})
        if value.dtype.kind in "iu":
            for wrong in (-1, -(2**30), 2**30, value.max().item() + 1):
                for place in {0, value.size - 1, rng.integers(value.size)}:
                    spoilt = value.copy()
                    spoilt.flat[place] = np.array(wrong).astype(value.dtype)
                    yield spoilt

    errors = IndexError, ValueError
    refused = [refuses(call[0], spoilt, errors) for spoilt in variants(call[1], spoil)]
    assert any(refused) or call[0] is kernels.smallest  # which takes any sizes


@pytest.mark.parametrize("column", [-1, 300])
def test_a_matrix_with_a_column_outside_its_shape(column):
    matrix = morgan(300).tocsr()
    matrix.indices[100] = column
    with pytest.raises(ValueError, match="column ind"):
        eigsh_near(matrix, 2)


def test_arrays_that_are_not_aligned_are_copied_on_the_way_in():
    def unaligned(array):
        return np.frombuffer(b" " + array.tobytes(), array.dtype, offset=1)

    matrix = morgan(300).tocsr()
    expected = np.linalg.eigvalsh(matrix.toarray())[:2]
    for name in ("data", "indices", "indptr"):
        setattr(matrix, name, unaligned(getattr(matrix, name)))
    for op in (matrix, opaque(matrix)):
        values = eigsh_near(op, 2, diag=unaligned(matrix.diagonal()), model_space=2)[0]
        np.testing.assert_allclose(values, expected)
