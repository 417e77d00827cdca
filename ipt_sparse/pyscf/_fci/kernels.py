"""Compiled passes of the FCI product. Importing this module imports Numba.

Each takes chunks `first` to `last` of `step`, and chunk c does pieces c, c + step, … of the
work, which evens out triangular blocks. No number is written by two chunks, and the order of
every sum is fixed, so the result does not depend on the number of threads.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from ..._services import kernel
from .simd import add_tile, multiply_tile, signed_gather, tile_width
from .tables import LANES, PANEL, TILE_ROWS

_ROOT_TWO = 2**0.5


@kernel
def spread(
    first: int, last: int, step: int, x: Any, rows: Any, by_alpha: Any, by_beta: Any
) -> None:
    """Write the sector's vector `x` out as a CI matrix and as its transpose.

    With spin-flip symmetry the two are one array, which holds √2 times the CI matrix.
    """
    matrix, layout = by_alpha
    transpose, layout_t = by_beta
    sign = rows.parity if rows.parity else 1
    for chunk in range(first, last):
        for piece in range(chunk * LANES, len(rows.irrep), step * LANES):
            for row in range(piece, min(piece + LANES, len(rows.irrep))):
                a, i = rows.irrep[row], rows.rank[row]
                b = a ^ rows.symmetry
                values = x[rows.starts[row] : rows.starts[row + 1]]
                along = matrix[layout.offsets[a] + i * layout.strides[a] :]
                down, stride = transpose[layout_t.offsets[b] + i :], layout_t.strides[b]
                for j in range(len(values)):
                    along[j] = values[j]
                for j in range(len(values)):
                    down[np.uintp(j * stride)] = sign * values[j]
                if rows.parity > 0 and a == b:
                    along[i] *= _ROOT_TWO


@kernel
def same_spin(
    first: int, last: int, step: int, source: Any, out: Any, layout: Any, families: Any, table: Any
) -> None:
    """Add to `out` the part of H that moves only the electrons which index the rows."""
    widest = tile_width(source)
    terms, starts, sizes, of_block = families
    piece = 0
    for block in range(len(layout.strides)):
        stride = layout.strides[block]
        for column in range(0, stride, widest):
            piece += 1
            if not first <= piece % step < last:
                continue
            at, width = layout.offsets[block] + column, min(widest, stride - column)
            for family in range(of_block[block], of_block[block + 1]):
                start = starts[family]
                end = start + sizes[family]
                for tile in range(start, end, TILE_ROWS):
                    inputs = (source, at, terms, start, end)
                    add_tile((out, at, terms, tile), inputs, stride, table, width)


@kernel
def opposite_spin(
    first: int,
    last: int,
    step: int,
    out: Any,
    rows: Any,
    by_alpha: Any,
    tables: Any,
    table: Any,
    exchange: float,
    scratch: Any,
) -> None:
    """Set `out` to the part of H that moves one electron of each spin.

    For one α string, the rows that it links to are contracted with their integrals, which gives
    an intermediate (β orbital pair, β string); each β string then sums its own links. An empty
    `table` stands for no integrals. `exchange` multiplies the off-diagonal part of S².
    """
    gathers = tables[2]
    places, signs, n_links = gathers.places, gathers.signs, gathers.places.shape[1]
    work, line = scratch[0][first], scratch[1][first]
    for chunk in range(first, last):
        for piece in range(chunk * LANES, len(rows.irrep), step * LANES):
            for row in range(piece, min(piece + LANES, len(rows.irrep))):
                values = out[rows.starts[row] : rows.starts[row + 1]]
                _contract_alpha(work, row, rows, by_alpha, tables, table)
                if exchange:
                    _exchange_spins(work, row, rows, by_alpha, tables, exchange)
                group = gathers.groups[rows.irrep[row] ^ rows.symmetry]
                for j in range(0, len(values), LANES):
                    start = (group + j // LANES) * n_links
                    signed_gather(line, j, work, places, signs, start, start + n_links)
                for j in range(len(values)):
                    values[j] = line[j]


@register_jitable
def _contract_alpha(work: Any, row: int, rows: Any, by_alpha: Any, tables: Any, table: Any) -> None:
    matrix, layout = by_alpha
    links, pairs, gathers = tables
    widest, n_irreps = tile_width(matrix), len(layout.strides)
    a, length = rows.irrep[row], rows.starts[row + 1] - rows.starts[row]
    b = a ^ rows.symmetry
    for g in range(n_irreps):
        start = links.starts[rows.string[row] * n_irreps + g]
        end = links.starts[rows.string[row] * n_irreps + g + 1] if len(table) else start
        stride = layout.strides[a ^ g]
        for column in range(0, stride, widest):
            at, width = gathers.offsets[b, g] + column, min(widest, stride - column)
            source_at = layout.offsets[a ^ g] + column
            for tile in range(pairs.starts[g], pairs.starts[g + 1], TILE_ROWS):
                if gathers.first_reader[b, column // PANEL, tile // TILE_ROWS] < length:
                    inputs = (matrix, source_at, links.terms, start, end)
                    multiply_tile((work, at, pairs.terms, tile), inputs, stride, table, width)


@register_jitable
def _exchange_spins(
    work: Any, row: int, rows: Any, by_alpha: Any, tables: Any, exchange: float
) -> None:
    """Add the terms of S² in which the β electron moves opposite to the α electron."""
    matrix, layout = by_alpha
    links, pairs, gathers = tables
    n_irreps = len(layout.strides)
    a = rows.irrep[row]
    b = a ^ rows.symmetry
    for g in range(n_irreps):
        stride, key = layout.strides[a ^ g], rows.string[row] * n_irreps + g
        for link in range(links.starts[key], links.starts[key + 1]):
            emptied, filled = divmod(np.intp(links.moves[link]), len(gathers.occupied))
            if emptied == filled:
                continue
            code = links.terms[link, 1]
            factor = work.dtype.type(exchange if code % 2 else -exchange)
            target = work[gathers.offsets[b, g] + pairs.terms[code // 2, 0] * stride :]
            source = matrix[layout.offsets[a ^ g] + links.terms[link, 0] * stride :]
            occupied = gathers.occupied[emptied]
            mask = occupied[rows.beta_starts[b ^ g] : rows.beta_starts[(b ^ g) + 1]]
            for j in range(len(mask)):
                target[j] += factor * mask[j] * source[j]


@kernel
def collect(
    first: int,
    last: int,
    step: int,
    out: Any,
    rows: Any,
    by_alpha: Any,
    by_beta: Any,
    diagonal: Any,
    x: Any,
) -> None:
    """Add the same-spin matrices and, in double precision, the diagonal term to `out`."""
    matrix, layout = by_alpha
    transpose, layout_t = by_beta
    sign = rows.parity if rows.parity else 1
    for chunk in range(first, last):
        for piece in range(chunk * LANES, len(rows.irrep), step * LANES):
            for row in range(piece, min(piece + LANES, len(rows.irrep))):
                a, i = rows.irrep[row], rows.rank[row]
                b = a ^ rows.symmetry
                start, end = rows.starts[row], rows.starts[row + 1]
                values, factors, inputs = out[start:end], diagonal[start:end], x[start:end]
                along = matrix[layout.offsets[a] + i * layout.strides[a] :]
                down, stride = transpose[layout_t.offsets[b] + i :], layout_t.strides[b]
                for j in range(len(values)):
                    values[j] += along[j] + sign * down[np.uintp(j * stride)]
                if rows.parity > 0 and a == b:
                    values[i] /= _ROOT_TWO
                for j in range(len(values)):
                    values[j] += factors[j] * inputs[j]
