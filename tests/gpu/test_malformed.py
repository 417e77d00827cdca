"""A malformed sparse matrix on the device is refused before any kernel reads it."""

import numpy as np
import pytest
import scipy.sparse as sp

from ipt_sparse import eigsh_near

from .stand_in.arrays import ndarray
from .stand_in.sparse import MatrixLinearOperator, spmatrix


@pytest.mark.parametrize(
    ("form", "array"), [("csr", "indices"), ("csr", "indptr"), ("csc", "indices"), ("coo", "col")]
)
@pytest.mark.parametrize("wrap", [lambda matrix: matrix, MatrixLinearOperator])
def test_arrays_that_count_from_one(stand_in, form, array, wrap):
    host = sp.diags_array(np.arange(1.0, 30), format=form)
    getattr(host, array)[:] += 1
    matrix = spmatrix(host)
    if form == "coo":
        matrix.row, matrix.col = ndarray(host.row), ndarray(host.col)
    with pytest.raises(ValueError, match=f"malformed {form.upper()}"):
        eigsh_near(wrap(matrix), 2)
