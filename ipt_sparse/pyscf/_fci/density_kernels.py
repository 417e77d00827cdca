"""Compiled passes of the density matrices. Importing this module imports Numba.

Take two electrons out of bra and ket. The determinants that leave the same rest form a family, and
the density is the sum over families of the scalar products of their amplitudes. Chunk c adds its
share to `tables[c]`; if bra and ket are the `same`, only so much that the transpose completes it.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from ..._services import kernel
from .simd import add_overlaps
from .tables import LANES, TILE_ROWS

_ROOT_HALF = 0.5**0.5


@register_jitable
def _add_family(
    table: Any, bra: Any, ket: Any, rows: Any, start: int, end: int, same: bool
) -> None:
    for left in range(start, end, TILE_ROWS):
        for right in range(start, left + 1 if same else end, TILE_ROWS):
            weight = 0.5 if same and left == right else 1.0
            add_overlaps(table, (bra, left), (ket, right), rows, weight)


@kernel
def same_spin(
    first: int, last: int, tables: Any, states: Any, layout: Any, families: Any, same: bool
) -> None:
    """Both electrons are of the spin that indexes the rows."""
    terms, starts, sizes, of_block = families
    for chunk in range(first, last):
        for block in range(len(layout.strides)):
            stride = layout.strides[block]
            rows = (terms, layout.offsets[block], stride, stride)
            for family in range(of_block[block] + chunk, of_block[block + 1], len(tables)):
                start, end = starts[family], starts[family] + sizes[family]
                _add_family(tables[chunk], states[0], states[1], rows, start, end, same)


@kernel
def opposite_spin(
    first: int,
    last: int,
    tables: Any,
    states: Any,
    layout: Any,
    rests: Any,
    additions: Any,
    sector: Any,
    same: bool,
) -> None:
    """One electron of each spin, from orbitals q and s, which have the code 1 + q · norb + s.

    With spin-flip symmetry only half of the rests are taken, and their mirror images are left out.
    """
    alpha, beta = additions
    orbsym, symmetry, parity = sector
    norb, n_irreps = len(orbsym), len(beta.starts) - 1
    most, longest = TILE_ROWS, 0
    for q in range(norb):
        most += norb if alpha.signs[q, 0] else 0
    for irrep in range(n_irreps):
        longest = max(longest, beta.starts[irrep + 1] - beta.starts[irrep])
    terms = np.zeros((most, 2), np.int32)
    amplitudes = np.zeros((2, most * (longest + LANES)))
    for chunk in range(first, last):
        for rest in rests[chunk :: len(tables)]:
            own = alpha.irreps[rest]
            for irrep in range(own + 1 if parity else n_irreps):
                start, halved = beta.starts[irrep], parity != 0 and irrep == own
                end = rest + 1 if halved else beta.starts[irrep + 1]
                stride, count = -((start - end) // LANES) * LANES, 0
                for q in range(norb):
                    a, sign = own ^ orbsym[q], alpha.signs[q, rest]
                    at = layout.at[alpha.strings[q, rest]]
                    for s in range(norb if sign and layout.strides[a] and stride else 0):
                        if orbsym[s] ^ irrep != a ^ symmetry:
                            continue
                        ranks, signs = beta.ranks[s, start:end], beta.signs[s, start:end]
                        for side in range(1 if same else 2):
                            source, row = states[side][at:], amplitudes[side, count * stride :]
                            for j in range(len(ranks)):
                                row[j] = sign * signs[j] * source[ranks[j]]
                            row[len(ranks) : stride] = 0
                            row[len(ranks) - 1] *= _ROOT_HALF if halved else 1.0
                        terms[count, 0], terms[count, 1] = count, 1 + q * norb + s
                        count += 1
                terms[count : count + TILE_ROWS] = 0
                bra, ket = amplitudes[0], amplitudes[0 if same else 1]
                _add_family(tables[chunk], bra, ket, (terms, 0, stride, stride), 0, count, same)
