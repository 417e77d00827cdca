"""Seeded random problems: agreement with LAPACK, and changes that must not matter."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import as_form, check, check_general, shuffled, spectrum, wanted

from bench_vs_primme.problems import scattered
from ipt_sparse import NoConvergence, eigs_near, eigsh_near


def random_problem(seed, hermitian=True):
    """A matrix, and arguments for it. Even seeds are stored, odd ones opaque."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 12) if seed % 5 == 0 else rng.integers(150, 300) + 200 * hermitian)
    coupling = scattered(n, 8, 10 ** rng.uniform(-2, 0), seed, symmetric=False)
    if rng.random() < 0.4:
        coupling = coupling.astype(complex)
        coupling.data *= np.exp(2j * np.pi * rng.random(coupling.nnz))
    coupling.setdiag(0)
    if hermitian:
        coupling = (coupling + coupling.conj().T) / 2
    levels = [rng.uniform(0, n, n), rng.permutation(n) // 4 * 4.0, rng.permutation(n) ** 1.5]
    diagonal = levels[rng.integers(3)] - rng.choice([0, n / 2])
    target = [{}, {"which": "LA"}, {"sigma": rng.choice(diagonal) + 0.123}][rng.integers(3)]
    k = int(rng.integers(1, min(n, 12) + 1))
    return sp.csr_array(coupling + sp.diags_array(diagonal)), k, target


def seeds(*ends):
    """Every fifth problem is tiny, and goes to LAPACK."""
    tiny = pytest.mark.no_sweeps
    return [pytest.param(seed, marks=[tiny] * (seed % 5 == 0)) for seed in range(*ends)]


def solved(solve, matrix, k, target, seed):
    form = "opaque" if seed % 2 else "stored"
    return solve(as_form(matrix, form), k, verify=form == "opaque", **target)


@pytest.mark.parametrize("seed", seeds(40))
def test_hermitian_problems_agree_with_lapack(seed):
    matrix, k, target = random_problem(seed)
    check(
        matrix, solved(eigsh_near, matrix, k, target, seed), wanted(spectrum(matrix), k, **target)
    )


@pytest.mark.parametrize("seed", seeds(100, 124))
def test_general_problems_agree_with_lapack(seed):
    matrix, k, target = random_problem(seed, hermitian=False)
    values = np.linalg.eigvals(matrix.toarray())
    try:
        result = solved(eigs_near, matrix, k, target, seed)
    except NoConvergence as error:
        # One-way couplings within a plateau do make nearly defective clusters. Only they may fail.
        assert "defective" in str(error)
        for value in error.result.eigenvalues[~error.result.converged]:
            assert np.count_nonzero(abs(values - value) < 1e-4) > 1
        return
    # Which half of a conjugate pair is cut off is open, so match each value, then the real parts.
    nearest = values[abs(np.subtract.outer(result.eigenvalues, values)).argmin(axis=1)]
    check_general(matrix, result, nearest, atol=1e-5)
    assert_allclose(result.eigenvalues.real, wanted(values, k, **target).real, atol=1e-5)


@pytest.mark.parametrize("seed", seeds(200, 208))
def test_order_phases_and_sign_of_the_basis_do_not_matter(seed):
    matrix, k, _ = random_problem(seed)
    reference = eigsh_near(matrix, k).eigenvalues
    phases = sp.diags_array(np.exp(1j * np.arange(matrix.shape[0]) ** 2))
    for similar in (shuffled(matrix, seed)[0], phases @ matrix @ phases.conj()):
        check(similar, eigsh_near(similar, k), reference)
    check(-matrix, eigsh_near(-matrix, k, which="LA"), -reference[::-1])
