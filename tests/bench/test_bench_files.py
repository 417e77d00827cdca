"""The part `files` reads both formats, and tells right answers from wrong and refused ones."""

import gzip
import io
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import ipt_sparse
from bench_vs_primme.__main__ import main
from bench_vs_primme._measure import Runs
from bench_vs_primme.parts import files
from bench_vs_primme.problems import morgan, scattered
from bench_vs_primme.problems.files import read_matrix

GENERAL = scattered(40, 4, symmetric=False)


@pytest.fixture(autouse=True)
def no_extra_runs(monkeypatch):
    monkeypatch.setattr(files, "_RUNS", Runs(1, fill=0))


def market(matrix):
    scipy.io.mmwrite(buffer := io.BytesIO(), matrix, precision=17)
    return buffer.getvalue()


def petsc(matrix):
    integers = np.hstack(
        [1211216, matrix.shape, matrix.nnz, np.diff(matrix.indptr), matrix.indices]
    )
    values = matrix.data.astype(matrix.dtype.newbyteorder(">"))
    return integers.astype(">i4").tobytes() + values.tobytes()


def write(path, matrix):
    data = (market if ".mtx" in path.name else petsc)(matrix)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


@pytest.mark.parametrize("name", ["a.mtx", "a.mtx.gz", "a.petsc", "a.petsc.gz"])
@pytest.mark.parametrize("matrix", [morgan(9), GENERAL[:7] * (1 + 2j)], ids=["real", "complex"])
def test_a_matrix_is_read_back(tmp_path, name, matrix):
    assert_array_equal(read_matrix(write(tmp_path / name, matrix)).toarray(), matrix.toarray())


def test_the_command_solves_each_matrix_and_names_the_files_that_it_cannot_use(tmp_path, capsys):
    write(tmp_path / "hermitian.mtx.gz", morgan(40))
    write(tmp_path / "general.petsc.gz", GENERAL)
    write(tmp_path / "oblong.mtx", GENERAL[:20])
    (tmp_path / "cut.petsc").write_bytes(petsc(GENERAL)[:-8])
    assert main(["files", "--matrices", str(tmp_path), "--out", str(tmp_path)]) == 0
    *rows, totals = json.loads((tmp_path / "files.json").read_text())["rows"]
    assert [row["place"] for row in rows] == ["lowest", "highest", "inside"] * 2
    assert totals["right"] == 6 and all(row["SciPy s"] for row in rows)
    errors = capsys.readouterr().err
    assert "oblong.mtx is left out" in errors and "cut.petsc is left out" in errors


def test_wrong_and_refused_answers_are_told_apart(tmp_path, monkeypatch):
    solve = ipt_sparse.eigsh_near

    def faulty(matrix, k, which=None, sigma=None):
        if which == "LA":
            raise ipt_sparse.NoConvergence("it gave up", solve(matrix, k, which=which))
        return solve(matrix, k, sigma=sigma or 9.2)

    monkeypatch.setattr(ipt_sparse, "eigsh_near", faulty)
    write(tmp_path / "a.mtx", morgan(40))
    assert main(["files", "--matrices", str(tmp_path), "--out", str(tmp_path)]) == 1
    rows = json.loads((tmp_path / "files.json").read_text())["rows"]
    assert [row["verdict"] for row in rows[:3]] == ["wrong", "refused", "right"]
    assert "missed" in rows[3]["reason"] and rows[4]["reason"] == "it gave up"


def test_scipy_gets_no_time_for_the_wrong_eigenvalues():
    """The lowest level is far below the lowest diagonal entries, so a shift near them misses it."""
    hidden = [[500.0, 900], [900, 500]]
    case = files.cases(sp.csr_array(sp.block_diag([morgan(40), hidden])))["lowest"]
    near, safe, *_ = files._scipy(case, limit=60)
    assert "missed" in near.status and safe.status == "ok"
