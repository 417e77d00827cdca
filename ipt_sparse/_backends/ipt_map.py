"""The IPT map, written as the formula. The compiled kernels are its twins."""

from dataclasses import dataclass

import numpy as np

from .._types import HostArray, RowArray


def block_map(
    Z: RowArray, MZ: RowArray, Λ: HostArray, E: HostArray, D: RowArray, floors: HostArray
) -> tuple[RowArray, RowArray]:
    """The residuals R = MZ - ZΛ, and the steps F(Z) - Z = -G ∘ R with G_ij = 1 / (D_i - E_j).

    With E_j = D_j, Λ_j = (MZ)_jj and no step on row j of column j, F is the paper's map. Here Z is
    stored transposed, and no gap may be narrower than its column's floor.
    """
    R = MZ - Λ.astype(Z.dtype)[:, None] * Z
    return R, R * inverse_gaps(E, D, floors)


def inverse_gaps(E: HostArray, D: RowArray, floors: HostArray) -> RowArray:
    """1 / (E_j - D_i), with each gap widened to its column's floor."""
    gaps, floors = D - E[:, None], floors[:, None]
    sizes = abs(gaps)
    if gaps.dtype.kind == "c":
        return -1 / np.where(sizes < floors, np.copysign(floors, gaps.real), gaps)
    np.copysign(np.maximum(sizes, floors, out=sizes), gaps, out=gaps)
    return np.divide(-1, gaps, out=gaps)


@dataclass(eq=False, repr=False)
class StepRule:
    """The arguments of `block_map` for the columns `active`: Λ is `values`, and E is `shifts`.

    On the sorted `model_rows` the steps are `model_steps` instead.
    """

    active: HostArray
    values: HostArray
    shifts: HostArray
    floors: HostArray
    diagonal: RowArray
    model_rows: HostArray
    model_steps: HostArray


# The sums that `Backend.measure` returns for a vector z with residual r and step f, by position:
# <r, r>, <z, z> and <z, r>; then, outside the model rows, sum |r| |f| and <r, f>; then, from DOTS
# on, <g, f> for each step g that is kept, oldest first.
RESIDUAL, NORM, RAYLEIGH, GROSS_CORRECTION, CORRECTION, DOTS = range(6)
