"""A `diag` or a `v0` changes the speed, but never the answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import (
    FORMS,
    as_form,
    check,
    contents,
    spectrum,
    wanted,
)

from bench_vs_primme.problems import morgan, scattered
from ipt_sparse import eigsh_near

N = 500
MATRIX = scattered(N)
DIAGONAL = MATRIX.diagonal()
SPECTRUM = spectrum(MATRIX)


NOISE = np.random.default_rng(0).normal(size=N)
APPROXIMATE = {
    "noisy": DIAGONAL + NOISE,
    "relative error": DIAGONAL * (1 + 0.05 * NOISE),
    "rounded": np.round(DIAGONAL, -1),
    "integers": DIAGONAL.astype(int),
    "list": DIAGONAL.tolist(),
    "complex": DIAGONAL + 0j,
    "shifted": DIAGONAL + 30,
    "doubled": 2 * DIAGONAL,
    "lowest state misplaced": np.where(DIAGONAL == 1, 50, DIAGONAL),
}
WRONG = {"zero": 0 * DIAGONAL, "negated": -DIAGONAL, "shuffled": DIAGONAL[::-1]}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("target", [{}, {"sigma": 250.3}], ids=["lowest", "interior"])
@pytest.mark.parametrize("name", [*APPROXIMATE, *WRONG])
def test_diag_changes_the_speed_but_never_the_answer(name, target, form):
    diag = (APPROXIMATE | WRONG)[name]
    before = np.array(diag)
    # Only a search can reveal that a single, distant entry of `diag` is wrong.
    verify = name == "lowest state misplaced"
    result = eigsh_near(as_form(MATRIX, form), 3, diag=diag, verify=verify, **target)
    check(MATRIX, result, wanted(SPECTRUM, 3, **target))
    assert_array_equal(diag, before)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["noisy", "shifted", "zero"])
def test_diag_does_not_change_the_labels(name, form):
    diag = (APPROXIMATE | WRONG)[name][np.argsort(DIAGONAL)]
    check(morgan(N), eigsh_near(as_form(morgan(N), form), indices=[300, 20], diag=diag), [301, 21])


EXACT = np.linalg.eigh(MATRIX.toarray())[1][:, :3]
STARTS = {
    "exact": EXACT,
    "one vector": EXACT[:, 0],
    "fewer columns": EXACT[:, 1:],
    "reversed": EXACT[:, ::-1],
    "repeated": EXACT[:, [0, 0, 0]],
    "badly scaled": EXACT * [1e-200, -1, 1e200],
    "complex phases": EXACT * [1j, 1 + 1j, -1],
    "a zero column": EXACT * [1, 0, 1],
    "single precision": EXACT.astype(np.float32),
    "sparse": sp.csc_array(EXACT),
    "integers": np.ones(N, int),
    "random": np.random.default_rng(0).normal(size=(N, 3)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", STARTS)
def test_any_start_gives_the_right_pairs_and_is_left_alone(name, form):
    start = STARTS[name].copy()
    before = contents(start)
    check(MATRIX, eigsh_near(as_form(MATRIX, form), 3, v0=start), SPECTRUM[:3])
    assert contents(start) == before
