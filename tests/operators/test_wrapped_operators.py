"""Transposes of wrapped matrices are still read as matrices."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from support import as_dense, check, ladder, with_spectrum

from ipt_sparse import eigsh_near


@pytest.mark.parametrize("store", [as_dense, lambda matrix: matrix], ids=["dense", "sparse"])
@pytest.mark.parametrize("mirror", ["T", "T.H"])
def test_a_transposed_sum(store, mirror):
    half = store(with_spectrum(ladder(300), complex_entries=True) / 2)
    op = (aslinearoperator(half) + aslinearoperator(half)).T
    result = eigsh_near(op.H if mirror == "T.H" else op, 3)
    check(2 * half.conj(), result, np.arange(1, 4))
    assert result.complete
