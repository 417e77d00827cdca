"""A slice of the stress run, and proof that its judge can tell right from wrong."""

from types import SimpleNamespace

import numpy as np
import pytest

from bench_vs_primme import problems, stress
from bench_vs_primme.problems.stress import Problem, diagonalise, problem

MATRIX = problems.morgan(30, 0.1).toarray()
VALUES, VECTORS = np.linalg.eigh(MATRIX)


def fault(columns, error=0.0, **target):
    case = Problem(MATRIX, {"k": 2, "tol": 1e-8, **target}, diagonalise(MATRIX), {})
    result = SimpleNamespace(
        eigenvalues=VALUES[columns] + error,
        eigenvectors=VECTORS[:, columns],
        converged=np.ones(2, bool),
    )
    return stress.find_fault(case, result)


@pytest.mark.parametrize(
    ("target", "right", "wrong"),
    [
        ({"which": "SA"}, [0, 1], [0, 2]),
        ({"which": "LA"}, [28, 29], [27, 28]),
        ({"sigma": 10.4}, [9, 10], [8, 9]),
        ({"indices": np.array([7, 3])}, [7, 3], [3, 7]),
    ],
)
def test_the_judge_passes_only_the_right_answer(target, right, wrong):
    assert fault(right, **target) is None
    assert "eigenvalue" in fault(wrong, **target)
    assert "residual" in fault(right, 1e-7, **target)
    assert "residual" in fault(right, np.nan, **target)
    assert "orthonormal" in fault([right[0]] * 2, **target)


def test_a_state_with_no_majority_has_no_label():
    matrix = np.array([[0, 0.1, 0], [0.1, 0, 0], [0, 0, 5]])
    assert np.array_equal(diagonalise(matrix).labelled, [np.nan, np.nan, 5], equal_nan=True)


def test_the_shared_reference_fits_each_disguised_matrix(tmp_path):
    for seed in (34, 39):
        case = problem(seed, tmp_path)
        own = diagonalise(case.matrix.toarray())
        close = {"rtol": 0, "atol": 1e-12 * np.abs(own.eigenvalues).max()}
        np.testing.assert_allclose(case.reference.eigenvalues, own.eigenvalues, **close)
        np.testing.assert_allclose(case.reference.labelled, own.labelled, **close)


def test_a_slice_of_the_stress_run():
    trials = stress.run_seeds([*range(16), *range(96, 128), *range(144, 160)])  # four matrices
    verdicts = [trial["verdict"] for trial in trials]
    assert set(verdicts) <= {stress.SOLVED, stress.HONEST_FAILURE}, trials
    assert verdicts.count(stress.SOLVED) >= 0.9 * len(trials)
