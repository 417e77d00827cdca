"""Residual against products.

Each point is a whole solve at its own tolerance, counted and checked by the harness, so that no
solver's account of its own progress is needed.
"""

from __future__ import annotations

from importlib.util import find_spec

from .._contest import Task, residual_norms
from .._report import Row
from ..peers import ipt
from ..peers.primme import Setting
from ..problems import morgan, water_fci


def run(quick: bool) -> list[Row]:
    """The ground states of water and of Morgan's matrix, as operators with a known diagonal."""
    entrants = [
        ipt("IPT auto", hidden=True),
        ipt("IPT Picard, bare", hidden=True, method="picard", model_space=0),
        ipt("IPT ACX, bare", hidden=True, method="acx", model_space=0),
    ]
    if find_spec("primme"):
        entrants += [Setting(name).entrant() for name in ("GD_plusK", "JDQMR", "LOBPCG_OrthoBasis")]
    tolerances = [10.0**-digits for digits in range(3, 10, 3 if quick else 1)]
    rows = []
    for name, matrix in {"water-sto3g": water_fci(), "morgan-5000": morgan(5000)}.items():
        for entrant in entrants:
            answers = [entrant.prepare(Task(matrix, 1, tol=tol))() for tol in tolerances]
            residuals = [float(residual_norms(matrix, a.values, a.vectors)[0]) for a in answers]
            rows.append(
                {
                    "problem": name,
                    "solver": entrant.name,
                    "products": answers[-1].products,
                    "residual": residuals[-1],
                    "method": answers[-1].method,
                    "curve": [(a.products, r) for a, r in zip(answers, residuals, strict=True)],
                }
            )
    return rows
