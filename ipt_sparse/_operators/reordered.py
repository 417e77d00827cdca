"""An opaque operator, with the rows that its products have reached held first."""

from copy import copy

import numpy as np

from .._backends.compiled import CompiledBackend
from .._backends.cpu import PlainBackend
from .._backends.reached import CompiledReachedBackend, ReachedBackend
from .._types import RowArray
from .opaque import Opaque

_BACKENDS: dict[type, type[ReachedBackend]] = {
    PlainBackend: ReachedBackend,
    CompiledBackend: CompiledReachedBackend,
}


class Reordered(Opaque):
    """It stands in for `whole` during one group, and passes on what it learns of the entries."""

    backend: ReachedBackend

    @staticmethod
    def suits(whole: Opaque) -> bool:
        """Whether its vectors lie in one process on the host, and meet only plain products."""
        products = whole._products
        special = products.single or products.submatrix or products.wants_columns
        return type(whole.backend) in _BACKENDS and not special

    def __init__(self, whole: Opaque) -> None:
        backend, products = _BACKENDS[type(whole.backend)](whole.diagonal), copy(whole._products)
        products.backend = backend
        super().__init__(backend, products, whole.hermitian, backend.diagonal, 0)
        self.diagonal = self.partition = backend.diagonal
        self._whole, self.tally, self.unit = whole, whole.tally, whole.unit
        self._batch, self._couplings, whole._witness = whole._batch, whole._couplings, None
        self._must_check_diagonal = whole._must_check_diagonal
        self._checks_left = whole._checks_left
        for known, images in whole._columns:
            self.backend.reach(known)
            own = self.backend.empty(len(known), dtype=self.dtype)
            self.backend.deinterleave(images.T, np.arange(len(known)), own)
            self._columns.append((known, own))

    def restore_order(self, block: RowArray) -> None:
        self.backend.restore_order(block)

    def _replace_diagonal(self) -> None:
        self._whole._replace_diagonal()
        self.backend.diagonal = self._whole.diagonal[self.backend.rows]
        self.diagonal = self.partition = self.backend.diagonal

    def effective(self, couplings: float) -> float:
        return self._whole.effective(couplings)

    def least_size(self, tolerance: float) -> float:
        return self._whole.least_size(tolerance)

    def release(self) -> None:
        super().release()
        whole = self._whole
        whole.release()
        whole._couplings = whole._couplings | self._couplings
        whole._must_check_diagonal = self._must_check_diagonal
        whole._checks_left = self._checks_left
