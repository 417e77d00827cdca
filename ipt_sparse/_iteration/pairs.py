"""Eigenpairs on their way from the iteration to the user."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Backend, selection
from .._operators.base import Operator
from .._types import HostArray, RowArray, able_to_hold, double
from .targets import Target

_BATCH = 32


class Failure(Enum):
    MAXITER = auto()
    STALLED = auto()
    ROUNDING = auto()
    ASYMMETRY = auto()
    DEFECTIVE = auto()
    MISSED = auto()
    NOT_LOCAL = auto()
    INTERRUPTED = auto()
    # Another solver has converged, but its rounding leaves the residuals too large.
    INEXACT = auto()
    # These are told by a warning: the pairs have converged, and may well be right.
    UNCHECKED = auto()
    NON_NORMAL = auto()
    UNRESOLVED = auto()


@dataclass
class Pairs:
    """Unit `vectors`, as a block or as the rows of a CSR array, with true `residuals`.

    Attributes
    ----------
    failure
        Why the work stopped short, if it did.
    exhaustive
        Whether the whole matrix was diagonalised.
    gap
        How far one has to go from these eigenvalues to take in one more, as far as is known.
    error, condition
        For a general operator: the largest estimated error, and condition number, of an eigenvalue.
    """

    values: HostArray
    vectors: Any
    residuals: HostArray
    failure: Failure | None = None
    exhaustive: bool = False
    error: float = 0.0
    condition: float = 1.0
    gap: float = 0.0

    @classmethod
    def none(cls, backend: Backend, dtype: Any, failure: Failure | None = None) -> "Pairs":
        return cls(np.empty(0), backend.empty(0, dtype=dtype), np.empty(0), failure)

    @classmethod
    def joined(cls, backend: Backend, parts: Sequence["Pairs"]) -> "Pairs":
        blocks = [part.vectors for part in parts]
        if len(blocks) == 1:
            vectors = blocks[0]
        elif all(sp.issparse(block) or not len(block) for block in blocks):
            rows = [b if sp.issparse(b) else sp.csr_array(b.shape, dtype=b.dtype) for b in blocks]
            vectors = sp.vstack(rows, format="csr")
        else:
            vectors = backend.xp.concatenate([backend.to_device(part.dense()) for part in parts])
        return cls(
            np.hstack([part.values for part in parts]),
            vectors,
            np.hstack([part.residuals for part in parts]),
            next((part.failure for part in parts if part.failure), None),
            error=max(part.error for part in parts),
        )

    def __len__(self) -> int:
        return len(self.values)

    def taken(self, backend: Backend, chosen: HostArray) -> "Pairs":
        if np.array_equal(chosen, np.arange(len(self))):
            return self
        if len(chosen) > 0.8 * len(self) and (np.diff(chosen) == 1).all():
            vectors = self.vectors[selection(chosen)]  # a view, which keeps little else alive
        else:
            vectors = self.vectors[
                chosen if sp.issparse(self.vectors) else backend.to_device(chosen)
            ]
        values, residuals = self.values[chosen], self.residuals[chosen]
        return replace(self, values=values, vectors=vectors, residuals=residuals)

    def dense(self) -> RowArray:
        if not sp.issparse(self.vectors):
            return self.vectors
        entries = self.vectors.tocoo()
        block = np.zeros(entries.shape, entries.dtype)
        block[entries.row, entries.col] = entries.data
        return block

    def duals(self, op: Operator) -> "Pairs":
        """With B times the vectors, which is what labels and other vectors are compared with."""
        if op.is_standard:
            return self
        if not sp.issparse(self.vectors):
            return replace(self, vectors=op.duals(self.vectors))
        duals = [sp.csr_array(op.duals(part.dense())) for part in self.batches(op.backend)]
        return replace(self, vectors=sp.vstack(duals, "csr") if duals else self.vectors)

    def batches(self, backend: Backend) -> Iterator["Pairs"]:
        """A few at a time, so that sparse ones need not all be dense at once."""
        for first in range(0, len(self), _BATCH):
            yield self.taken(backend, np.arange(first, min(first + _BATCH, len(self))))

    def wanted(self, op: Operator, target: Target) -> HostArray:
        """The positions of the wanted pairs; -1 for a label that has none."""
        labelled = self.duals(op) if len(target.rows) else self
        return target.pick(self.values, abs(labelled.amplitudes(op.backend, target.rows)) ** 2)

    def amplitudes(self, backend: Backend, rows: HostArray) -> HostArray:
        if not len(rows) or not len(self):
            return np.zeros((len(self), len(rows)))
        if sp.issparse(self.vectors):
            positions, local = backend.held(rows)
            amplitudes = np.zeros((len(self), len(rows)), double(self.vectors.dtype))
            amplitudes[:, positions] = self.vectors[:, local].toarray()
            return backend.host_total(amplitudes)
        return backend.gather(rows, self.vectors)[0]

    def peaks(self, backend: Backend) -> HostArray:
        if not sp.issparse(self.vectors):
            return backend.peaks(self.vectors)
        starts, rows, sizes = self.vectors.indptr, self.vectors.indices, abs(self.vectors.data)
        filled = np.flatnonzero(np.diff(starts))
        places = [starts[j] + sizes[starts[j] : starts[j + 1]].argmax() for j in filled]
        heights, peaks = np.zeros(len(self)), np.zeros(len(self), np.int64)
        heights[filled], peaks[filled] = sizes[places], rows[places]
        return backend.highest(heights, peaks)

    def gram(self, backend: Backend, chosen: HostArray) -> HostArray:
        vectors = self.taken(backend, chosen).vectors
        if sp.issparse(vectors):
            products = (vectors.conj() @ vectors.T).toarray()
            return backend.host_total(products.astype(double(vectors.dtype)))
        return backend.inner(vectors, vectors)

    def overlaps(self, backend: Backend, block: RowArray) -> HostArray:
        """The scalar products of our vectors with a block of one vector."""
        if not sp.issparse(self.vectors):
            return backend.inner(self.vectors, block)[:, 0]
        (vector,) = backend.to_host(block[0])
        return backend.host_total((self.vectors @ vector.conj()).conj())

    def combined(self, backend: Backend, weights: HostArray) -> RowArray:
        """The sum of our vectors with these weights, as a block of one vector."""
        if not sp.issparse(self.vectors):
            return backend.mix(weights[None], self.vectors)
        return backend.to_device(self.vectors.T @ weights, self.vectors.dtype)[None]

    def scale(self, factors: HostArray) -> None:
        """Multiply each vector by its factor, in place."""
        self.vectors = self.vectors.astype(able_to_hold(self.vectors.dtype, factors), copy=False)
        if sp.issparse(self.vectors):
            self.vectors.data *= np.repeat(factors, np.diff(self.vectors.indptr))
            return
        for column in np.flatnonzero(factors != 1).tolist():
            self.vectors[column] *= factors[column].item()
