"""A slice of the stress run, and proof that its judge can tell right from wrong."""

import os
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from bench_vs_primme import problems
from bench_vs_primme.parts import stress
from bench_vs_primme.problems.many_body import hard_core_ring, occupied
from bench_vs_primme.problems.stress import FAMILIES, Problem, diagonalise, problem
from bench_vs_primme.problems.stress.physical import near_crossing
from bench_vs_primme.problems.stress.references import (
    diagonalise_general,
    diagonalise_walled,
    symmetrise,
)
from ipt_sparse import ConvergenceWarning, NoConvergence

MATRIX = problems.morgan(30, 0.1).toarray()
VALUES, VECTORS = np.linalg.eigh(MATRIX)
# Too far from normal, too large, or with entries that swamp the wanted levels.
BEYOND_LAPACK = ("birth-death", "large-blocks", "large-kronecker", "walls", "ill-pencil")


def answer(values, vectors):
    claims = {"tol": 1.0, "complete": True, "checked": "proved", "method": "anderson", "matvecs": 1}
    converged = np.ones(len(values), bool)
    return SimpleNamespace(eigenvalues=values, eigenvectors=vectors, converged=converged, **claims)


def morgan_case(hermitian=True, **target):
    reference = diagonalise(MATRIX) if hermitian else diagonalise_general(MATRIX)
    return Problem(MATRIX, {"k": 2, **target}, reference, {}, hermitian)


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize(
    ("target", "right", "wrong"),
    [
        ({"which": "SA"}, [0, 1], [0, 2]),
        ({"which": "LA"}, [28, 29], [27, 28]),
        ({"sigma": 10.4}, [9, 10], [8, 9]),
        ({"indices": np.array([7, 3])}, [7, 3], [3, 7]),
    ],
)
def test_the_judge_passes_only_the_right_answer(target, right, wrong, hermitian):
    def fault(columns, error=0.0):
        result = answer(VALUES[columns] + error, VECTORS[:, columns])
        return stress.find_fault(morgan_case(hermitian, **target), result)

    assert fault(right) is None
    assert "eigenvalue" in fault(wrong)
    assert "residual" in fault(right, 1e-9)
    assert "residual" in fault(right, np.nan)
    assert "no eigenvalue of their own" in fault([right[0]] * 2)


@pytest.mark.parametrize(("hermitian", "words"), [(True, "orthonormal"), (False, "repeated")])
def test_a_double_eigenvalue_needs_two_vectors(hermitian, words):
    matrix = np.diag([1.0, 1, 2])
    case = Problem(matrix, {"k": 2, "which": "SA"}, diagonalise(matrix), {}, hermitian)
    assert stress.find_fault(case, answer(np.ones(2), np.eye(3)[:, [0, 1]])) is None
    assert words in stress.find_fault(case, answer(np.ones(2), np.eye(3)[:, [0, 0]]))


@pytest.mark.parametrize(("dtype", "shift"), [(np.float64, 4e10), (np.float32, 100)])
def test_a_shift_does_not_excuse_bare_diagonal_entries(dtype, shift):
    reference = diagonalise(MATRIX).moved(1, shift, np.arange(30))
    case = Problem(
        (MATRIX + shift * np.eye(30)).astype(dtype), {"k": 2, "which": "SA"}, reference, {}
    )
    assert stress.find_fault(case, answer(VALUES[:2] + shift, VECTORS[:, :2])) is None
    assert "residual" in stress.find_fault(case, answer(shift + np.array([1, 2]), np.eye(30, 2)))


def test_a_small_residual_does_not_excuse_a_false_eigenvalue():
    rates = np.diag(np.full(59, 0.5), -1) + np.diag(np.arange(1.0, 60), 1)
    rates -= np.diag(rates.sum(axis=0))
    case = Problem(rates, {"k": 1, "sigma": -30.2}, symmetrise(rates), {}, hermitian=False)
    false_value = -30.2 + 0.1j
    vector = np.linalg.svd(rates - false_value * np.eye(60))[2][-1:].conj().T
    fault = stress.find_fault(case, answer(np.array([false_value]), vector))
    assert case.wanted() == pytest.approx([-30], abs=1e-6)
    assert "eigenvalue" in fault
    assert "residual" not in fault


def test_a_state_with_no_majority_has_no_label():
    matrix = np.array([[0, 0.1, 0], [0.1, 0, 0], [0, 0, 5]])
    assert np.array_equal(diagonalise(matrix).labelled, [np.nan, np.nan, 5], equal_nan=True)


def in_double(matrix):
    return sp.csr_array(matrix).toarray().astype(np.result_type(matrix.dtype, float))


def pairs_by_lapack(case):
    if case.metric is not None:
        return scipy.linalg.eigh(in_double(case.matrix), in_double(case.metric))
    return (np.linalg.eigh if case.hermitian else np.linalg.eig)(in_double(case.matrix))


@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in BEYOND_LAPACK])
def test_the_shared_reference_fits_each_disguised_matrix(family, tmp_path):
    """LAPACK on the matrix as the solver sees it passes, and an unwanted pair does not."""
    for seed in (16, 17):
        case = problem(seed, tmp_path, family)
        any_will_do = case.contenders().size == case.traits["n"]
        if "indices" in case.arguments or case.given is not None or any_will_do:
            case = replace(case, arguments={"k": 1, "sigma": case.matrix[0, 0]}, given=None)
        values, vectors = pairs_by_lapack(case)
        ranks = replace(case, reference=case.reference._replace(eigenvalues=values)).ranking()
        chosen = ranks[: case.arguments["k"]]
        chosen = chosen[np.argsort(values[chosen].real)]
        assert stress.find_fault(case, answer(values[chosen], vectors[:, chosen])) is None
        chosen[0] = ranks[-1]
        assert stress.find_fault(case, answer(values[chosen], vectors[:, chosen])) is not None


@pytest.mark.parametrize("family", ["large-blocks", "large-kronecker"])
def test_a_spectrum_by_construction_has_the_traces_of_its_matrix(family):
    case = problem(16, family=family)
    centre = case.reference.eigenvalues.mean()
    matrix = case.matrix - centre * sp.eye_array(case.traits["n"])
    squares = (case.reference.eigenvalues - centre) ** 2
    assert case.traits["n"] >= 4000
    assert (matrix @ matrix).trace() == pytest.approx(squares.sum(), rel=1e-11)


def test_walls_leave_the_levels_of_the_other_states():
    walled = MATRIX + np.diag(1e18 * (np.arange(30) % 3 == 1))
    free = np.arange(30) % 3 != 1
    inside = np.linalg.eigvalsh(MATRIX[free][:, free])
    assert diagonalise_walled(walled, 31).eigenvalues[:20] == pytest.approx(inside, abs=1e-12)


@pytest.mark.parametrize(
    ("which", "dtype", "wanted"),
    [
        ("LM", float, [-9, 8]),
        ("SM", float, [1, 2]),
        ("BE", float, [-9, 8]),
        ("LI", float, [3 - 1j, 3 + 1j]),
        ("LI", complex, [3 + 1j]),
        ("SI", complex, [3 - 1j]),
    ],
)
def test_what_each_target_means(which, dtype, wanted):
    matrix = scipy.linalg.block_diag(1, 8, [[3, 1], [-1, 3]], -9, 2).astype(dtype)
    case = Problem(matrix, {"k": len(wanted), "which": which}, diagonalise_general(matrix), {})
    assert np.sort(case.wanted()) == pytest.approx(wanted)


def test_a_penalty_does_not_excuse_the_wrong_levels():
    matrix = MATRIX + 1e12 * np.kron(np.eye(15), [[1, -1], [-1, 1]])
    values, vectors = np.linalg.eigh(matrix)
    case = Problem(matrix, {"k": 2, "sigma": 14.2}, diagonalise(matrix), {})
    assert stress.find_fault(case, answer(values[6:8], vectors[:, 6:8])) is None
    assert "missed" in stress.find_fault(case, answer(values[5:7], vectors[:, 5:7]))
    assert "residual" in stress.find_fault(case, answer(values[6:8] + 0.5, vectors[:, 6:8]))


def test_a_wall_does_not_excuse_a_residual():
    matrix = MATRIX + np.diag(1e13 * (np.arange(30) == 29))
    case = Problem(matrix, {"k": 2, "which": "SA"}, diagonalise_walled(matrix, 31), {})
    assert stress.find_fault(case, answer(VALUES[:2], VECTORS[:, :2])) is None
    assert "residual" in stress.find_fault(case, answer(VALUES[:2] + 1e-8, VECTORS[:, :2]))


def test_the_pairs_that_were_given_are_owed_in_their_order():
    case = replace(morgan_case(), given=np.array([7, 3]))
    assert stress.find_fault(case, answer(VALUES[[7, 3]], VECTORS[:, [7, 3]])) is None
    assert "given" in stress.find_fault(case, answer(VALUES[[3, 7]], VECTORS[:, [3, 7]]))


def test_a_run_draws_fresh_seeds_and_tells_them(monkeypatch, capsys):
    asked, trials = [], stress.run_seeds([0], families=["ring"])
    monkeypatch.setattr(stress, "run_seeds", lambda seeds, *_: asked.append(seeds) or trials)
    told = [stress.run(quick=False)[-1]["seeds"] for _ in range(2)]
    assert asked[0] != asked[1]
    assert told == [f"{seeds.start}:{seeds.start + 10_000}" for seeds in asked]
    assert f"--seeds {told[0]}" in capsys.readouterr().err


def test_two_sectors_vie_for_the_ground_state():
    number = occupied(8).sum(axis=1)
    for seed in range(5):
        ring = near_crossing(np.random.default_rng(seed), hard_core_ring(8, 0.1, 0), number, 1e-3)
        lowest = [
            np.linalg.eigvalsh(ring.toarray()[number == n][:, number == n])[0] for n in range(9)
        ]
        assert np.ptp(np.sort(lowest)[:2]) < 8e-3


def warns(result):
    warnings.warn("unsure", ConvergenceWarning, stacklevel=1)
    return result


def gives_up(result):
    raise NoConvergence("stalled", result)


def runs_on(result):
    while True:
        pass


@pytest.mark.parametrize(
    ("behaviour", "error", "verdict"),
    [
        (lambda result: result, 0, stress.SOLVED),
        (lambda result: result, 1e-6, stress.SILENTLY_WRONG),
        (warns, 0, stress.HONEST_FAILURE),
        (gives_up, 0, stress.HONEST_FAILURE),
        (gives_up, 1e-6, stress.SILENTLY_WRONG),
        (lambda result: 1 / 0, 0, stress.CRASHED),
        pytest.param(
            runs_on,
            0,
            stress.TOO_SLOW,
            marks=pytest.mark.skipif(os.name != "posix", reason="needs a timer"),
        ),
    ],
)
def test_each_behaviour_gets_its_verdict(behaviour, error, verdict, monkeypatch):
    result = answer(VALUES[:2] + error, VECTORS[:, :2])
    monkeypatch.setattr(stress, "PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(stress, "problem", lambda *_: morgan_case(which="SA"))
    monkeypatch.setattr(Problem, "solve", lambda case: behaviour(result))
    assert [row["verdict"] for row in stress.run_seeds([0], families=["ring"])] == [verdict]


def test_a_family_can_judge_itself(tmp_path, monkeypatch):
    code = "def attempt(seed):\n    return {'verdict': 'solved' if seed else 'silently wrong'}\n"
    (tmp_path / "toy_stress.py").write_text(code)
    monkeypatch.setattr(problems, "__path__", [*problems.__path__, str(tmp_path)])
    total = stress.run(quick=True, seeds=range(4), only=["toy"])[0]
    del sys.modules[f"{problems.__name__}.toy_stress"]
    assert (total["solved"], total["silently wrong"]) == (3, 1)


def test_processes_share_out_the_same_problems():
    runs = [stress.run_seeds([15, 16], families=["dicke", "bosons"], jobs=jobs) for jobs in (1, 2)]
    alone, shared = ([row | {"seconds": 0} for row in rows] for rows in runs)
    assert alone == shared
    assert [row["family"] for row in shared] == ["bosons", "dicke"]


def test_the_calls_have_default_options():
    used = {name for seed in range(16) for name in problem(seed).arguments}
    assert used == {"k", "which", "sigma", "indices", "diag"}


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("hubbard", 94),
        ("hubbard", 7273),
        ("hopping", 351),
        ("synthetic", 9852),
        ("bosons", 6302),
        ("birth-death", 1352),
        ("ring", 815),
        ("liouvillian", 3251),
        ("hidden-pairs", 4097),
    ],
)
def test_problems_at_the_limits_of_the_checks(family, seed):
    (trial,) = stress.run_seeds([seed], families=[family])
    assert trial["verdict"] == stress.SOLVED


def test_a_slice_of_the_stress_run():
    turns = sum(family.share for family in FAMILIES.values())
    trials = stress.run_seeds(range(0, 16 * turns, 3), families=FAMILIES)
    unsolved = [trial for trial in trials if trial["verdict"] != stress.SOLVED]
    assert [trial for trial in unsolved if trial["verdict"] != stress.HONEST_FAILURE] == []
    assert len(unsolved) <= 0.02 * len(trials), unsolved


def test_distinct_levels_under_a_large_offset_may_have_nearly_parallel_vectors():
    assert stress.attempt(problem(1277364404, family="birth-death"))["verdict"] == "solved"


def test_a_second_solve_keeps_the_rows_of_followed_vectors_in_its_model():
    assert stress.attempt(problem(1277364775, family="refine"))["verdict"] == "solved"


@pytest.mark.parametrize(
    ("family", "seed"), [("penalty", 314115171), ("penalty", 314115179), ("walls", 314119292)]
)
def test_huge_entries_do_not_loosen_the_tolerance(family, seed):
    """`sigma` midway between two distant bands; and a drifted image that looked like noise."""
    assert stress.attempt(problem(seed, family=family))["verdict"] == "solved"


@pytest.mark.parametrize("seed", [314114690, 314114691, 314114697])
def test_refine_takes_no_tolerance_from_the_other_pairs_of_a_search(seed):
    assert stress.attempt(problem(seed, family="refine"))["verdict"] in ("solved", "honest failure")


def test_arpack_resolves_a_cluster_that_lies_far_from_sigma():
    assert stress.attempt(problem(806759154, family="two-sided"))["verdict"] == "solved"
