"""The cyclic diagonals of the factors, as tables that are read at a site's occupation."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._backends.memory import require_memory
from .._types import HostArray
from .terms import cyclic_steps, exact_scale

# Up to this many numbers in all, tables are written out whole, as that is the quickest to read.
_FEW_NUMBERS = 1 << 20
# A table with one entry in this many levels, or fewer, takes less room as separate entries.
_SPARSE = 64


class _Table(NamedTuple):
    size: int
    levels: HostArray
    values: HostArray


class Tables:
    """Numbers the distinct tables, which have their size and phase divided out.

    Only their nonzero entries are held: a sparse factor can have as many diagonals as levels.
    """

    def __init__(self) -> None:
        self._tables: list[_Table] = []
        self._numbers: dict[tuple[int, bytes, bytes], int] = {}
        self._diagonals: dict[int, list[tuple[int, complex, int | None]]] = {}

    def diagonals(self, factor: Any) -> list[tuple[int, complex, int | None]]:
        """The step, scale and table of each cyclic diagonal. The identity needs no table."""
        if id(factor) not in self._diagonals:
            size, (rows, steps), parts = factor.shape[0], cyclic_steps(factor), []
            order = np.argsort(steps, kind="stable")
            for own in np.split(order, np.unique(steps[order], return_index=True)[1])[1:]:
                values = factor.data[own]
                scale, number = self._add(size, rows[own], values)
                is_identity = len(own) == size and (values == scale).all()
                parts.append((int(steps[own[0]]), scale, None if is_identity else number))
            self._diagonals[id(factor)] = parts
        return self._diagonals[id(factor)]

    def sum(self, parts: list[tuple[complex, int]]) -> list[tuple[complex, int]]:
        """Multiples of tables as one such multiple, or as none if they cancel."""
        total = np.zeros(self._tables[parts[0][1]].size, complex)
        for scale, number in parts:
            total[self._tables[number].levels] += scale * self._tables[number].values
        levels = np.flatnonzero(total)
        return [self._add(len(total), levels, total[levels])] if len(levels) else []

    def split(self, numbers: Iterable[int]) -> dict[int, list[tuple[complex, int]]]:
        """Those that would waste much memory on zeros, as sums of tables with a single 1."""
        tables = {number: self._tables[number] for number in numbers}
        if sum(table.size for table in tables.values()) <= _FEW_NUMBERS:
            return {}
        return {
            number: [
                (value, self._add(size, levels[i : i + 1], np.ones(1))[1])
                for i, value in enumerate(values.tolist())
            ]
            for number, (size, levels, values) in tables.items()
            if _SPARSE * len(levels) <= size
        }

    def written_out(self, numbers: HostArray) -> tuple[HostArray, HostArray]:
        """Where each of these tables starts in one array, and that array.

        Tables of one size with the same single entry are windows on one run of zeros around it.
        """
        tables = [self._tables[number] for number in numbers.tolist()]
        starts, end, middles = [], 0, {}
        for size, levels, values in tables:
            if len(levels) > 1:
                starts.append(end)
                end += size
                continue
            if (size, values[0]) not in middles:
                middles[size, values[0]], end = end + size - 1, end + 2 * size - 1
            starts.append(middles[size, values[0]] - levels[0])
        is_real = not any(table.values.imag.any() for table in tables)
        dtype = np.dtype(float if is_real else complex)
        way_out = "use fewer levels, or sparser factors"
        require_memory(end * dtype.itemsize, "holding the diagonals of the factors", way_out)
        if end >= 2**32:
            raise ValueError(f"the diagonals of the factors hold over 2^32 numbers; {way_out}")
        array = np.zeros(end, dtype)
        for start, (_, levels, values) in zip(starts, tables, strict=True):
            array[start + levels] = values.real if is_real else values
        return np.array(starts, np.uint32), array

    def _add(self, size: int, levels: HostArray, values: HostArray) -> tuple[complex, int]:
        scale = exact_scale(values)
        values = values.astype(complex) / scale + 0.0  # without negative zeros
        key = size, levels.tobytes(), values.tobytes()
        number = self._numbers.setdefault(key, len(self._tables))
        if number == len(self._tables):
            self._tables.append(_Table(size, levels, values))
        return complex(scale), number
