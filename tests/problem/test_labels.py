"""`indices`: the eigenvectors that chosen basis states turn into."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import FORMS, as_dense, as_form, beside_morgan, check, check_pairs

from bench_vs_primme.problems import computational_states, morgan, scattered, transmons
from ipt_sparse import AmbiguousLabelWarning, ProductOperator, eigsh_near

pytestmark = pytest.mark.filterwarnings("error::ipt_sparse.AmbiguousLabelWarning")


def labelled(matrix, rows):
    """For each row, the eigenvalue whose vector weighs most there, and that weight."""
    values, vectors = scipy.linalg.eigh(as_dense(matrix), driver="evd")
    weights = abs(vectors[rows]) ** 2
    return values[weights.argmax(axis=1)], weights.max(axis=1)


@pytest.fixture(scope="module")
def transmon_chain():
    matrix, rows = transmons(7, 0.02), computational_states(7)
    # The parity of the number of quanta is conserved, which halves LAPACK's matrices.
    parity = (np.arange(3**7)[:, None] // 3 ** np.arange(7) % 3).sum(axis=1) % 2
    values, weights = np.empty((2, len(rows)))
    for sector in (np.flatnonzero(parity == p) for p in (0, 1)):
        inside = np.isin(rows, sector)
        block = matrix[sector][:, sector]
        values[inside], weights[inside] = labelled(block, np.searchsorted(sector, rows[inside]))
    return matrix, rows, values, weights


@pytest.mark.parametrize("form", FORMS)
def test_every_computational_state_of_seven_transmons(transmon_chain, form):
    matrix, rows, values, weights = transmon_chain
    with pytest.warns(AmbiguousLabelWarning):
        result = eigsh_near(as_form(matrix, form), indices=rows)
    check_pairs(matrix, result)
    clear = weights > 0.5
    assert 100 < clear.sum() < 128
    assert_allclose(result.eigenvalues[clear], values[clear], rtol=0, atol=1e-8)
    assert_allclose(result.weights[clear], weights[clear], atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_the_most_mixed_transmon_states_one_at_a_time(transmon_chain, form):
    matrix, rows, values, weights = transmon_chain
    for j in np.argsort(np.where(weights > 0.51, weights, 1))[:3]:
        check(matrix, eigsh_near(as_form(matrix, form), indices=[rows[j]]), values[[j]])


@pytest.mark.parametrize("form", FORMS)
def test_pairs_come_in_the_order_given(form):
    matrix, rows = scattered(500), [412, 0, 7, 499, 33]
    values, weights = labelled(matrix, rows)
    result = eigsh_near(as_form(matrix, form), indices=rows)
    check(matrix, result, values)
    assert_array_equal(result.indices, rows)
    assert_allclose(result.weights, weights, atol=1e-6)


@pytest.mark.parametrize(
    "rows", [(30, 31), range(30, 32), np.array([30, 31], np.uint8), np.array([30, 0, 31])[::2]]
)
def test_forms_of_indices(rows):
    check(morgan(2000), eigsh_near(morgan(2000), 2, indices=rows), [31, 32])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("row", [0, 1])
def test_a_label_follows_its_weight_through_a_level_crossing(row, form):
    # Row 2 pushes row 1 below row 0, and the two are coupled.
    block = np.array([[1.0, 0.02, 0], [0.02, 1.1, 1.5], [0, 1.5, 8]])
    matrix = beside_morgan(block, 2000)
    check(matrix, eigsh_near(as_form(matrix, form), indices=[row]), labelled(block, [row])[0])


@pytest.mark.parametrize("form", FORMS)
def test_states_spread_over_many_rows_are_distinct_and_flagged(form):
    matrix = morgan(2000, 2.0)
    with pytest.warns(AmbiguousLabelWarning, match="1000") as caught:
        result = eigsh_near(as_form(matrix, form), indices=range(1000, 1006))
    check_pairs(matrix, result)
    assert (result.weights < 0.5).all()
    assert caught[0].filename == __file__


@pytest.mark.parametrize("form", FORMS)
def test_labels_within_an_exactly_repeated_eigenvalue(form):
    matrix = sp.block_diag([morgan(700, 0.2)] * 3, format="csr")
    result = eigsh_near(as_form(matrix, form), indices=[1450, 50, 750])
    check(matrix, result, [51, 51, 51])
    assert (result.weights > 0.9).all()


def test_without_indices_the_heaviest_state_is_the_label():
    result = eigsh_near(scattered(3000), 6)
    assert_array_equal(result.indices, abs(result.eigenvectors).argmax(axis=0))


def test_labels_inside_the_band_of_a_disordered_lattice():
    side, indices = 32, [0, 3, 10, 512]
    hop = sp.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    levels = 40 * np.random.default_rng(0).uniform(-0.5, 0.5, side**2)
    matrix = sp.csr_array(sp.kronsum(hop, hop) + sp.diags_array(levels))
    values, vectors = np.linalg.eigh(matrix.toarray())
    expected = values[abs(vectors[indices]).argmax(axis=1)]
    np.testing.assert_allclose(eigsh_near(matrix, indices=indices).eigenvalues, expected, atol=1e-9)


@pytest.mark.parametrize("rows", [[18], [162, 18]], ids=str)
def test_a_majority_that_only_a_whole_degenerate_level_holds(rows):
    """On a ring of alternating transmons, a doubly excited site lies mostly in a twofold level."""
    levels, hop = np.arange(3), np.diag([1, 2**0.5], 1) + np.diag([1, 2**0.5], -1)
    own = [np.diag((5 + 0.3 * (i % 2)) * levels - 0.25 * (levels == 2)) for i in range(6)]
    terms = [(1, {i: own[i]}) for i in range(6)]
    terms += [(0.01, {i: hop, (i + 1) % 6: hop}) for i in range(6)]
    matrix = ProductOperator([3] * 6, terms).tocsr()
    values, vectors = np.linalg.eigh(matrix.toarray())
    result = eigsh_near(matrix, indices=rows)
    check_pairs(matrix, result)
    for row, value in zip(rows, result.eigenvalues, strict=True):
        assert (vectors[row, abs(values - value) < 1e-9] ** 2).sum() > 0.5
