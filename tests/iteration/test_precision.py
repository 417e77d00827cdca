"""Products in single precision leave true residuals."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import check, spectrum

from ipt_sparse import eigsh_near


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["stored", "matmat_single"])
def test_single_precision_products_do_not_blur_a_narrow_doublet(seed, method):
    """Moves along the doublet are far larger than the residual, and so is their rounding."""
    rng = np.random.default_rng(seed)
    half = np.diag(np.arange(200.0)) + 0.3 * (noise := rng.normal(size=(200, 200))) + 0.3 * noise.T
    matrix = sp.csr_array(np.kron(np.eye(2), half) + 3e-8 * np.kron(np.eye(2)[::-1], np.eye(200)))

    class InSingle:
        shape, dtype, diagonal, matmat = matrix.shape, matrix.dtype, matrix.diagonal, matrix.dot
        matmat_single = matrix.astype(np.float32).dot

    result = eigsh_near(matrix if method == "stored" else InSingle(), 1)
    assert result.tol < 1e-8
    check(matrix, result, spectrum(matrix)[:1])
