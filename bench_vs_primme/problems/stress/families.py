"""The families of the stress run, with their shares and what is asked of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from . import general, lossy, pencils, physical, products, scales, synthetic, tracking
from .calls import Dressed, Problem
from .references import Reference, diagonalise, diagonalise_general, symmetrise


@dataclass(frozen=True)
class Family:
    """A kind of matrix, its share of a run, and the targets that its users would choose among.

    ``build`` returns a matrix for ``solve``, or a `Model`, which brings its reference. ``edge`` is
    the end of the spectrum that has a physical meaning, if only one has. ``disguises`` are those
    that leave the problem solvable.
    """

    build: Callable[[Generator], Any]
    share: int
    targets: tuple[str, ...] = ("SA", "SA", "SA", "SA", "sigma", "indices")
    edge: str | None = "SA"
    solve: Callable[[np.ndarray], Reference] = diagonalise
    disguises: tuple[str, ...] = ("sign", "shift", "basis", "single")
    accesses: tuple[str, ...] = ("stored", "opaque with diag", "stored", "opaque")
    call: type[Problem] = Problem


_ALL_TARGETS = ("SA", "LA", "sigma", "indices")
_SLOW_MODES = ("LA", "LA", "LA", "sigma")
_EVERY_HERMITIAN = ("SA", "SA", "LA", "LM", "SM", "BE", "sigma", "sigma")
_EVERY_GENERAL = ("SR", "LR", "LM", "SM", "SI", "LI", "sigma", "real sigma")
_LOW_LEVELS = ("SA", "SA", "SM", "sigma", "sigma")
# Where the entries span many decades, a shift or single precision would round the levels away.
_IN_DOUBLE = ("sign", "basis")

_general = partial(Family, targets=_EVERY_GENERAL, edge=None, solve=diagonalise_general)
_product = partial(Family, disguises=("sign", "shift"), accesses=("product",))
_dressed = partial(_product, targets=("SA", "SA", "indices"), disguises=("shift",), call=Dressed)

FAMILIES = {
    "synthetic": Family(synthetic.synthetic, 7, _ALL_TARGETS, None),
    "hidden-pairs": Family(synthetic.hidden_pairs, 1, ("SA", "LA"), None),
    "ring": Family(physical.ring, 2),
    "xxz": Family(physical.xxz, 2),
    "bosons": Family(physical.bosons, 2),
    "hubbard": Family(physical.hubbard, 1),
    "tavis-cummings": Family(physical.tavis_cummings, 2),
    "dicke": Family(physical.dicke, 2),
    "qubit-chain": Family(physical.qubit_chain, 2, ("SA", "SA", "sigma", "indices", "indices")),
    "vibrations": Family(physical.vibrations, 1),
    "nonsymmetric": _general(general.nonsymmetric, 2, targets=_ALL_TARGETS),
    "liouvillian": Family(general.liouvillian, 1, _SLOW_MODES, "LA", diagonalise_general),
    "birth-death": Family(general.birth_death, 1, _SLOW_MODES, "LA", symmetrise),
    "hopping": Family(general.hopping, 1, _SLOW_MODES, "LA", symmetrise),
    "two-sided": Family(synthetic.two_sided, 3, ("LM", "SM", "BE"), None),
    "graph": Family(synthetic.graph, 2, (*_LOW_LEVELS, "just below", "LA")),
    "lossy": _general(lossy.lattice, 3, targets=("SR", "LR", *_EVERY_GENERAL)),
    "gain-loss": _general(lossy.gain_and_loss, 1),
    "open-system": _general(lossy.open_system, 3, targets=("LR",) * 4 + _EVERY_GENERAL, edge="LR"),
    "conjugate-pairs": _general(general.conjugate_pairs, 2, targets=("LI", "LI", *_EVERY_GENERAL)),
    "large-blocks": _general(general.direct_sum, 1, accesses=("stored",)),
    "large-kronecker": _general(
        general.kronecker_sum, 1, targets=("SR", "LR", "LM", "sigma", "real sigma"), edge="SR"
    ),
    "penalty": Family(scales.penalty, 2, _LOW_LEVELS, disguises=_IN_DOUBLE),
    "walls": Family(scales.walls, 1, _LOW_LEVELS, disguises=_IN_DOUBLE),
    "scaled": _general(scales.scaled_unknowns, 2, disguises=_IN_DOUBLE),
    "stiff": _general(
        scales.stiff,
        1,
        targets=("LR", "SM", "sigma", "real sigma"),
        edge="LR",
        disguises=(*_IN_DOUBLE, "single"),
    ),
    "pencil": Family(pencils.overlapping, 2, _EVERY_HERMITIAN, disguises=(*_IN_DOUBLE, "single")),
    "ill-pencil": Family(pencils.ill_conditioned, 1, _EVERY_HERMITIAN, disguises=_IN_DOUBLE),
    "product": _product(products.circuit, 2, (*_EVERY_HERMITIAN, "indices", "indices")),
    "dressed": _dressed(products.circuit, 1),
    "register": _dressed(products.register, 1),
    "refine": Family(tracking.one_matrix, 2, call=tracking.Refinement),
    "follow": Family(tracking.sweep, 2, call=tracking.Continuation),
}
