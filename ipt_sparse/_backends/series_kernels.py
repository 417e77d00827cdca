"""Compiled passes over the panels of `series.CompiledSeries`."""

import numpy as np

from .._types import HostArray, RowArray
from .jit import kernel
from .lanes import RELAXED_LANES, relax_row

PANEL_BYTES = 4 * RELAXED_LANES
_TILE = 128
# Smaller steps would be subnormal in single precision, where arithmetic is very slow.
_NEGLIGIBLE = 1e-30


@kernel
def load(
    first: int,
    last: int,
    steps: RowArray,
    columns: HostArray,
    scales: HostArray,
    panels: RowArray,
    copies: RowArray,
) -> None:
    _, height, width = panels.shape
    for panel in range(first, last):
        for top in range(0, height, _TILE):
            tile = panels[panel, top : top + _TILE]
            for lane in range(width):
                # Spare lanes repeat the first columns, as their shifts do.
                place = (panel * width + lane) % len(columns)
                source, scale = steps[columns[place], top : top + _TILE], scales[place]
                for i in range(len(tile)):
                    tile[i, lane] = source[i] * scale
            entries, copy = tile.reshape(-1), copies[panel, top : top + _TILE].reshape(-1)
            for i in range(len(entries)):
                copy[i] = entries[i]


@kernel
def store(
    first: int, last: int, steps: RowArray, columns: HostArray, scales: HostArray, panels: RowArray
) -> None:
    """Columns whose scale is zero are left as they are."""
    _, height, width = panels.shape
    for panel in range(first, last):
        for top in range(0, height, _TILE):
            tile = panels[panel, top : top + _TILE]
            for place in range(panel * width, min((panel + 1) * width, len(columns))):
                target, scale = steps[columns[place], top : top + _TILE], scales[place]
                for i in range(len(tile) if scale else 0):
                    value = tile[i, place - panel * width] * scale
                    target[i] = value if abs(value.real) + abs(value.imag) > _NEGLIGIBLE else 0


@kernel
def relax(
    first: int,
    last: int,
    matrix: tuple[RowArray, RowArray, RowArray],
    model_rows: HostArray,
    gaps: tuple[RowArray, HostArray, HostArray],
    firsts: RowArray,
    sums: RowArray,
    squares: HostArray,
) -> None:
    """One Gauss-Seidel pass outside the model rows; `squares` gets the size of its changes."""
    (starts, columns, data), (diagonal, shifts, floors) = matrix, gaps
    for panel in range(first, last):
        f0, f, shift, floor = firsts[panel], sums[panel], shifts[panel], floors[panel]
        total = np.full(RELAXED_LANES, _NEGLIGIBLE, np.float32)
        top = 0
        for place in range(len(model_rows) + 1):
            bottom = model_rows[place] if place < len(model_rows) else len(f)
            for row in range(top, bottom):
                lo, hi = np.int64(starts[row]), np.int64(starts[row + 1])
                level = np.float32(diagonal[row])
                relax_row(data, columns, lo, hi, f, row, f0, level, shift, floor, total)
            top = bottom + 1
        for lane in range(RELAXED_LANES):
            squares[panel, lane] = total[lane]
