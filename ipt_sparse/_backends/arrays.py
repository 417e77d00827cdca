"""The backend interface, in plain array code.

All work on length-n arrays, and every reduction over rows, goes through a backend. This one is
complete by itself, and is the readable twin of the compiled kernels in its subclasses.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Long, Small, double
from .memory import require_memory

# Columns of the table that `Backend.measure` returns.
RESIDUAL, NORM, RAYLEIGH, PULL, SHIFT, DOTS = range(6)


@dataclass
class StepRule:
    """What turns the columns `active` of Z, with W = MZ, into steps F(Z) - Z of the map.

    The residuals are R = W - `multipliers` @ Z. A step is -R / (`diagonal` - shift), with gaps
    kept at least `floors` wide, except on the sorted `model_rows`, where it is `model_steps`.
    """

    active: Small
    multipliers: Small
    shifts: Small
    floors: Small
    diagonal: Long
    model_rows: Small
    model_steps: Small


def selection(columns: Small) -> Any:
    """An index for ascending `columns`: a slice if possible, which spares a copy."""
    first, end = int(columns[0]), int(columns[-1]) + 1
    return slice(first, end) if end - first == len(columns) else columns


class Backend:
    """Holds rows `first` to `first + n_local` of vectors of length `n`, as `xp` arrays."""

    xp: Any = np

    def __init__(self, n: int) -> None:
        self.n = n
        self.n_local = n
        self.first = 0

    def to_device(self, array: Any, dtype: Any = None) -> Long:
        return self.xp.asarray(array, dtype=dtype)

    def to_host(self, *arrays: Any) -> list[Small]:
        """Small arrays as NumPy's. A device is waited for once, however many there are."""
        return list(arrays)

    def sparse_columns(self, vectors: Any) -> Any:
        """A block, or the rows of a SciPy CSR array, as the columns of a CSC array."""
        return sp.csr_array(vectors).T

    def total(self, array: Long) -> Small:
        """Bring a small array of partial sums to the host, added up over all holders of rows."""
        return np.asarray(array)

    def host_total(self, array: Small) -> Small:
        """As `total`, for partial sums that are on the host already."""
        return array

    def highest(self, heights: Small, rows: Small) -> Small:
        """Given each vector's peak among the local `rows`, its peak among all rows."""
        return rows

    def largest(self, vector: Long) -> float:
        """The largest entry of a vector that is nowhere negative."""
        return float(self.total(vector.max()))

    def require_memory(self, n_bytes: int, purpose: str, way_out: str) -> None:
        require_memory(n_bytes, purpose, way_out)

    def history_dtype(self, dtype: Any) -> np.dtype[Any]:
        """The type in which past steps are kept."""
        return np.dtype(dtype)

    def empty(self, *counts: int, dtype: Any) -> Long:
        return self.xp.empty((*counts, self.n_local), dtype=dtype)

    def row_numbers(self) -> Long:
        return self.xp.arange(self.first, self.first + self.n_local)

    def noise(self, seed: int) -> Long:
        """Seeded numbers in (-1, 1) that depend on the row's number alone (SplitMix64)."""
        word = np.uint64
        state = self.row_numbers().astype(word)
        state += word((seed << 40) + 1)
        state *= word(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> word(shift)
            state *= word(factor)
        return (state.view(np.int64) | 1) * 2.0**-63

    def held(self, rows: Small) -> tuple[Small, Small]:
        """The positions in `rows` of those that are held here, and their local numbers."""
        if self.n_local == self.n:
            return np.arange(len(rows)), rows
        positions = np.flatnonzero((rows >= self.first) & (rows < self.first + self.n_local))
        return positions, rows[positions] - self.first

    def gather(self, rows: Small, *arrays: Long) -> list[Small]:
        """The entries on `rows` of each of `arrays`, in double precision."""
        local = self.to_device(rows)
        return [array.take(local, -1).astype(double(array.dtype), copy=False) for array in arrays]

    def gather_on_device(self, rows: Small, *arrays: Long) -> list[Any]:
        """As `gather`, but as `xp` arrays, so that nothing has to be waited for."""
        return self.gather(rows, *arrays)

    def assign(self, array: Long, rows: Small, values: Any) -> None:
        """Set the entries on `rows` to a number, or to an array with a last axis over `rows`."""
        positions, local = self.held(rows)
        if np.ndim(values):
            values = self.to_device(values[..., positions], array.dtype)
        array[..., self.to_device(local)] = values

    def spread(self, values: Small, rows: Small, dtype: Any) -> Long:
        """A block that is `values` on `rows` and zero elsewhere."""
        block = self.xp.zeros((len(values), self.n_local), dtype=dtype)
        self.assign(block, rows, values)
        return block

    def count(self, mask: Long) -> int:
        return int(self.total(self.xp.count_nonzero(mask)))

    def smallest(self, score: Long, count: int, below: float = np.inf) -> Small:
        """Up to `count` rows whose score is under `below`: lowest first, ties by row number."""
        if count <= 0:
            return np.empty(0, dtype=np.int64)
        if below == np.inf and count < len(score):
            rows = self.xp.flatnonzero(score <= self._upper_bound(score, count))
            rows = rows[score[rows] < below]
        else:
            rows = self.xp.flatnonzero(score < below)
        if len(rows) > 4 * count:
            rows = rows[score[rows] <= self._upper_bound(score[rows], count)]
        return self._ranked(score, rows, count)

    def _upper_bound(self, score: Long, count: int) -> Any:
        """A score that at least `count` rows do not exceed, from a sample if there are many."""
        sample = score[:: max(1, min(16, len(score) // (64 * count)))]
        kth = int(count) - 1  # CuPy takes a NumPy integer for a sequence
        return self.xp.partition(sample, kth)[kth]

    def _ranked(self, score: Long, rows: Long, count: int) -> Small:
        return rows[np.argsort(score[rows], kind="stable")[:count]]

    def peaks(self, block: Long) -> Small:
        """For each vector, the first row on which it is largest."""
        return np.array([np.argmax(abs(vector)) for vector in block], dtype=np.int64)

    def envelope(self, block: Long, columns: Small) -> Long:
        """For each row, the largest magnitude that any of `columns` has there."""
        envelope = self.xp.zeros(self.n_local)
        for column in columns.tolist():
            self.xp.maximum(envelope, abs(block[column]), out=envelope)
        return envelope

    def inner(self, left: Long, right: Long) -> Small:
        """The matrix of scalar products of two blocks, conjugate in `left`."""
        products = self._local_inner(left, right)
        return self.total(products).astype(double(products.dtype))

    def _local_inner(self, left: Long, right: Long) -> Long:
        if left.dtype.kind != "c":
            return left @ right.T
        return left.conj() @ right.T if len(left) <= len(right) else (left @ right.conj().T).conj()

    def dots(self, left: Long, right: Long) -> Small:
        """The scalar products of matching vectors of two blocks."""
        products = self.xp.stack([self.xp.vdot(*pair) for pair in zip(left, right, strict=True)])
        return self.total(products).astype(double(products.dtype))

    def residual_norms(self, vectors: Long, images: Long, values: Small) -> Small:
        squares = []
        for vector, image, value in zip(vectors, images, values.tolist(), strict=True):
            residual = image - value * vector
            squares.append(self.xp.vdot(residual, residual).real)
        return np.sqrt(self.total(self.xp.stack(squares)).astype(np.float64))

    def mix(self, weights: Small, block: Long, out: Long = None) -> Long:
        """`weights @ block`. `out` may be a part of `block` itself."""
        product = self.to_device(weights, block.dtype) @ block
        if out is None:
            return product
        out[...] = product
        return out

    def multiply_dense(self, matrix: Long, block: Long) -> Long:
        """The images of a block under a dense matrix."""
        return block @ matrix.T

    def interleave(self, block: Long, active: Small) -> Long:
        """The columns `active`, as a new n x len(active) array for an operator to act on."""
        return self.xp.ascontiguousarray(block[self.to_device(active)].T)

    def deinterleave(self, product: Long, active: Small, block: Long) -> None:
        block[self.to_device(active)] = product.T

    def measure(
        self, vectors: Long, images: Long, rule: StepRule, history: Long, slots: Small
    ) -> Small:
        """Write the steps f to `history[slots[-1]]`, and return a row of sums for each column.

        The sums are <r, r>, <z, z> and <z, r>; then, outside the model rows, sum |r| |f| and
        <r, f>; then <g, f> for the step g in each of `slots`. They need `to_host`.
        """
        active = selection(rule.active)
        z = vectors[active]
        r = images[active] - np.diag(rule.multipliers).astype(z.dtype)[:, None] * z
        couplings = rule.multipliers - np.diag(np.diag(rule.multipliers))
        if couplings.any():
            r -= couplings.astype(z.dtype) @ z
        gaps = rule.shifts[:, None] - rule.diagonal
        narrow = np.nonzero(abs(gaps) < rule.floors[:, None])
        gaps[narrow] = np.where(gaps[narrow].real > 0, 1, -1) * rule.floors[narrow[0]]
        f = r / gaps
        positions, local = self.held(rule.model_rows)
        f[:, local] = 0
        sums = [_dot(r, r), _dot(z, z), _dot(z, r), _dot(abs(r), abs(f)), _dot(r, f)]
        f[:, local] = rule.model_steps[:, positions]
        history[slots[-1], active] = f
        sums += [_dot(history[slot, active], f) for slot in slots]
        return self.total(np.stack(sums, axis=1).astype(double(z.dtype)))

    def advance(
        self, vectors: Long, active: Small, weights: Small, history: Long, slots: Small, out: int
    ) -> None:
        """Add to each active vector its weighted `slots`, and keep that move in slot `out`."""
        active = selection(active)
        move = sum(weights[:, [i]] * history[slot, active] for i, slot in enumerate(slots))
        history[out, active] = move
        vectors[active] += history[out, active]


def _dot(left: Long, right: Long) -> Small:
    return (left.conj()[:, None, :] @ right[:, :, None])[:, 0, 0]
