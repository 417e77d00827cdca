"""The result object, and what the library shows while it works."""

import copy
import logging
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bench_vs_primme.problems import morgan, opaque
from ipt_sparse import ConvergenceWarning, NoConvergence, eigs_near, eigsh_near

MATRIX = morgan(2000)
PER_PAIR = ["eigenvalues", "residual_norms", "converged", "indices", "weights"]


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
@pytest.mark.parametrize("k", [1, 3])
def test_shapes_are_the_same_for_every_k(k, solve):
    result = solve(MATRIX, k)
    values, vectors = result
    assert values is result.eigenvalues and vectors is result.eigenvectors
    assert vectors.shape == (2000, k)
    assert [getattr(result, name).shape for name in PER_PAIR] == [(k,)] * 5
    assert [getattr(result, name).dtype.kind for name in PER_PAIR[1:]] == list("fbif")
    assert type(result.matvecs) is type(result.iterations) is int


@pytest.mark.parametrize("solve", [eigsh_near, eigs_near])
def test_a_result_prints_as_a_table(solve):
    result = solve(MATRIX, 3)
    text = str(result)
    for words in ("3 of 3", result.method, "eigenvalue", "residual", "0.7745645", "2.9989263"):
        assert words in text
    assert text == repr(result)
    assert max(map(len, text.splitlines())) <= 100


def test_a_long_table_is_cut_short():
    lines = str(eigsh_near(MATRIX, 60)).splitlines()
    assert len(lines) < 20
    assert lines[-1].split()[0] == "59"


def test_the_table_marks_failed_pairs():
    with pytest.warns(ConvergenceWarning):
        result = eigsh_near(MATRIX, 2, model_space=0, maxiter=2, strict=False)
    assert str(result).count("not converged") == 2


@pytest.mark.parametrize("clone", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy])
def test_a_result_can_be_pickled_whatever_the_operator(clone):
    result = eigsh_near(opaque(MATRIX), 3, callback=lambda sweep: None)
    twin = clone(result)
    for name in [*PER_PAIR, "eigenvectors"]:
        assert_array_equal(getattr(twin, name), getattr(result, name))
    assert str(twin) == str(result)
    assert len(twin.history) == len(result.history)
    assert len(pickle.dumps(result)) < 1.5 * result.eigenvectors.nbytes


@pytest.mark.parametrize("op", [MATRIX, opaque(MATRIX)], ids=["stored", "opaque"])
def test_the_callback_sees_each_sweep_of_the_history(op):
    seen = []
    result = eigsh_near(op, 3, model_space=3, callback=seen.append)
    assert [sweep.iteration for sweep in seen] == list(range(1, result.iterations + 1))
    assert [sweep.matvecs for sweep in seen] == [sweep.matvecs for sweep in result.history]
    assert (np.diff([sweep.matvecs for sweep in seen]) > 0).all()
    assert seen[-1].matvecs <= result.matvecs
    assert not seen[0].converged.any() and seen[-1].converged.all()
    assert seen[0].residual_norms.max() > 1e6 * seen[-1].residual_norms.max()
    assert_allclose(np.sort(seen[-1].eigenvalues), result.eigenvalues)


def test_a_callback_cannot_corrupt_the_solve():
    def scribble(sweep):
        for array in (sweep.eigenvalues, sweep.residual_norms, sweep.converged):
            array[:] = 0

    result = eigsh_near(MATRIX, 3, model_space=3, callback=scribble)
    assert_array_equal(result.eigenvectors, eigsh_near(MATRIX, 3, model_space=3).eigenvectors)


@pytest.mark.parametrize("k", [3, 150])
def test_the_progress_bar_shows_pairs_and_the_worst_residual(k, capsys):
    pytest.importorskip("tqdm")
    eigsh_near(MATRIX, k, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert f"{k}/{k}" in err and "residual" in err


def test_progress_without_tqdm_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        eigsh_near(MATRIX, 1, progress=True)


@pytest.mark.filterwarnings("error")
def test_the_library_is_silent(capfd, caplog):
    eigsh_near(opaque(MATRIX), 3, verify=True)
    with pytest.raises(NoConvergence):
        eigsh_near(morgan(200, 50.0), 3, method="picard", model_space=0)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_sweeps_are_logged(caplog):
    with caplog.at_level(logging.DEBUG, "ipt_sparse"):
        result = eigsh_near(MATRIX, 3, model_space=3)
    assert sum("residual" in message for message in caplog.messages) >= result.iterations
    assert all(record.name.startswith("ipt_sparse") for record in caplog.records)
