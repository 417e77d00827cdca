"""Moving problems to whichever CuPy is in use, and results back."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import scipy.sparse as sp

from ipt_sparse._backends.gpu import on_gpu

ARRAY_FIELDS = ("eigenvalues", "eigenvectors", "residual_norms", "converged", "indices", "weights")


class Device:
    def __init__(self):
        self.cupy = import_module("cupy")
        self.sparse = import_module("cupyx.scipy.sparse")
        self.linalg = import_module("cupyx.scipy.sparse.linalg")

    def put(self, thing):
        """An array or sparse matrix as CuPy's. Anything else is left as it is."""
        if sp.issparse(thing):
            return self.sparse.csr_matrix(thing if thing.dtype.kind in "fc" else thing * 1.0)
        return self.cupy.asarray(thing) if isinstance(thing, np.ndarray) else thing

    def opaque(self, matrix):
        product = self.put(matrix).__matmul__
        return self.linalg.LinearOperator(matrix.shape, product, matmat=product, dtype=matrix.dtype)


def fetched(result):
    """A result on the host. All its arrays must have been on the device."""
    assert all(on_gpu(getattr(result, name)) for name in ARRAY_FIELDS)
    arrays = {name: getattr(result, name).get() for name in ARRAY_FIELDS}
    if sp.issparse(arrays["eigenvectors"]):
        assert arrays["eigenvectors"].format == "csc"
        arrays["eigenvectors"] = sp.csc_array(arrays["eigenvectors"])
    return replace(result, **arrays)
