"""Compiled passes of the FCI product. Importing this module imports Numba.

Each takes chunks `first` to `last`. No number is written by two chunks, and the order of every
sum is fixed, so the result depends neither on the number of threads nor on the width of a panel.
A matrix is `(values, frame)`, as in `matrices`.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from ..._services import kernel
from .frames import CACHE_LINE
from .simd import add_panel, add_sums, fill_panel, set_sums, widest_panel
from .tables import LANES, OUTPUTS

_ROOT_TWO = 2**0.5
_FLIPPED = 64  # rows that are transposed together


@register_jitable
def _even_width(count: int, widest: int) -> int:
    """The width of the fewest panels that hold `count` lanes. A narrow last one would be slow."""
    panels = max(1, -(-count // widest))
    return max(1, -(-count // (panels * LANES))) * LANES


@register_jitable
def _take_rows(starts: Any, signs: Any, frame: Any, irrep: int, row: int, most: int) -> int:
    """Fill the lanes with rows from `row` on, pad them with idle ones, and return the width."""
    count = min(most, frame.heights[irrep] - row)
    width = -(-count // LANES) * LANES
    for lane in range(width):
        starts[lane] = frame.offsets[irrep] + (row + min(lane, count - 1)) * frame.strides[irrep]
        signs[lane] = lane < count
    return width


@kernel
def spread(first: int, last: int, edges: Any, x: Any, rows: Any, matrix: Any) -> None:
    """Write the sector's vector `x` into its places in a matrix of zeros.

    With spin-flip symmetry, adding the transpose then gives √2 times the CI matrix.
    """
    values, frame = matrix
    for row in range(edges[first], edges[last]):
        own, line = x[rows.starts[row] : rows.starts[row + 1]], values[frame.at[rows.string[row]] :]
        for j in range(len(own)):
            line[j] = own[j]
        if rows.parity > 0 and not rows.symmetry:
            line[len(own) - 1] /= _ROOT_TWO


@kernel
def flip(first: int, last: int, step: int, matrix: Any, flipped: Any, symmetry: int) -> None:
    """Write the rows of `matrix` into the columns of `flipped`."""
    (source, frame), (out, new) = matrix, flipped
    starts, signs = np.empty(_FLIPPED, np.intp), np.empty(_FLIPPED, source.dtype)
    piece = 0
    for a in range(len(frame.heights)):
        b = a ^ symmetry
        for row in range(0, frame.heights[a], _FLIPPED):
            piece += 1
            if first <= piece % step < last:
                lanes = starts[: _take_rows(starts, signs, frame, a, row, _FLIPPED)]
                at = new.offsets[b] + row
                fill_panel(out, at, new.strides[b], source, lanes, signs, new.heights[b])


@kernel
def same_spin(
    first: int,
    last: int,
    out: Any,
    matrix: Any,
    symmetry: int,
    families: Any,
    table: Any,
    scratch: Any,
) -> None:
    """Add to `out` the part of H that moves only the electrons which index the columns."""
    source, frame = matrix
    step, piece = len(scratch) // 2, 0
    widest = min(widest_panel(source), -(-frame.heights.sum() // (step * LANES)) * LANES)
    starts, signs = np.empty(widest, np.intp), np.empty(widest, source.dtype)
    panel, result = scratch[2 * first], scratch[2 * first + 1]
    for a in range(len(frame.heights)):
        b, length = a ^ symmetry, frame.strides[a]
        work = (families.sums, families.starts[b], families.starts[b + 1], families.terms)
        most = _even_width(frame.heights[a], max(widest, LANES))
        for row in range(0, frame.heights[a], most):
            piece += 1
            if first <= piece % step < last:
                width = _take_rows(starts, signs, frame, a, row, most)
                fill_panel(panel, 0, width, source, starts[:width], signs, length)
                result[: length * width] = 0
                add_sums(result, 0, panel, width, table, work)
                add_panel(out, starts, 0, result, width, length)


@kernel
def list_panels(low: int, high: int, total: Any, matrix: Any, sector: Any, links: Any) -> Any:
    """The panels of the opposite-spin term, from the rows at hand to rows `low` to `high`.

    All α links of one pair of orbitals meet the same operator on the β strings. So the rows that
    they come from make panels, and no multiplication is spent on an integral that cannot act.
    """
    (_, new), (source, frame), (symmetry, lengths) = total, matrix, sector
    n_irreps, n_groups = len(frame.strides), len(links.starts) - 1
    room = 0
    for group in range(n_groups):
        room += len(_links_within(links, group, low, high)) + LANES
    targets, starts, reach = (
        np.empty(room, np.intp),
        np.empty(room, np.intp),
        np.empty(room, np.intp),
    )
    signs, panels = np.empty(room, source.dtype), np.empty((room // LANES, 6), np.intp)
    used = count = 0
    for group in range(n_groups):
        first, pair, a = used, group // n_irreps, group % n_irreps
        for link in _links_within(links, group, low, high):
            string, at = links.string[link], frame.at[links.result[link]]
            if lengths[string] and at >= 0:
                targets[used], starts[used] = new.at[string], at
                signs[used], reach[used] = links.sign[link], lengths[string]
                used += 1
        while used % LANES:
            targets[used], starts[used] = targets[used - 1], starts[used - 1]
            signs[used], reach[used] = 0, reach[used - 1]
            used += 1
        g, most = links.irreps[pair], _even_width(used - first, widest_panel(source))
        for lane in range(first, used, most):
            width, sums = min(most, used - lane), g * n_irreps + (a ^ symmetry)
            fields = lane, width, np.intp(frame.strides[a ^ g]), reach[lane + width - 1], pair, sums
            field: Any
            for place, field in enumerate(fields):
                panels[count, place] = field
            count += 1
    return panels[:count], (targets, starts, signs)


@kernel
def fill_panels(first: int, last: int, panels: Any, lanes: Any, source: Any, slots: Any) -> None:
    """Here a chunk is a panel, and goes into the slot of the same number."""
    _, starts, signs = lanes
    for number in range(first, last):
        lane, width, height = panels[number, 0], panels[number, 1], panels[number, 2]
        own = starts[lane : lane + width]
        fill_panel(slots[number], 0, width, source, own, signs[lane:], height)


@kernel
def apply_panels(
    first: int,
    last: int,
    step: int,
    panels: Any,
    lanes: Any,
    source: Any,
    slots: Any,
    filled: bool,
    out: Any,
    operator: Any,
) -> None:
    """Add the panels' terms to `out`, and arbitrary numbers beyond the sector's part of a row.

    A chunk has every `step`-th stretch of columns. Panels that are not `filled` take turns in one
    slot, which keeps it in cache.
    """
    (targets, starts, signs), (singles, occupied, beta_starts, integrals) = lanes, operator
    n_irreps, n_codes = len(beta_starts) - 1, integrals.shape[1]
    table = np.empty((1, n_codes + OUTPUTS), source.dtype)
    unmoved = table[0, n_codes:]
    result = _aligned(np.zeros((OUTPUTS + 1) * widest_panel(source), source.dtype))
    for number in range(len(panels)):
        lane, width, height = panels[number, 0], panels[number, 1], panels[number, 2]
        length, pair, group = panels[number, 3], panels[number, 4], panels[number, 5]
        panel, own = slots[number if filled else 0], targets[lane:]
        if not filled:
            fill_panel(panel, 0, width, source, starts[lane : lane + width], signs[lane:], height)
        for code in range(n_codes):
            table[0, code] = integrals[pair, code]
        for j in range(0, length, OUTPUTS):
            if not first <= j // OUTPUTS % step < last:
                continue
            start, outputs = singles.starts[group] + j, min(OUTPUTS, length - j)
            if group < n_irreps:
                _sum_occupied(unmoved[:outputs], table[0], occupied, beta_starts[group] + j)
            work = (singles.sums, start, start + outputs, singles.terms)
            set_sums(result, -j * width, panel, width, table, work)
            add_panel(out, own, j, result, width, outputs)


@register_jitable
def _aligned(array: Any) -> Any:
    return array[-np.intp(array.ctypes.data) % CACHE_LINE // array.itemsize :]


@register_jitable
def _links_within(links: Any, group: int, low: int, high: int) -> Any:
    """Those of the group whose string is from `low` to `high`."""
    start = links.starts[group]
    strings = links.string[start : links.starts[group + 1]]
    return range(start + np.searchsorted(strings, low), start + np.searchsorted(strings, high))


@register_jitable
def _sum_occupied(out: Any, integrals: Any, occupied: Any, first: int) -> None:
    """For the strings from `first` on, the sum of the integrals of their own orbitals."""
    out[:] = 0
    for orbital in range(len(occupied)):
        factor, line = integrals[orbital * (orbital + 3)], occupied[orbital, first:]
        for j in range(len(out)):
            out[j] += factor * line[j]


@kernel
def exchange_spins(
    first: int,
    last: int,
    edges: Any,
    total: Any,
    matrix: Any,
    sector: Any,
    tables: Any,
    factor: float,
) -> None:
    """Add `factor` times the terms of S² in which an α and a β electron change places."""
    (out, new), (source, frame) = total, matrix
    (symmetry, lengths), (alpha, beta, ranks) = sector, tables
    n_irreps = len(frame.strides)
    places, weights = np.empty((2, len(ranks)), np.uint32), np.empty(len(ranks), source.dtype)
    columns, sources = places[0], places[1]
    for group in range(len(alpha.irreps) * n_irreps):
        for upward in (False, True):
            count = 0
            for link in range(beta.starts[group ^ symmetry], beta.starts[(group ^ symmetry) + 1]):
                if beta.upward[link] != upward and beta.string[link] != beta.result[link]:
                    columns[count] = ranks[beta.string[link]]
                    sources[count] = ranks[beta.result[link]]
                    weights[count] = -factor * beta.sign[link]
                    count += 1
            needed = 0
            for link in _links_within(alpha, group, edges[first], edges[last]):
                string, at = alpha.string[link], frame.at[alpha.result[link]]
                if alpha.upward[link] == upward and lengths[string] and at >= 0:
                    while needed < count and columns[needed] < lengths[string]:
                        needed += 1
                    target, row = np.uintp(new.at[string]), np.uintp(at)
                    sign = source.dtype.type(alpha.sign[link])
                    for j in range(needed):
                        out[target + columns[j]] += sign * weights[j] * source[row + sources[j]]


@kernel
def keep_triangle(first: int, last: int, edges: Any, rows: Any, matrix: Any) -> None:
    """Make it so that adding the transpose changes nothing within the sector's triangle."""
    values, frame = matrix
    for row in range(edges[first], edges[last]):
        at, length = frame.at[rows.string[row]], rows.starts[row + 1] - rows.starts[row]
        values[at + length : at + frame.strides[rows.irrep[row]]] = 0
        if rows.parity > 0:
            values[at + length - 1] /= 2


@kernel
def collect(
    first: int, last: int, edges: Any, out: Any, rows: Any, matrix: Any, diagonal: Any, x: Any
) -> None:
    """Read the sector's vector off the matrix, and add the diagonal term in double precision."""
    values, frame = matrix
    for row in range(edges[first], edges[last]):
        start, end = rows.starts[row], rows.starts[row + 1]
        own, factors, inputs = out[start:end], diagonal[start:end], x[start:end]
        line = values[frame.at[rows.string[row]] :]
        if rows.parity > 0 and not rows.symmetry:
            line[len(own) - 1] /= _ROOT_TWO
        for j in range(len(own)):
            own[j] = line[j] + factors[j] * inputs[j]
