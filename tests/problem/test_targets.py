"""`which` and `sigma` mean eigenvalues, with every copy of a repeated one."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import (
    FORMS,
    as_form,
    check,
    ladder,
    morgan_spectrum,
    spectrum,
    wanted,
    with_spectrum,
)

from bench_vs_primme.problems import ising, morgan, scattered, transmons
from ipt_sparse import eigsh_near

TARGETS = [{}, {"which": "LA"}, {"sigma": 250.3}, {"sigma": -1e6}, {"sigma": 1e6}]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_targets_agree_with_lapack(target, form):
    matrix = scattered(500, eps=0.3)
    result = eigsh_near(as_form(matrix, form), 7, **target)
    check(matrix, result, wanted(spectrum(matrix), 7, **target))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("matrix", [ising(9), transmons(6, 0.02)], ids=["ising", "transmons"])
@pytest.mark.parametrize("which", ["SA", "LA"])
def test_many_body_hamiltonians(matrix, which, form):
    result = eigsh_near(as_form(matrix, form), 8, which=which)
    check(matrix, result, wanted(spectrum(matrix), 8, which))


@pytest.mark.parametrize(("n", "k"), [(3000, 6), (4, 4)])
def test_k_defaults_to_six_or_n(n, k):
    check(morgan(n), eigsh_near(morgan(n)), morgan_spectrum(n, k))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sigma", [0, 1000.0])
def test_sigma_may_be_an_eigenvalue_and_a_diagonal_entry(sigma, form):
    matrix = morgan(3000) + (sigma - 1500) * sp.eye_array(3000)
    check(matrix, eigsh_near(as_form(matrix, form), 3, sigma=sigma), sigma + np.arange(-1, 2))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sigma", [1e18, 1e300])
def test_sigma_far_beyond_the_spectrum(sigma, form):
    matrix = morgan(500)
    check(matrix, eigsh_near(as_form(matrix, form), 2, sigma=sigma), spectrum(matrix)[-2:])


def test_sigma_midway_gives_one_of_the_two_neighbours():
    result = eigsh_near(morgan(3000), 1, sigma=1000.5)
    check(morgan(3000), result, [1000.5 + np.copysign(0.5, result.eigenvalues[0] - 1000.5)])


@pytest.mark.parametrize("form", FORMS)
def test_sigma_in_a_wide_gap(form):
    values = np.concatenate([-ladder(1000) - 100, ladder(1000) + 100.3])
    matrix = with_spectrum(values)
    check(matrix, eigsh_near(as_form(matrix, form), 5, sigma=0), wanted(values, 5, sigma=0))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("which", ["SA", "LA"])
def test_eigenvalues_out_of_the_order_of_the_diagonal(which, form):
    matrix = morgan(600, 0.05).tolil()
    matrix[3, 4] = matrix[4, 3] = 4.0
    matrix = matrix.tocsr() * (1 if which == "SA" else -1)
    result = eigsh_near(as_form(matrix, form), 2, which=which, verify=form == "opaque")
    check(matrix, result, wanted(spectrum(matrix), 2, which))


@pytest.mark.parametrize("form", FORMS)
def test_guards_catch_a_neighbour_that_dips_below(form):
    matrix = sp.diags_array(ladder(600, [1, 1.05])).tolil()
    matrix[1, 40] = matrix[40, 1] = 3.0
    check(matrix, eigsh_near(as_form(matrix.tocsr(), form), 1), spectrum(matrix)[:1])


def test_sigma_finds_a_state_pushed_in_from_afar():
    matrix = morgan(600, 0.05).tolil()
    matrix[399, 400] = matrix[400, 399] = 100.0
    check(matrix, eigsh_near(matrix, 2, sigma=300.4), wanted(spectrum(matrix), 2, sigma=300.4))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("k", [2, 4, 6, 8])
def test_k_may_cut_through_a_repeated_eigenvalue(k, complex_entries, form):
    values = ladder(3000, [0, 1, 1, 1, 1, 1, 2, 2, 2])
    matrix = with_spectrum(values, complex_entries=complex_entries)
    check(matrix, eigsh_near(as_form(matrix, form), k), values[:k])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("splitting", [1e-3, 1e-6, 1e-9, 1e-12])
def test_tight_clusters_have_orthonormal_vectors(splitting, form):
    values = ladder(3000, 1 + splitting * np.arange(5))
    matrix = with_spectrum(values)
    check(matrix, eigsh_near(as_form(matrix, form), 6), values[:6])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("k", [2, 4, 12])
def test_interior_repeated_eigenvalues(k, form):
    values = np.repeat(ladder(700), 4)
    matrix = with_spectrum(values)
    check(matrix, eigsh_near(as_form(matrix, form), k, sigma=300.1), wanted(values, k, sigma=300.1))


@pytest.mark.parametrize("form", FORMS)
def test_a_plateau_much_wider_than_k(form):
    matrix = scattered(600, eps=0.02)
    matrix.setdiag(np.arange(600) // 60 * 3.0)
    check(matrix, eigsh_near(as_form(matrix, form), 3), spectrum(matrix)[:3])


@pytest.mark.parametrize("form", FORMS)
def test_identical_decoupled_copies(form):
    matrix = sp.block_diag([morgan(800)] * 3, format="csr")
    check(matrix, eigsh_near(as_form(matrix, form), 7), np.repeat(morgan_spectrum(800, 3), 3)[:7])


@pytest.mark.parametrize("form", FORMS)
def test_a_warm_start_does_not_change_the_target(form):
    matrix = morgan(3000)
    elsewhere = eigsh_near(matrix, 3, sigma=50).eigenvectors
    check(matrix, eigsh_near(as_form(matrix, form), 3, v0=elsewhere), morgan_spectrum(3000, 3))
