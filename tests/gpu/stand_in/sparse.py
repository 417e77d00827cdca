"""The parts of `cupyx.scipy.sparse` that the solver and its benchmark use."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from .arrays import ndarray, on_device, traffic, upload


class spmatrix:
    __module__ = "cupyx.scipy.sparse"

    def __init__(self, matrix):
        self._matrix = matrix
        self.shape, self.dtype, self.format = matrix.shape, matrix.dtype, matrix.format
        if self.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    data = property(lambda self: ndarray(self._matrix.data))
    indices = property(lambda self: ndarray(self._matrix.indices))
    indptr = property(lambda self: ndarray(self._matrix.indptr))
    nnz = property(lambda self: self._matrix.nnz)
    has_canonical_format = property(lambda self: self._matrix.has_canonical_format)

    def get(self):
        traffic.waits += 1
        traffic.bytes_down += self._matrix.data.nbytes
        return self._matrix.copy()

    def copy(self):
        return spmatrix(self._matrix.copy())

    def astype(self, dtype):
        return spmatrix(self._matrix.copy().astype(dtype))

    def tocsr(self):
        return self if self.format == "csr" else spmatrix(self._matrix.tocsr())

    def toarray(self):
        return ndarray(self._matrix.toarray())

    def diagonal(self):
        return ndarray(self._matrix.diagonal())

    def sum_duplicates(self):
        self._matrix.sum_duplicates()

    def __getitem__(self, rows):
        traffic.waits += 1
        return spmatrix(self._matrix[on_device(rows)])

    def __add__(self, other):
        return spmatrix(self._matrix + other._matrix)

    def __mul__(self, number):
        self.sum_duplicates()
        return spmatrix(self._matrix * on_device(number))

    def __matmul__(self, operand):
        """Refuses what CuPy would silently convert at each product."""
        x = on_device(operand)
        if self.format != "csr" or x.dtype != self.dtype or not x.flags.f_contiguous:
            raise TypeError("cuSPARSE wants CSR, and a Fortran-ordered operand of the same type")
        self.sum_duplicates()
        return ndarray(np.asfortranarray(self._matrix @ x))


def constructor(name):
    def construct(matrix):
        if not sp.issparse(matrix):
            raise ValueError("Unsupported initializer format")
        converted = getattr(sp, name)(matrix, copy=True)
        traffic.bytes_up += converted.data.nbytes
        return spmatrix(converted)

    return construct


# CuPy's classes, private ones too, go by the same names as SciPy's but are unrelated to them.
class LinearOperator:
    __module__ = "cupyx.scipy.sparse.linalg"

    def __new__(cls, *args, **kwargs):
        return super().__new__(_CustomLinearOperator if cls is LinearOperator else cls)

    def __init__(self, dtype, shape):
        self.dtype, self.shape = None if dtype is None else np.dtype(dtype), shape

    def _matvec(self, x):
        return self._matmat(x.reshape((-1, 1)))

    def _matmat(self, X):
        return np.hstack([self.matvec(column.reshape((-1, 1))) for column in X.T])

    def matvec(self, x):
        return self._matvec(x).reshape(x.shape)

    def matmat(self, X):
        return self._matmat(X)


class _CustomLinearOperator(LinearOperator):
    __module__ = LinearOperator.__module__

    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None):
        super().__init__(dtype, shape)
        self._matvec, self.__matmat_impl = matvec, matmat
        if dtype is None:
            self.dtype = self.matvec(upload(np.zeros(shape[1]))).dtype

    def _matmat(self, X):
        return (self.__matmat_impl or super()._matmat)(X)


class MatrixLinearOperator(LinearOperator):
    __module__ = LinearOperator.__module__

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.args = A, (A,)

    def _matmat(self, X):
        return self.A @ X


def eigsh(a, k=6, *, which="LM", v0=None, ncv=None, maxiter=None, tol=0):
    found = spla.eigsh(
        a._matrix, k, which=which, v0=on_device(v0), ncv=ncv, maxiter=maxiter, tol=tol
    )
    return tuple(map(ndarray, found))


def lobpcg(A, X, B=None, M=None, Y=None, tol=None, maxiter=None, largest=True):
    def precondition(block):
        return M.matmat(ndarray(block)).memory

    start = on_device(X).copy()
    found = spla.lobpcg(A._matrix, start, B, precondition, Y, tol, maxiter, largest)
    return tuple(map(ndarray, found))
