"""What crosses between the host and the device, as the stand-in counts it."""

from dataclasses import astuple

import numpy as np
import pytest
import scipy.sparse as sp
from support import ladder, with_spectrum

from bench_vs_primme.problems import morgan, scattered
from ipt_sparse import eigs_near, eigsh_near

from .stand_in.arrays import traffic


def counts_of_sweeps(solve, op, k, **options):
    """Waits, bytes down, bytes up and launches: a row for each sweep after the first step."""
    marks = []
    result = solve(op, k, callback=lambda sweep: marks.append(astuple(traffic)), **options)
    looks = sum(sweep.method == "model" for sweep in result.history)
    return np.diff(marks[max(looks, 1) :], axis=0)


def crowded(n):
    return with_spectrum(ladder(n, [1, 1, 1, 2, 2]), 0.3)


@pytest.mark.parametrize("method", ["auto", "picard", "acx", "anderson"])
@pytest.mark.parametrize("layout", ["sparse", "dense"])
@pytest.mark.parametrize("matrix", [morgan(600, 0.3), crowded(600)], ids=["apart", "clusters"])
def test_a_sweep_of_the_map_waits_three_times_and_launches_two_kernels(
    stand_in, matrix, layout, method
):
    op = stand_in.put(matrix if layout == "sparse" else matrix.toarray())
    counts = counts_of_sweeps(eigsh_near, op, 5, method=method, model_space=6)
    assert len(counts) >= 3
    assert (counts[:, 0] == 3).all() and (counts[:, 3] == 2).all()


def test_so_does_a_sweep_of_a_general_matrix(stand_in):
    op = stand_in.put(scattered(600, eps=0.3, symmetric=False))
    waits = counts_of_sweeps(eigs_near, op, 4, model_space=6)[:, 0]
    assert len(waits) >= 3 and (waits <= 4).all()


def test_so_does_an_opaque_operator_once_its_symmetry_is_checked(stand_in):
    waits = counts_of_sweeps(eigsh_near, stand_in.opaque(morgan(600)), 4, model_space=6)[:, 0]
    assert waits.max() <= 4 and len(waits) > 6 and (waits[4:] == 3).all()


def test_a_sweep_of_rayleigh_ritz_waits_four_to_six_times(stand_in):
    op = stand_in.put(morgan(600))
    waits = counts_of_sweeps(eigsh_near, op, 4, method="ritz", model_space=6)[:, 0]
    assert len(waits) >= 3 and waits.min() == 4 and waits.max() <= 6


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("form", ["put", "opaque"])
def test_no_long_vector_crosses_in_a_whole_solve(stand_in, form, method):
    n = 40_000
    op = getattr(stand_in, form)(morgan(n))
    before = traffic.bytes_down + traffic.bytes_up
    eigsh_near(op, 3, method=method, model_space=6, verify=True)
    assert traffic.bytes_down + traffic.bytes_up - before < 4 * n


@pytest.mark.parametrize(
    "misuse",
    [
        np.asarray,
        lambda x: x + np.ones(3),
        lambda x: np.ones(3) @ x,
        lambda x: x[np.arange(2)],
        lambda x: x.__setitem__(..., np.ones(3)),
        lambda x: np.ones(3).__setitem__(..., x),
        lambda x: np.hstack([x, np.ones(3)]),
        lambda x: np.median(x),
        lambda x: x.sum(keepdims=True),
        lambda x: sp.eye_array(3) @ x,
    ],
)
def test_the_stand_in_refuses(stand_in, misuse):
    with pytest.raises(TypeError):
        misuse(stand_in.put(np.ones(3)))


@pytest.mark.parametrize(
    "use", [lambda x: bool(x.any()), lambda x: float(x[0]), lambda x: x[x > 0], np.flatnonzero]
)
def test_the_stand_in_counts_hidden_waits(stand_in, use):
    before = traffic.waits
    use(stand_in.put(np.ones(3)))
    assert traffic.waits == before + 1
