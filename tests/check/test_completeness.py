"""`complete` is claimed only when it is true, and missed eigenvalues are recovered."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import (
    beside_morgan,
    check,
    hidden_block,
    ladder,
    morgan_spectrum,
    spectrum,
    wanted,
    with_spectrum,
)

from bench_vs_primme.problems import dense, morgan, opaque, scattered
from ipt_sparse import ConvergenceWarning, NoConvergence, eigs_near, eigsh_near


@pytest.mark.parametrize("which", ["SA", "LA"])
@pytest.mark.parametrize(
    "matrix",
    [morgan(5000), scattered(5000), dense(400, symmetric=True)],
    ids=["morgan", "scattered", "dense"],
)
def test_stored_matrices_are_proved_complete(matrix, which):
    assert eigsh_near(matrix, 5, which=which).complete is True


def test_the_proof_survives_a_cut_through_a_cluster():
    assert eigsh_near(with_spectrum(ladder(3000, [0, 1, 1, 1])), 2).complete is True


@pytest.mark.parametrize("verify", [False, True])
def test_products_alone_prove_nothing(verify):
    assert eigsh_near(opaque(morgan(3000)), 3, verify=verify).complete is None


def test_a_partial_result_is_not_complete():
    with pytest.warns(ConvergenceWarning):
        result = eigsh_near(morgan(3000), 3, model_space=3, maxiter=1, strict=False)
    assert result.complete is None


@pytest.mark.parametrize("size", [2, 12, 200])
@pytest.mark.parametrize(("which", "sign"), [("SA", 1), ("LA", -1)])
def test_a_missed_eigenvalue_is_repaired(which, sign, size):
    matrix = sign * hidden_block(size=size)
    result = eigsh_near(matrix, 2, which=which)
    check(matrix, result, np.sort(sign * np.array([-5, *morgan_spectrum(3000, 1)])))
    assert result.complete is True


def test_repair_of_a_dense_array():
    matrix = hidden_block(400).toarray()
    check(matrix, eigsh_near(matrix, 1), [-5])


@pytest.mark.parametrize("method", ["picard", "acx", "anderson", "ritz"])
@pytest.mark.parametrize("model_space", [0, 4])
def test_restricted_methods_do_not_miss_silently(method, model_space):
    matrix = hidden_block()
    try:
        result = eigsh_near(matrix, 1, method=method, model_space=model_space)
    except NoConvergence as error:
        assert error.result.complete is None
    else:
        right = result.eigenvalues[0] == pytest.approx(-5)
        # The bare map is the paper's: it follows the lowest diagonal entry and claims no more.
        assert right or (model_space == 0 and result.complete is None)


def hidden_pairs(values, dtype=float):
    """Blocks of two rows with a diagonal of 900 or more, each with one of `values`."""
    phase = 1j if dtype is complex else 1
    blocks = [
        [[900 + j, (900 + j - value) * phase], [(900 + j - value) / phase, 900 + j]]
        for j, value in enumerate(values)
    ]
    return beside_morgan(sp.block_diag(blocks), 600, start=0.0)


@pytest.mark.parametrize("stored", [True, False], ids=["stored", "verified"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("values", [[-1, -1, -1], [0.5, 1.5, 2.5], [2.9979]], ids=str)
def test_several_or_barely_missed_eigenvalues(values, dtype, stored):
    matrix = hidden_pairs(values, dtype)
    result = eigsh_near(matrix if stored else opaque(matrix), 3, verify=not stored)
    check(matrix, result, wanted([*values, *morgan_spectrum(600, 3)], 3))


@pytest.mark.parametrize("stored", [True, False], ids=["stored", "verified"])
def test_a_hidden_eigenvalue_near_sigma(stored):
    matrix = hidden_pairs([300.4])
    result = eigsh_near(matrix if stored else opaque(matrix), 2, sigma=300.3, verify=not stored)
    check(matrix, result, [300, 300.4])


@pytest.mark.parametrize("stored", [True, False], ids=["stored", "verified"])
def test_eigs_near_finds_the_hidden_block_too(stored):
    matrix = hidden_block()
    result = eigs_near(matrix if stored else opaque(matrix), 1, verify=not stored)
    assert result.eigenvalues[0] == pytest.approx(-5)


def test_verify_leaves_a_right_answer_alone_and_counts_its_products():
    matrix = scattered(500)
    op = opaque(matrix)
    result = eigsh_near(op, 4, verify=True)
    check(matrix, result, spectrum(matrix)[:4])
    assert result.matvecs == op.columns > eigsh_near(opaque(matrix), 4).matvecs


def test_verify_costs_nothing_where_there_is_a_proof():
    assert eigsh_near(morgan(3000), 4, verify=True).matvecs == eigsh_near(morgan(3000), 4).matvecs


@pytest.mark.parametrize("which", ["SA", "LA"])
def test_a_hidden_pair_among_discs_too_wide_for_a_proof(which):
    n, sign = 1200, 1 if which == "SA" else -1
    noise = np.random.default_rng(0).standard_normal((n, n))
    matrix = np.diag(np.arange(1.0, n + 1)) + 0.85 * (noise + noise.T)
    matrix[-2:], matrix[:, -2:] = 0, 0
    matrix[-2:, -2:] = [[350, 360], [360, 350]]
    result = eigsh_near(sign * matrix, 6, which=which)
    lowest = np.linalg.eigvalsh(matrix)[:6]
    assert abs(lowest + 10).min() < 1e-9
    np.testing.assert_allclose(np.sort(sign * result.eigenvalues), lowest, atol=1e-7)


@pytest.mark.parametrize("with_diag", [True, False])
def test_resonant_sites_of_a_disordered_lattice_are_seen_without_verify(with_diag):
    side = 32
    hop = sp.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    levels = 40 * np.random.default_rng(0).uniform(-0.5, 0.5, side**2)
    matrix = sp.csr_array(sp.kronsum(hop, hop) + sp.diags_array(levels))
    result = eigsh_near(opaque(matrix), 6, diag=levels if with_diag else None)
    lowest = np.linalg.eigvalsh(matrix.toarray())[:6]
    np.testing.assert_allclose(result.eigenvalues, lowest, atol=1e-8)
