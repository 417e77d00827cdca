"""Solving (E + δ - M) F = R for a block of steps by its perturbation series, in single precision.

M is D + Δ, where Δ holds the couplings of a Hermitian CSR matrix outside its model block. The map
has taken the step F0 = R / (E - D). The offset δ = <R, F> is how far F moves the eigenvalue, as in
Brillouin and Wigner's theory. Steps are summed at unit length, so that nothing underflows.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import HostArray, RowArray
from .ipt_map import inverse_gaps

# Adding this rounds away what would become subnormal, where arithmetic is very slow.
_FLUSHED = 1e-12


class Partition(NamedTuple):
    """D, and the `unit` of Δ. On the sorted model `rows`, D has these `levels` and `states`."""

    diagonal: RowArray
    unit: float
    rows: HostArray
    levels: HostArray
    states: HostArray


class Terms(NamedTuple):
    """For each of `columns`: E, the least gap, the norm of F0, and the change at which to stop.

    F has no part on the `frozen` model states, a mask with one row or with one for each column.
    """

    columns: HostArray
    shifts: HostArray
    floors: HostArray
    sizes: HostArray
    accuracies: HostArray
    frozen: HostArray


@np.errstate(all="ignore")
def jacobi_series(
    couplings: Any, partition: Partition, terms: Terms, passes: int, steps: RowArray
) -> tuple[HostArray, int]:
    """Replace the F0 in `steps` by F, in the columns whose last change is smaller than F0.

    Returns the sizes of those changes, and the number of products.
    """
    diagonal, unit, rows, levels, states = partition
    shifts, floors, sizes = terms.shifts, terms.floors, terms.sizes
    inverses = np.array(unit * inverse_gaps(shifts, diagonal, floors).T, np.float32, order="C")
    first = np.array(steps[terms.columns].T / sizes, couplings.dtype, order="C")
    residuals = first * np.nan_to_num(((shifts - diagonal[:, None]) / unit).astype(np.float32))
    total, strip, offsets, products = first, couplings[rows], np.zeros(len(shifts), np.float32), 0
    for _ in range(passes):
        last, total = total, couplings @ total
        total *= inverses
        total += first
        total /= 1 + offsets * inverses
        parts = total.view(np.float32)
        parts += _FLUSHED
        parts -= _FLUSHED
        last = total - last
        last[rows] = total[rows] = 0  # the couplings within the model are in its states already
        changes, products = np.sqrt(_dots(last, last)), products + len(shifts)
        energies, squares = sizes**2 * _dots(residuals, total), sizes**2 * _dots(total, total)
        offsets += (energies - offsets) / (1 + squares)
        inside = np.where(terms.frozen, 0, inverse_gaps(shifts + unit * offsets, levels, floors))
        coupled = states.conj() @ (strip @ total - offsets * first[rows])
        total[rows] = first[rows] + states.T @ (unit * inside.T * coupled)
        if 2 * np.count_nonzero(changes > terms.accuracies) < len(shifts):
            break
    steps[terms.columns[changes < 1]] = (total * sizes).T[changes < 1]
    return changes, products


def _dots(left: RowArray, right: RowArray) -> HostArray:
    """The real parts of the scalar products of matching columns."""
    sums = np.einsum("ij,ij->j", left.view(np.float32), right.view(np.float32))
    return sums.reshape(left.shape[1], -1).sum(axis=1)
