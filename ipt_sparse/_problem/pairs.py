"""Eigenpairs on their way from the iteration to the user."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backends.arrays import Backend, selection
from .._backends.cpu import sparse_residuals
from .._operators.base import Operator
from .._result import Checked
from .._types import HostArray, RowArray, able_to_hold, double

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


@dataclass(eq=False, repr=False)
class Pairs:
    """Unit `vectors`, as a block or as the rows of a CSR array, with true `residuals`.

    Attributes
    ----------
    failure
        Why the work stopped short, if it did.
    exhaustive
        Whether LAPACK has had the whole matrix, and shown that these are the wanted.
    checked, obstacle
        What the check has found; and after a stall, why ARPACK was no help.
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
    checked: Checked = "unchecked"
    obstacle: str = ""

    @classmethod
    def none(cls, backend: Backend, dtype: Any, failure: Failure | None = None) -> "Pairs":
        return cls(np.empty(0), backend.empty(0, dtype=dtype), np.empty(0), failure)

    @classmethod
    def rough(cls, values: HostArray, vectors: Any) -> "Pairs":
        """Start vectors, whose residuals are not known."""
        return cls(values, vectors, np.full(len(values), np.inf))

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
        places = chosen.tolist()
        if places == list(range(len(self))):
            return self
        if len(places) > 0.8 * len(self) and places == list(range(places[0], places[-1] + 1)):
            vectors = self.vectors[selection(chosen)]  # a view, which keeps little else alive
        else:
            vectors = self.vectors[
                chosen if sp.issparse(self.vectors) else backend.to_device(chosen)
            ]
        values, residuals = self.values[chosen], self.residuals[chosen]
        return replace(self, values=values, vectors=vectors, residuals=residuals)

    def where(self, op: Operator, mask: HostArray) -> "Pairs":
        return self.taken(op.backend, mask.nonzero()[0])

    def with_values(self, op: Operator) -> "Pairs":
        """A user's start vectors come without eigenvalues. These are their Rayleigh quotients."""
        if not np.isnan(self.values).any():
            return self
        quotients = []
        for part in self.batches(op.backend):
            if op.graph is not None and sp.issparse(part.vectors):
                op.tally.matvecs += len(part)
                adjoint = op.graph.adjoint(np.unique(part.vectors.indices))
                images = sparse_residuals(adjoint, part.vectors, np.zeros(len(part)))
                quotients.append(part.vectors.conj().multiply(images).sum(axis=1))
            else:
                vectors = op.backend.to_device(part.dense())
                quotients.append(op.backend.dots(vectors, op.images_of(vectors)))
        values = np.hstack(quotients)
        return replace(self, values=values.real if op.hermitian else values)

    def dense(self) -> RowArray:
        if not sp.issparse(self.vectors):
            return self.vectors
        # SciPy's own would write every page, where NumPy's zeros cost nothing until they are used.
        entries, block = self.vectors, np.zeros(self.vectors.shape, self.vectors.dtype)
        block[np.repeat(np.arange(len(self)), np.diff(entries.indptr)), entries.indices] = (
            entries.data
        )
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

    def weights(self, op: Operator, rows: HostArray) -> HostArray:
        """The squared amplitudes on these basis states."""
        return abs((self.duals(op) if len(rows) else self).amplitudes(op.backend, rows)) ** 2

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
        for column, factor in enumerate(factors.tolist()):
            if factor != 1:
                self.vectors[column] *= factor
