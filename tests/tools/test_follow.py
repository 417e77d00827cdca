"""`follow` against dense eigenvectors that are tracked by overlap."""

import numpy as np
import pytest
import scipy.sparse as sp

from bench_vs_primme.problems import computational_states, morgan, opaque, scattered, transmons
from ipt_sparse import (
    AmbiguousLabelWarning,
    ConvergenceWarning,
    EigResult,
    NoConvergence,
    eigsh_near,
    follow,
)

pytestmark = pytest.mark.filterwarnings("error")


def crossing(t, coupling=0.0, n=200):
    """Two chains side by side. The first level of one rises through the first of the other."""
    matrix = sp.block_diag([morgan(n // 2, 0.1)] * 2, format="lil")
    matrix[0, n // 2] = matrix[n // 2, 0] = coupling
    return sp.csr_array(matrix + sp.diags_array(np.repeat([t, 0.0], n // 2)))


def assert_tracks(matrices, steps, tol=1e-9):
    """Each column is an eigenpair, and none is closer to the column before it."""
    assert len(steps) == len(matrices)
    for matrix, before, step in zip(matrices[1:], steps, steps[1:], strict=False):
        values, vectors = step
        assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0).max() <= tol
        dense = matrix.toarray()
        exact, basis = (np.linalg.eigh if np.isrealobj(values) else np.linalg.eig)(dense)
        overlaps = abs(before.eigenvectors.conj().T @ basis) ** 2
        np.testing.assert_allclose(values, exact[overlaps.argmax(axis=1)], atol=10 * tol)
        own = np.einsum("ij,ij->j", before.eigenvectors.conj(), vectors)
        np.testing.assert_allclose(own, np.sqrt(step.overlaps), atol=1e-9)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, opaque])
@pytest.mark.parametrize("k", [1, 2])
def test_states_keep_their_columns_through_an_exact_crossing(form, k):
    shifts = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
    operators = [form(crossing(t)) for t in shifts]
    steps = follow(iter(operators), k, tol=1e-9)
    lowest = np.linalg.eigvalsh(morgan(100, 0.1).toarray())[0]
    expected = lowest + np.outer(shifts, [1, 0][:k])
    np.testing.assert_allclose([step.eigenvalues for step in steps], expected, atol=1e-9)
    for op, step in zip(operators, steps, strict=True):
        assert isinstance(step, EigResult) and not step.doubtful.any()
        assert step.indices.tolist() == [0, 100][:k] and step.weights.min() > 0.9
        assert step.matvecs == getattr(op, "columns", step.matvecs)


@pytest.mark.parametrize("indices", [[0], [100, 0]])
def test_small_steps_follow_an_avoided_crossing_and_large_ones_jump_it(indices):
    slow = [crossing(t, 0.05) for t in np.linspace(-0.3, 0.3, 13)]
    steps = follow(slow, indices=indices, tol=1e-9)
    assert_tracks(slow, steps)
    assert steps[-1].weights.max() < 0.1 and steps[-1].indices.tolist() == indices
    assert follow([slow[0], slow[-1]], indices=indices)[-1].weights.min() > 0.9


def test_a_step_into_an_avoided_crossing_is_flagged():
    matrices = [crossing(t, 0.01) for t in (-0.4, -0.2, -0.001)]
    with pytest.warns(AmbiguousLabelWarning, match="pairs 0, 2 is in doubt at steps 2"):
        steps = follow(matrices, indices=[0, 50, 100], tol=1e-9)
    assert_tracks(matrices, steps)
    assert [step.doubtful.tolist() for step in steps] == [[False] * 3] * 2 + [[True, False, True]]
    assert "in doubt: pairs 0, 2" in repr(steps[2])


def test_an_unclear_first_label_is_flagged():
    with pytest.warns(AmbiguousLabelWarning, match="steps 0"):
        (step,) = follow([crossing(0, 0.01)], indices=[0, 100])
    assert step.doubtful.all()


def test_states_that_spread_over_many_basis_states():
    matrices = [morgan(150, eps) for eps in np.linspace(0, 3, 16)]
    steps = follow(matrices, indices=[70, 0, 71, 20], tol=1e-9)
    assert_tracks(matrices, steps)
    assert steps[-1].weights.max() < 0.3


def test_degenerate_states_turn_smoothly():
    matrices = [sp.block_diag([morgan(60, eps)] * 2).tocsr() for eps in np.linspace(0.1, 0.4, 4)]
    rotation = sp.kron([[0.8, 0.6j], [0.6j, 0.8]], sp.eye_array(60))
    matrices[1:] = [rotation @ matrix @ rotation.conj().T for matrix in matrices[1:]]
    steps = follow(matrices, 4, tol=1e-9)
    assert min(step.overlaps.min() for step in steps) > 0.95
    vectors = steps[-1].eigenvectors
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(4), atol=1e-9)


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_path_that_leaves_the_hermitian_matrices(phase):
    coupling = scattered(150, 6, 0.2, symmetric=False)
    diagonal = sp.diags_array(coupling.diagonal())
    matrices = [diagonal + phase * t * (coupling - diagonal) for t in np.linspace(0, 1, 6)]
    assert_tracks(matrices, follow(matrices, 4, sigma=70.2 + 0.1j, tol=1e-9))


@pytest.mark.parametrize("form", [sp.csr_array, opaque])
@pytest.mark.parametrize("n", [50, 3000])
@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_nearly_parallel_rival_is_not_taken_for_the_state(form, n, unit, sign):
    products, matrices = np.array([0.15, 0.15, 0.155, 0.16]), []
    for product in products:
        matrix = sp.diags_array(np.arange(float(n))).tolil()
        matrix[10, 11], matrix[11, 10] = 3 * unit, -product / (3 * unit)
        matrices.append(form(sp.csr_array(matrix)))
    expected = 10.5 + sign * np.sqrt(0.25 - products)
    steps = follow(matrices, 1, sigma=expected[0])
    np.testing.assert_allclose([step.eigenvalues[0] for step in steps], expected, atol=1e-5)


def test_a_step_over_an_exceptional_point_is_flagged():
    matrices = [np.diag(np.arange(50.0)) for _ in range(2)]
    for matrix, down in zip(matrices, (-0.49, -0.51), strict=True):
        matrix[0, 1], matrix[1, 0] = 0.5, down
    with pytest.warns(AmbiguousLabelWarning, match="steps 1"):
        steps = follow(matrices, 1)
    assert steps[1].overlaps[0] > 0.95


def test_repeated_and_reversed_steps():
    matrices = [morgan(120, eps) for eps in (0.1, 0.1, 0.2, 0.3, 0.3, 0.2, 0.1, 0.25)]
    assert_tracks(matrices, follow(matrices, 3, which="LA", tol=1e-9))


def test_uneven_sweep_of_transmons_takes_fewer_products_than_cold_starts():
    couplings = 0.002 + np.cumsum(np.random.default_rng(0).uniform(1e-4, 3e-4, 12))
    matrices, states = [transmons(5, g) for g in couplings], computational_states(5)
    steps = follow(matrices, indices=states, tol=1e-9)
    assert_tracks(matrices, steps)
    cold = eigsh_near(matrices[-1], indices=states, tol=1e-9)
    np.testing.assert_allclose(steps[-1].eigenvalues, cold.eigenvalues, atol=1e-9)
    assert steps[-1].matvecs < 0.7 * min(cold.matvecs, steps[1].matvecs)


def test_an_operator_that_is_changed_in_place():
    matrix = morgan(100, 0.1).toarray()

    def shifted():
        for _ in range(3):
            yield matrix
            matrix[0, 0] -= 1

    values = [step.eigenvalues[0] for step in follow(shifted(), 1)]
    np.testing.assert_allclose(np.diff(values), -1, atol=0.01)


def test_finished_steps_survive_a_failure():
    matrices = [morgan(200, eps) for eps in (0.0, 0.01, 3.0, 3.0)]
    options = {"indices": [50], "method": "picard", "model_space": 0, "maxiter": 20}
    with pytest.raises(NoConvergence, match="At step 2") as caught:
        follow(matrices, **options)
    assert_tracks(matrices[:2], caught.value.results, tol=1e-8)
    assert caught.value.result.doubtful.all()
    with pytest.warns((ConvergenceWarning, AmbiguousLabelWarning)):
        steps = follow(matrices, strict=False, **options)
    assert [bool(step.converged[0]) for step in steps[:3]] == [True, True, False]


def test_finished_steps_survive_an_interrupted_generator():
    def operators():
        yield morgan(100)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        follow(operators(), 2)
    assert len(caught.value.results) == 1


@pytest.mark.parametrize(
    ("operators", "error", "message"),
    [
        (np.eye(3), TypeError, "for a single one"),
        (opaque(np.eye(3)), TypeError, "for a single one"),
        ([], ValueError, "empty"),
        ([np.eye(3), np.eye(4)], ValueError, "operator 1 has 4 rows"),
        ([np.eye(3), np.full((3, 3), np.nan)], ValueError, "NaN"),
    ],
)
def test_unusable_sequences(operators, error, message):
    with pytest.raises(error, match=message):
        follow(operators, 1)
