"""Large k, up to the full spectrum, where the pairs are found in groups."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import (
    FORMS,
    as_form,
    check,
    check_general,
    ladder,
    morgan_spectrum,
    spectrum,
    wanted,
    with_spectrum,
)

from bench_vs_primme.problems import dense, morgan, scattered
from ipt_sparse import eigs_near, eigsh_near


def plateaus(n, widths):
    """Repeated values, in runs of `widths`, so that some straddle every seam between groups."""
    return np.repeat(np.arange(1.0, n + 1), np.resize(widths, n))[:n]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_full_spectrum_of_a_dense_matrix(dtype):
    matrix = dense(500, symmetric=True).astype(dtype)
    if dtype is np.complex128:
        matrix += 1j * (dense(500) - dense(500).T)
    result = eigsh_near(matrix, 500)
    check(matrix, result, spectrum(matrix))
    assert result.complete is True


def test_full_spectrum_by_the_bare_map_has_a_free_first_sweep():
    matrix = dense(500, symmetric=True)
    result = eigsh_near(matrix, 500, method="picard", model_space=0, tol=1e-9)
    check(matrix, result, spectrum(matrix))
    assert result.method == "picard"
    assert result.matvecs <= 500 * result.iterations


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("k", [399, 400])
def test_full_spectrum_of_a_sparse_matrix(k, form):
    matrix = scattered(400)
    check(matrix, eigsh_near(as_form(matrix, form), k), spectrum(matrix)[:k])


@pytest.mark.parametrize("form", [*FORMS, "dense"])
def test_full_spectrum_with_plateaus(form):
    values = plateaus(600, [7, 1, 13, 30])
    matrix = with_spectrum(values, coupling=0.05)
    op = matrix.toarray() if form == "dense" else as_form(matrix, form)
    check(matrix, eigsh_near(op, 600), values)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("target", [{}, {"which": "LA"}, {"sigma": 150.3}], ids=str)
def test_plateaus_at_the_seams(target, form):
    values = plateaus(2000, [7, 3, 11])
    matrix = with_spectrum(values, coupling=0.05)
    result = eigsh_near(as_form(matrix, form), 200, **target)
    check(matrix, result, wanted(values, 200, **target))


def test_a_plateau_wider_than_a_group():
    values = ladder(3000, [0] * 5 + [1] * 200)
    matrix = with_spectrum(values, coupling=0.05)
    check(matrix, eigsh_near(matrix, 220), values[:220])


def test_plateaus_at_the_seams_without_symmetry():
    values = plateaus(1500, [7, 3, 11])
    scales = sp.diags_array(np.random.default_rng(0).uniform(0.7, 1.4, 1500))
    matrix = scales @ with_spectrum(values, coupling=0.05) @ scales.power(-1)
    check_general(matrix, eigs_near(matrix, 150), values[:150])


def test_strong_coupling_across_the_seams():
    matrix = morgan(3000, 3.0)
    check(matrix, eigsh_near(matrix, 200), morgan_spectrum(3000, 200, 3.0))


def test_many_labels_in_any_order():
    rows = np.random.default_rng(0).permutation(np.arange(50, 2950))[:300]
    check(morgan(3000), eigsh_near(morgan(3000), indices=rows), rows + 1)
