"""Each compiled pass over product states against its twin, on seeded random operators."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import random_terms

from ipt_sparse import ProductOperator, _native
from ipt_sparse._dressed import residuals

# With 300 and 70,000 levels, an occupation takes two and four bytes.
CASES = [(0, 3), (3, 3), (2, 300), (7, 300), (4, 70_000), (9, 70_000)]


@pytest.fixture(scope="module", params=CASES, ids=str)
def op(request):
    seed, levels = request.param
    dims, terms = random_terms(seed)
    ladder = sp.diags_array([np.sqrt(np.arange(1, levels))] * 2, offsets=[1, -1])
    terms += [(0.7, {len(dims): sp.diags_array(np.arange(float(levels)))})]
    terms += [(0.01 * c, {**factors, len(dims): ladder}) for c, factors in terms[-5:-1]]
    return ProductOperator([*dims, levels], terms)


@pytest.fixture
def states(op):
    """Some of a stretch of rows, so that many are coupled to each other."""
    rng = np.random.default_rng(0)
    occupations = rng.integers(np.minimum(op.dims, 4), size=(700, len(op.dims)))
    occupations[:, -1] = op.dims[-1] - 1 - occupations[:, -1]
    return op._space.states(rng.permutation(np.unique(occupations, axis=0)))


def assert_twins_agree(work):
    compiled = work()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_native, "kernels", None)
        plain = work()
    for ours, twin in zip(compiled, plain, strict=True):
        assert ours.dtype == twin.dtype and twin.size
        if twin.dtype.kind in "fc":
            assert_allclose(ours, twin, rtol=0, atol=1e-12 * abs(twin).max())
        else:
            assert_array_equal(ours, twin)


def test_numbering_and_moving(op, states):
    space, rng = op._space, np.random.default_rng(1)
    sources, moves = rng.integers([[len(states)], [space.moves.size]], size=(2, 900))
    first, end = space.n // 3, min(space.n, space.n // 3 + 2000)

    def work():
        moved = space.moved(states, sources, moves)
        return moved.occupations, moved.keys, space.consecutive(first, end)

    assert_twins_agree(work)


def test_discs_and_entries(op, states):
    space, least = op._space, np.random.default_rng(1).uniform(0, 0.01, len(states))

    def work():
        inside = space.restricted_to(states)
        own = inside.data, inside.indices, inside.indptr
        return *space.discs(states.occupations), *space.entries(states, least), *own

    assert_twins_agree(work)


@pytest.mark.parametrize("seed", range(4))
def test_product(seed):
    op = ProductOperator(*random_terms(seed, hermitian=False))
    x = np.random.default_rng(1).normal(size=(op.shape[0], 5))
    assert_twins_agree(lambda: [op @ x[:, 0], op @ x, op @ (x * (1 + 2j))])


@pytest.mark.parametrize("columns", [1, 7])
@pytest.mark.parametrize("piece", [0, residuals.PIECE])
def test_residuals(op, states, columns, piece, monkeypatch):
    monkeypatch.setattr(residuals, "PIECE", piece)
    space, rng = op._space, np.random.default_rng(1)
    vectors, values = rng.normal(size=(len(states), columns)), rng.normal(size=columns)

    def work():
        summing = residuals.ResidualPass(space, states, space.levels(states), vectors, values)
        sums = summing.run(np.full(columns, 1e-5))
        outside, forces, _ = summing.leaks(np.arange(columns))
        return sums.norms, sums.outside, sums.corrections, outside.keys, forces

    assert_twins_agree(work)
