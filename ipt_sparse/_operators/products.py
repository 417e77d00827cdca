"""Calling a user's operator safely, whatever methods it has."""

from typing import Any

import numpy as np

from .._backends.arrays import Backend
from .._backends.gpu import on_gpu
from .._types import HostArray, RowArray, double, working_dtype
from .base import not_finite
from .scipy_wrappers import inner_diagonal, takes_blocks
from .validity import require_valid


class Products:
    """The operator gets copies, and its results are copied: it may reuse or return either."""

    def __init__(self, op: Any, backend: Backend) -> None:
        self.op = op
        self.backend = backend
        self.submatrix = getattr(op, "submatrix", None)
        self.single = getattr(op, "matmat_single", None)
        self._by_blocks = takes_blocks(op)
        self.wants_columns = getattr(op, "order", None) == "F"
        self.spent = 0
        self.dtype = self._find_dtype()

    def _find_dtype(self) -> np.dtype[Any]:
        declared = getattr(self.op, "dtype", None)
        if declared is not None and np.dtype(declared).kind not in "biu":
            return working_dtype(declared)
        # SciPy guesses a missing dtype from integer input, so an integer one proves nothing.
        self.spent = 1
        vector = self.backend.noise(0)
        product = (
            self._call(self.op.matmat, vector[:, None]) if self._by_blocks else self._one(vector)
        )
        return working_dtype(product.dtype)

    def _call(self, method: Any, operand: RowArray) -> RowArray:
        product = method(operand)
        require_valid(product, "the operator's product")
        product = self.backend.to_device(product)
        if product.shape != operand.shape:
            one_vector = operand.size == len(operand) == product.size
            if not one_vector:
                raise ValueError(
                    f"the operator returned shape {product.shape} for input of shape "
                    f"{operand.shape}; its product must have the shape of its input"
                )
        return product.reshape(operand.shape)

    def _one(self, vector: RowArray) -> RowArray:
        return self._call(getattr(self.op, "matvec", None) or self.op.__matmul__, vector)

    def _checked(self, product: RowArray) -> RowArray:
        if product.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"the operator has dtype {self.dtype} but returned complex numbers; "
                "give it a complex dtype"
            )
        return product.astype(self.dtype, copy=False)

    def multiply(self, block: RowArray, active: HostArray, images: RowArray) -> None:
        backend = self.backend
        for columns in [active] if self._by_blocks else active[:, None]:
            if self.wants_columns:
                operand = block[backend.to_device(columns)].T
            else:
                operand = backend.interleave(block, columns)
            if self._by_blocks:
                product = self._call(self.op.matmat, operand)
            else:
                product = self._one(operand[:, 0])[:, None]
            backend.deinterleave(self._checked(product), columns, images)

    def multiply_single(self, block: RowArray) -> RowArray:
        return self._call(self.single, block.T).T

    def diagonal(self) -> RowArray | None:
        values = inner_diagonal(self.op)
        if values is None:
            return None
        require_valid(values, "the operator's diagonal()")
        values = self.backend.to_device(values).reshape(-1)
        if len(values) != self.backend.n_local:
            raise ValueError(
                f"the operator's diagonal() has {len(values)} entries for "
                f"{self.backend.n_local} rows; correct it, or pass diag="
            )
        return values

    def exact_block(self, rows: HostArray) -> HostArray:
        block = self.op.submatrix(rows.copy())
        require_valid(block, "the operator's submatrix()")
        block = block.get() if on_gpu(block) else np.array(block)
        if block.shape != (len(rows), len(rows)):
            raise ValueError(
                f"the operator's submatrix() returned shape {block.shape} for {len(rows)} rows; "
                "it must return the dense square block on these rows and columns"
            )
        if not np.isfinite(block).all():
            raise not_finite("the operator's submatrix()")
        return block.astype(double(block.dtype), copy=False)
