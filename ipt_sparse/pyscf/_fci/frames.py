"""The work matrices: rows of a CI matrix of one symmetry, in a block for each irrep of the rows."""

from typing import Any, NamedTuple

import numpy as np

from ..._services import aligned_zeros
from .strings import Strings
from .tables import LANES, round_up


class Frame(NamedTuple):
    """Blocks are padded with zeros, in both directions."""

    offsets: np.ndarray  # of each block
    strides: np.ndarray
    heights: np.ndarray
    at: np.ndarray  # where the row of each string starts, or -1 if it is not here


class Matrix(NamedTuple):
    values: np.ndarray
    frame: Frame

    def block(self, irrep: int) -> np.ndarray:
        """The rows of this irrep, with their padding."""
        offsets, strides, heights, _ = self.frame
        shape = (heights[irrep], strides[irrep])
        return self.values[offsets[irrep] :][: shape[0] * shape[1]].reshape(shape)

    def without_zero_rows(self) -> "Matrix":
        at = self.frame.at.copy()
        used = [self.block(irrep).any(axis=1) for irrep in range(len(self.frame.heights))]
        at[np.flatnonzero(at >= 0)[~np.concatenate(used)]] = -1
        return Matrix(self.values, self.frame._replace(at=at))


def frame_for(strings: Strings, rows: np.ndarray, widths: np.ndarray, symmetry: int) -> Frame:
    """For the ascending strings `rows`, and `widths[g]` columns of each irrep g."""
    irreps = strings.irreps[rows]
    heights = np.bincount(irreps, minlength=len(widths))
    strides = round_up(widths[np.arange(len(widths)) ^ symmetry], LANES)
    offsets = np.concatenate([[0], np.cumsum(round_up(heights, LANES) * strides)])
    places = np.arange(len(rows)) - (np.cumsum(heights) - heights)[irreps]
    at = np.full(len(strings), -1)
    at[rows] = offsets[irreps] + places * strides[irreps]
    return Frame(offsets, strides, heights, at)


def zero_matrix(frame: Frame, dtype: Any) -> Matrix:
    return Matrix(aligned_zeros(frame.offsets[-1], dtype), frame)
