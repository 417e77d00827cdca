"""What `dressed_states` returns, and putting it together from the solutions of the groups."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._operators.base import asymmetry_limit
from .._product.operator import ProductOperator
from .._product.space import States
from .._result import EigResult, Sweep
from .._types import HostArray, RowArray
from .growth import Solution


@dataclass(frozen=True, eq=False)
class BasisSweep(Sweep):
    """The state after one solve on a basis of `rows` product states, with true residuals."""

    rows: int


@dataclass(frozen=True, eq=False, repr=False)
class DressedResult(EigResult):
    """An `EigResult` whose eigenvectors, a CSC array, have a row for each state of `basis`.

    Attributes
    ----------
    basis : numpy.ndarray, shape (m, sites)
        The occupations of the product states that were used.
    labels : numpy.ndarray, shape (k, sites)
        The product state that names each pair. `indices` are their positions in `basis`.
    corrections : numpy.ndarray, shape (k,)
        The second-order estimate of what the rows that a vector leaves out add to its eigenvalue.
    dims : tuple of int
    """

    basis: Any
    labels: Any
    corrections: Any
    dims: tuple[int, ...]

    def expectation(self, op: ProductOperator) -> HostArray:
        """The expectation value of another operator on the same sites, in each state.

        It is real if `op` is Hermitian. Its error is of first order in the residual.
        """
        if not isinstance(op, ProductOperator):
            raise TypeError(
                f"op must be a ProductOperator, not a {type(op).__name__}; write it out as terms"
            )
        if op.dims != self.dims:
            raise ValueError(f"op has dims {op.dims}, but these states have dims {self.dims}")
        matrix, vectors = op._space.restricted_to(op._space.states(self.basis)), self.eigenvectors
        values = np.asarray(vectors.conj().multiply(matrix @ vectors).sum(axis=0))
        is_real = abs(values.imag).max() <= asymmetry_limit(float) * abs(matrix.data).max(initial=0)
        with suppress(ValueError):
            op._require_hermitian()
            return values.real if is_real else values
        return values

    def _names(self) -> tuple[str, Any]:
        names = [" ".join(f"{i}:{own[i]}" for i in np.flatnonzero(own)) for own in self.labels]
        return "site:level", np.array([name or "all 0" for name in names])

    def __repr__(self) -> str:
        rows, sites = self.basis.shape
        return f"{super().__repr__()}\non a basis of {rows:,} product states of {sites} sites"


def on_one_basis(solutions: list[Solution]) -> tuple[States, Any, RowArray]:
    """The states that any vector uses; the vectors as a CSC array; and the rows of their labels."""
    used = [np.count_nonzero(own.vectors, axis=1) > 0 for own in solutions]
    for own, mask in zip(solutions, used, strict=True):
        mask[own.labels] = True
    keys = [own.basis.keys[mask] for own, mask in zip(solutions, used, strict=True)]
    _, firsts, places = np.unique(np.hstack(keys), return_index=True, return_inverse=True)
    # The states stay in the order in which they were met, which begins with the first label.
    numbers, is_first = np.argsort(np.argsort(firsts)), np.zeros(len(places), bool)
    is_first[firsts] = True
    states, entries, labels, offset = [], [], [], 0
    for own, mask in zip(solutions, used, strict=True):
        kept = np.flatnonzero(mask)
        rows, share = np.zeros(len(mask), np.int64), slice(offset, offset + len(kept))
        rows[kept], offset = numbers[places[share]], share.stop
        states.append(own.basis[kept[is_first[share]]])
        entries += [(vector[vector != 0], rows[vector != 0]) for vector in own.vectors.T]
        labels.append(rows[own.labels])
    data, indices = map(np.concatenate, zip(*entries, strict=True))
    starts = np.cumsum([0, *(len(rows) for _, rows in entries)])
    vectors = sp.csc_array((data, indices, starts), (len(firsts), len(entries)))
    vectors.sort_indices()
    return States.joined(states), vectors, np.hstack(labels)
