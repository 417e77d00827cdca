"""Hamiltonians that people really solve, each with what they ask of it.

>>> task = WORKLOADS["dicke-0.6"].task(atoms=20, k=4)
>>> task.matrix.shape, task.k, task.tol, task.target
((2100, 2100), 4, 1e-08, {'which': 'SA'})
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._contest import Task
from . import products
from .circuits import circuit, fluxonium_pair, qubit_and_modes, zero_pi
from .many_body import bose_hubbard, dicke, holstein, xxz
from .synthetic import WATER, laplacian_2d
from .vibrations import acetonitrile

# Near-diagonal matrices; matrices that are not; and products for which there is no matrix.
SUITED, ILL_SUITED, PYSCF = "suited", "ill suited", "PySCF"


@dataclass(frozen=True)
class Workload:
    """A builder, and the k lowest eigenpairs (or those nearest ``sigma``) at residual ``tol``.

    ``small`` holds the changes to `task` that make a version of it which is solved in a moment.
    """

    name: str
    build: Callable[..., Any]
    k: int
    small: dict[str, Any] = field(default_factory=dict)
    group: str = SUITED
    sigma: float | None = None
    tol: float = 1e-8
    hermitian: bool = True

    def task(self, k: int | None = None, **parameters: Any) -> Task:
        """Build the problem. ``parameters`` go to the builder, in place of the usual ones."""
        matrix = self.build(**parameters)
        return Task(matrix, k or self.k, sigma=self.sigma, tol=self.tol, hermitian=self.hermitian)


_ill_suited = partial(Workload, group=ILL_SUITED)
# This is the residual that PySCF asks of TDA and FCI by default.
_symmetric_product = partial(Workload, group=PYSCF, tol=1e-5)
_general_product = partial(_symmetric_product, hermitian=False)
_SMALL_WATER = {"atoms": WATER, "basis": "6-31g"}
_SMALL_DICKE = {"atoms": 30, "photons": 40, "k": 8}

_ALL = (
    Workload("circuit-3", circuit, 30, {"levels": 4, "k": 10}),
    Workload(
        "circuit-5",
        partial(circuit, qubits=5, levels=4, resonators=3),
        45,
        {"levels": 3, "photons": 3, "k": 20},
    ),
    Workload("fluxonium-pair", fluxonium_pair, 40, {"levels": 8, "coupler_levels": 4, "k": 12}),
    Workload("qubit-7-modes", qubit_and_modes, 20, {"levels": 3, "k": 9}),
    Workload("dicke-0.6", dicke, 20, _SMALL_DICKE),
    Workload("bose-hubbard-11", partial(bose_hubbard, sites=11), 1, {"sites": 8}),
    Workload("bose-hubbard-10", bose_hubbard, 10, {"sites": 7}),
    Workload("holstein-10", holstein, 4, {"sites": 8, "phonons": 7}),
    # The levels are in 1/cm, so this is 1e-8 of a typical frequency, as for the others.
    Workload("acetonitrile", acetonitrile, 70, {"quanta": 4, "k": 15}, tol=1e-5),
    _ill_suited("dicke-1.3", partial(dicke, x=1.3), 20, _SMALL_DICKE),
    _ill_suited("zero-pi", zero_pi, 10, {"points": 60, "most_charge": 10, "k": 4}),
    _ill_suited("xxz-14", xxz, 20, {"sites": 12, "k": 6}, sigma=0.0),
    _ill_suited("laplacian", partial(laplacian_2d, side=100), 1, {"side": 40}),
    _symmetric_product(
        "tda-naphthalene", products.tda, 8, {"atoms": products.FORMALDEHYDE, "k": 4}
    ),
    _symmetric_product("selected-ci", products.selected_ci, 1, {"active": (8, 9)}),
    _general_product("cisd-dz", partial(products.cisd, basis="cc-pvdz"), 1, {"basis": "sto-3g"}),
    _general_product("cisd-tz", products.cisd, 1, _SMALL_WATER),
    _general_product("eom-ip", products.eom_ip, 5, _SMALL_WATER | {"k": 3}),
    _general_product("eom-ee", products.eom_ee, 5, _SMALL_WATER | {"k": 3}),
)
WORKLOADS = {workload.name: workload for workload in _ALL}
