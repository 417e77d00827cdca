"""`diagnose` against its definitions, and its advice against what the solver does."""

import numpy as np
import pytest
import scipy.sparse as sp

from bench_vs_primme.problems import dense, ising, laplacian_2d, morgan, opaque, scattered
from ipt_sparse import diagnose, eigs_near, eigsh_near

pytestmark = pytest.mark.filterwarnings("error")


def by_definition(matrix, partition=None):
    """The inverse gaps G and the perturbation Delta."""
    partition = np.diag(matrix) if partition is None else partition
    gaps = partition[:, None] - partition + np.eye(len(matrix))
    return 1 / gaps - np.eye(len(matrix)), matrix - np.diag(partition)


def matrix_of(kind, n):
    matrix = scattered(n, 8, 0.05, symmetric=kind == "symmetric").toarray()
    if kind == "complex":
        matrix = matrix + 1j * np.diag(np.random.default_rng(1).uniform(0, 5, n))
    return matrix


@pytest.mark.parametrize("kind", ["symmetric", "real", "complex"])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("n", [80, 300])
def test_norms_and_ratios_of_stored_matrices(kind, form, n):
    matrix = matrix_of(kind, n)
    report = diagnose(form(matrix), indices=[7, 3, 60])
    inverse_gaps, delta = by_definition(matrix)
    exact = np.array([np.linalg.norm(inverse_gaps, 2), np.linalg.norm(delta, 2)])
    found = np.array([report.g_norm, report.delta_norm])
    if n == 80:
        assert report.norms == "exact"
        np.testing.assert_allclose(found, exact)
    else:
        assert report.norms == "upper bounds"
        assert (exact <= found).all() and found[1] < 5 * exact[1]
    ratios = abs(inverse_gaps * delta)[:, [7, 3, 60]]
    np.testing.assert_allclose(report.ratios, ratios.max(axis=0))
    assert report.partners.tolist() == ratios.argmax(axis=0).tolist()
    assert report.hermitian == (kind == "symmetric") and report.matvecs == 0


@pytest.mark.parametrize("kind", ["symmetric", "real", "complex"])
@pytest.mark.parametrize("known", [True, False])
def test_opaque_operators_get_estimates_from_few_products(kind, known):
    matrix = matrix_of(kind, 300)
    op = opaque(matrix)
    report = diagnose(op, 4, diag=np.diag(matrix) if known else None)
    stored = diagnose(matrix, 4)
    assert report.norms == "estimates" and not report.guaranteed and "estimates" in str(report)
    assert report.matvecs == op.columns == 4 + 8 + (0 if known else 37)
    assert 0.3 < report.delta_norm / np.linalg.norm(by_definition(matrix)[1], 2) < 1.1
    assert report.hermitian == stored.hermitian and "verify=True" in report.advice
    assert report.indices.tolist() == stored.indices.tolist()
    np.testing.assert_allclose(report.ratios, stored.ratios, rtol=0.1)


@pytest.mark.parametrize("scale", [1, 1e-60, 1e60])
@pytest.mark.parametrize(("eps", "met"), [(0.17, True), (0.172, False)])
def test_the_condition_is_the_papers(eps, met, scale):
    report = diagnose(scale * np.array([[0, eps], [eps, 1]]))
    assert report.guaranteed == met and ("not met" in str(report)) != met
    np.testing.assert_allclose([report.g_norm * scale, report.delta_norm / scale], [1, eps])


def test_a_given_diagonal_defines_the_partition():
    matrix, partition = dense(50), np.arange(1.0, 51)
    inverse_gaps, delta = by_definition(matrix, partition)
    report = diagnose(matrix, 1, diag=partition)
    np.testing.assert_allclose(report.delta_norm, np.linalg.norm(delta, 2))
    np.testing.assert_allclose(report.ratios, abs(inverse_gaps * delta)[:, 0].max())


@pytest.mark.parametrize(
    ("targets", "rows"),
    [({}, [0, 1]), ({"which": "LA"}, [499, 498]), ({"sigma": 100.2}, [99, 100])],
)
def test_targets(targets, rows):
    assert diagnose(morgan(500), 2, **targets).indices.tolist() == rows


def test_equal_diagonal_entries_matter_only_if_coupled():
    matrix = sp.eye_array(300, format="lil")
    matrix[5, 9] = matrix[9, 5] = 0.1
    report = diagnose(sp.block_diag([matrix]), indices=[0, 5])
    assert report.ratios.tolist() == [0, np.inf] and report.partners.tolist() == [-1, 9]
    assert not report.guaranteed and "equal entries" in str(report)
    assert diagnose(sp.eye_array(300)).verdict == "easy"


@pytest.mark.parametrize(
    ("matrix", "targets", "verdict"),
    [
        (scattered(2000), {"sigma": 900.3}, "easy"),
        (scattered(2000, symmetric=False), {}, "easy"),
        (morgan(2000, 0.5), {}, "suitable"),
        (morgan(2000, 15), {"sigma": 900.3}, "suitable"),
        (ising(10), {}, "suitable"),
    ],
)
def test_what_is_recommended_gets_solved_far_outside_the_condition(matrix, targets, verdict):
    report = diagnose(matrix, 3, **targets)
    assert report.verdict == verdict and not report.guaranteed
    result = (eigsh_near if report.hermitian else eigs_near)(matrix, 3, **targets)
    assert result.iterations <= (12 if verdict == "easy" else 60)


@pytest.mark.parametrize(
    ("op", "targets", "verdict", "solver"),
    [
        (laplacian_2d(60), {}, "unsuitable", "eigsh, lobpcg"),
        (opaque(laplacian_2d(60)), {}, "unsuitable", "eigsh, lobpcg"),
        (laplacian_2d(20), {}, "unsuitable", "scipy.linalg.eigh"),
        (ising(12), {"sigma": 0.1}, "unsuitable", "shift and invert"),
        (morgan(5000, 500), {}, "doubtful", "eigsh, lobpcg"),
        (
            sp.diags_array([1.0, 2.0], offsets=[1, -1], shape=(3000, 3000)),
            {},
            "unsuitable",
            "eigs,",
        ),
    ],
)
def test_another_solver_is_named(op, targets, verdict, solver):
    report = diagnose(op, 3, **targets)
    assert report.verdict == verdict and solver in report.advice


def test_the_printout_stays_short():
    lines = str(diagnose(morgan(1000), 1000)).splitlines()
    assert len(lines) < 20 and max(map(len, lines)) <= 80


@pytest.mark.parametrize(
    ("op", "arguments", "message"),
    [
        (np.ones((2, 3)), {}, "square"),
        (np.full((2, 2), np.nan), {}, "NaN"),
        (opaque(np.full((2, 2), np.nan)), {}, "NaN"),
        (np.eye(3), {"k": 4}, "k must be"),
        (np.eye(3), {"diag": [1, 2]}, "diag must be"),
    ],
)
def test_unusable_arguments(op, arguments, message):
    with pytest.raises(ValueError, match=message):
        diagnose(op, **arguments)
