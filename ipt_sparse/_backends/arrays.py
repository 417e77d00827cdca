"""The backend interface, in plain array code.

All work on length-n arrays, and every reduction over rows, goes through a backend. This one is
complete by itself, and is the readable twin of the compiled kernels in its subclasses.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import HostArray, RowArray, double
from .ipt_map import StepRule, block_map
from .memory import require_memory


def selection(columns: HostArray) -> Any:
    """An index for ascending `columns`: a slice if possible, which spares a copy."""
    first, end = int(columns[0]), int(columns[-1]) + 1
    return slice(first, end) if end - first == len(columns) else columns


class Backend:
    """Holds rows `first` to `first + n_local` of vectors of length `n`, as `xp` arrays.

    No vector has an entry past the first `extent` of them, so the work on a block may stop there.
    """

    xp: Any = np
    processes, compiled = 1, False

    def __init__(self, n: int) -> None:
        self.n = n
        self.n_local = self.extent = n
        self.first = 0

    def to_device(self, array: Any, dtype: Any = None) -> RowArray:
        return self.xp.asarray(array, dtype=dtype)

    def to_host(self, *arrays: Any) -> list[HostArray]:
        """Small arrays as NumPy's. A device is waited for once, however many there are."""
        return list(arrays)

    def sparse_columns(self, vectors: Any) -> Any:
        """A block, or the rows of a SciPy CSR array, as the columns of a CSC array."""
        return sp.csr_array(vectors).T

    def total(self, array: Any) -> HostArray:
        """Bring a small array of partial sums to the host, added up over all holders of rows."""
        return np.asarray(array)

    def host_total(self, array: HostArray) -> HostArray:
        """As `total`, for partial sums that are on the host already."""
        return array

    def highest(self, heights: HostArray, rows: HostArray) -> HostArray:
        """Given each vector's peak among the local `rows`, its peak among all rows."""
        return rows

    def largest(self, vector: RowArray) -> float:
        """The largest entry of a vector that is nowhere negative."""
        return float(self.total(vector.max()))

    def require_memory(self, n_bytes: int, purpose: str, way_out: str) -> None:
        require_memory(n_bytes, purpose, way_out)

    def history_dtype(self, dtype: Any) -> np.dtype[Any]:
        """The type in which past steps are kept."""
        return np.dtype(dtype)

    def empty(self, *counts: int, dtype: Any) -> RowArray:
        return self.xp.empty((*counts, self.n_local), dtype=dtype)

    def row_numbers(self) -> RowArray:
        return self.xp.arange(self.first, self.first + self.n_local)

    def noise(self, seed: int) -> RowArray:
        """Seeded numbers in (-1, 1) that depend on the row's number alone (SplitMix64)."""
        word = np.uint64
        state = self.row_numbers().astype(word)
        state += word((seed << 40) + 1)
        state *= word(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> word(shift)
            state *= word(factor)
        return (state.view(np.int64) | 1) * 2.0**-63

    def held(self, rows: HostArray) -> tuple[HostArray, HostArray]:
        """The positions in `rows` of those that are held here, and their local numbers.

        If `rows` are sorted, so are those numbers.
        """
        if self.n_local == self.n:
            return np.arange(len(rows)), rows
        positions = np.flatnonzero((rows >= self.first) & (rows < self.first + self.n_local))
        return positions, rows[positions] - self.first

    def gather(self, rows: HostArray, *arrays: RowArray) -> list[HostArray]:
        """The entries on `rows` of each of `arrays`, in double precision."""
        return [array.take(rows, -1).astype(double(array.dtype), copy=False) for array in arrays]

    def assign(self, array: RowArray, rows: HostArray, values: Any) -> None:
        """Set the entries on `rows` to a number, or to an array with a last axis over `rows`."""
        positions, local = self.held(rows)
        if getattr(values, "ndim", 0):
            values = self.to_device(values[..., positions], array.dtype)
        array[..., self.to_device(local)] = values

    def spread(self, values: HostArray, rows: HostArray, dtype: Any) -> RowArray:
        """A block that is `values` on `rows` and zero elsewhere."""
        block = self.xp.zeros((len(values), self.n_local), dtype=dtype)
        self.assign(block, rows, values)
        return block

    def count(self, mask: RowArray) -> int:
        return int(self.total(self.xp.count_nonzero(mask)))

    def smallest(self, score: RowArray, count: int, below: float = np.inf) -> HostArray:
        """Up to `count` rows whose score is under `below`: lowest first, ties by row number."""
        if count <= 0:
            return np.empty(0, dtype=np.int64)
        rows = self.xp.flatnonzero(score < below)
        if len(rows) > 4 * count:
            own, kth = score[rows], int(count) - 1  # CuPy takes a NumPy integer for a sequence
            rows = rows[own <= self.xp.partition(own, kth)[kth]]
        return self._ranked(score, rows, count)

    def _ranked(self, score: RowArray, rows: RowArray, count: int) -> HostArray:
        return rows[np.argsort(score[rows], kind="stable")[:count]]

    def peaks(self, block: RowArray) -> HostArray:
        """For each vector, the first row on which it is largest."""
        return np.array([np.argmax(abs(vector)) for vector in block], dtype=np.int64)

    def envelope(self, block: RowArray, columns: HostArray) -> RowArray:
        """For each row, the largest magnitude that any of `columns` has there."""
        envelope = self.xp.zeros(self.n_local)
        for column in columns.tolist():
            self.xp.maximum(envelope, abs(block[column]), out=envelope)
        return envelope

    def inner(self, left: RowArray, right: RowArray) -> HostArray:
        """The matrix of scalar products of two blocks, conjugate in `left`."""
        pieces = self._by_pieces(
            lambda rows: _inner(left[:, rows], right[:, rows]), len(left) + len(right)
        )
        return self.total(sum(pieces)).astype(double(pieces[0].dtype))

    def dots(self, left: Iterable[RowArray], right: Iterable[RowArray]) -> HostArray:
        """The scalar products of matching vectors of two blocks."""
        pairs, end = zip(left, right, strict=True), self.extent
        products = self._stacked([self._dot(x[:end], y[:end]) for x, y in pairs])
        return self.total(products).astype(double(products.dtype))

    def _dot(self, left: RowArray, right: RowArray) -> Any:
        return self.xp.vdot(left, right)

    def _stacked(self, numbers: list[Any]) -> Any:
        return np.array(numbers)

    def residual_norms(self, vectors: RowArray, images: RowArray, values: HostArray) -> HostArray:
        squares = []
        for vector, image, value in zip(vectors, images, values.tolist(), strict=True):
            residual = image[: self.extent] - value * vector[: self.extent]
            squares.append(self.xp.vdot(residual, residual).real)
        return np.sqrt(self.total(self._stacked(squares)).astype(np.float64))

    def add_multiple(self, block: RowArray, factor: float, other: RowArray) -> None:
        """`block += factor * other`, for two blocks of one shape and type."""
        block += factor * other

    def next_direction(
        self, direction: RowArray, factor: float, weights: RowArray, residual: RowArray
    ) -> None:
        """The first half of a step of conjugate gradients, for blocks of one vector."""
        direction *= factor
        direction += weights * residual

    def next_residual(
        self, residual: RowArray, factor: float, image: RowArray, weights: RowArray
    ) -> float:
        """The second half. Returns the square of the new residual, under the `weights`."""
        self.add_multiple(residual, -factor, image)
        return float(self.dots(residual, weights * residual)[0].real)

    def mix(self, weights: HostArray, block: RowArray, out: RowArray | None = None) -> RowArray:
        """`weights @ block`. `out` may be a part of `block` itself."""
        out = self.empty(len(weights), dtype=block.dtype) if out is None else out
        if len(weights):
            self.combine(weights, block, np.arange(len(weights)), out)
        return out

    def project(
        self,
        vectors: RowArray,
        duals: RowArray,
        images: RowArray,
        columns: HostArray,
        values: HostArray,
    ) -> tuple[HostArray, HostArray]:
        """The scalar products of all vectors with the `duals` and the residuals of `columns`.

        Residuals, unlike images, keep their accuracy however large the eigenvalues are.
        """
        index, factors = self.index(columns), self.to_device(values[:, None], vectors.dtype)

        def on(rows: slice) -> RowArray:
            z = vectors[:, rows]
            own = duals[:, rows][index]
            residuals = factors * own
            self.xp.subtract(images[:, rows][index], residuals, out=residuals)
            return self.xp.concatenate([_inner(z, own), _inner(z, residuals)], axis=1)

        products = sum(self._by_pieces(on, len(vectors) + len(columns)))
        products = self.total(products).astype(double(vectors.dtype))
        return products[:, : len(columns)], products[:, len(columns) :]

    def combine(
        self, weights: HostArray, source: RowArray, columns: HostArray, out: RowArray
    ) -> None:
        """`out[columns] = weights @ source`, where `out` may be `source` itself."""
        index, factors = self.index(columns), self.to_device(weights, source.dtype)

        def on(rows: slice) -> None:
            # NumPy has no fast matrix product for an inner dimension of one.
            piece = source[:, rows]
            out[:, rows][index] = factors * piece if len(source) == 1 else factors @ piece

        self._by_pieces(on, len(source))

    def index(self, columns: HostArray) -> Any:
        """What picks the ascending `columns` from a block: a slice if possible."""
        index = selection(columns)
        return index if isinstance(index, slice) else self.to_device(index)

    def _by_pieces(self, work: Callable[[slice], Any], width: int) -> list[Any]:
        """`work` on stretches of rows that cover them all, for blocks of `width` vectors."""
        return [work(slice(None))]

    def multiply_dense(self, matrix: RowArray, block: RowArray) -> RowArray:
        """The images of a block under a dense matrix."""
        return block @ matrix.T

    def interleave(self, block: RowArray, active: HostArray) -> RowArray:
        """The columns `active`, as a new n x len(active) array for an operator to act on."""
        return self.xp.ascontiguousarray(block[self.to_device(active)].T)

    def deinterleave(self, product: RowArray, active: HostArray, block: RowArray) -> None:
        block[self.to_device(active)] = product.T

    def measure(
        self,
        vectors: RowArray,
        images: RowArray,
        rule: StepRule,
        history: RowArray,
        slots: HostArray,
    ) -> HostArray:
        """Write the steps f to `history[slots[-1]]`, and return a row of sums for each column.

        The sums are those that `ipt_map` names. They need `to_host`.
        """
        active, end = selection(rule.active), self.extent
        z, image, history = vectors[active, :end], images[active, :end], history[..., :end]
        r, f = block_map(z, image, rule.values, rule.shifts, rule.diagonal[:end], rule.floors)
        positions, local = self.held(rule.model_rows)
        f[:, local] = 0
        sums = [
            row_dots(r, r),
            row_dots(z, z),
            row_dots(z, r),
            row_dots(abs(r), abs(f)),
            row_dots(r, f),
        ]
        f[:, local] = rule.model_steps[:, positions]
        history[slots[-1], active] = f
        sums += [row_dots(history[slot, active], f) for slot in slots]
        return self.total(np.array(sums, double(z.dtype)).T.copy())

    def step_dots(self, history: RowArray, columns: HostArray, slots: HostArray) -> HostArray:
        """As the last sums of `measure`: the scalar products of `slots` with the last of them."""
        steps = [history[slot, selection(columns)] for slot in slots]
        return np.stack([row_dots(earlier, steps[-1]) for earlier in steps], axis=1)

    def advance(
        self,
        vectors: RowArray,
        active: HostArray,
        weights: HostArray,
        history: RowArray,
        slots: HostArray,
        out: int,
    ) -> None:
        """Add to each active vector its weighted `slots`, and keep that move in slot `out`."""
        active, end = selection(active), self.extent
        vectors, history = vectors[:, :end], history[..., :end]
        move = sum(weights[:, [i]] * history[slot, active] for i, slot in enumerate(slots))
        history[out, active] = move
        vectors[active] += history[out, active]


def _inner(left: RowArray, right: RowArray) -> RowArray:
    if left.dtype.kind != "c":
        return left @ right.T
    return left.conj() @ right.T if len(left) <= len(right) else (left @ right.conj().T).conj()


def row_dots(left: RowArray, right: RowArray) -> HostArray:
    return (left.conj()[:, None, :] @ right[:, :, None])[:, 0, 0]
