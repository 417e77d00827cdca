"""TDA, CISD and EOM-CCSD against stock PySCF, both with PySCF's default settings."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ipt_sparse.pyscf import with_ipt

from .._report import Row, matching, progress
from ..problems import WATER, excitations
from ..problems.excitations import MOLECULES, count_products, kinds, method, solve
from ..problems.molecules import System
from ..problems.products import FORMALDEHYDE, acene

_ROOTS = (1, 3, 8)
# Stock EOM-CCSD is off by up to 1e-5, and distinct roots are seldom as close as this.
_SAME_ROOT = 3e-5
_LARGER = (
    (System("naphthalene 6-31G", acene(2), basis="6-31g"), "TDA", 8),
    (System("water cc-pVTZ", WATER, basis="cc-pvtz"), "CISD", 1),
    (System("formaldehyde aug-cc-pVDZ", FORMALDEHYDE, basis="aug-cc-pvdz"), "EOM-IP", 5),
    (System("formaldehyde cc-pVDZ", FORMALDEHYDE, basis="cc-pvdz"), "EOM-EE", 5),
)


def _race(stock: Any, nroots: int) -> tuple[Row, list[np.ndarray]]:
    """The costs of both solvers, and their energies, which are NaN unless converged."""
    ours, seconds, energies = with_ipt(stock), [], []
    counter = count_products(stock)
    for solver in (stock, ours):
        start = time.perf_counter()
        try:
            values = solve(solver, nroots)
            energies.append(np.where(solver.converged, values, np.nan))
        except RuntimeError:  # stock TDA gives up if its guess holds only an instability
            if solver is ours:
                raise
            energies.append(np.full(nroots, np.nan))
        seconds.append(time.perf_counter() - start)
    report = ours.ipt_report
    return {
        "stock products": counter.count,
        "IPT products": report.matvecs - report.search_matvecs,
        "check products": report.search_matvecs,
        "stock_s": seconds[0],
        "ipt_s": seconds[1],
    }, energies


def trials(system: System) -> Iterator[Row]:
    """One row for each method and number of roots."""
    for kind in kinds(system):
        progress(f"excited: {system.name}, {kind}")
        expected = excitations.dense_roots(method(system, kind))
        for nroots in _ROOTS:
            costs, energies = _race(method(system, kind), nroots)
            stock, ours = (
                len(values) == nroots and bool(abs(values - expected[:nroots]).max() < _SAME_ROOT)
                for values in energies
            )
            labels = {"molecule": system.name, "method": kind, "roots": nroots}
            yield labels | {"stock right": stock, "IPT right": ours} | costs


def summaries(rows: list[Row]) -> Iterator[Row]:
    """Products are compared only where stock PySCF is right."""
    groups = {"all": rows}
    for trait in ("method", "roots"):
        for value in dict.fromkeys(row[trait] for row in rows):
            groups[f"{trait}: {value}"] = [row for row in rows if row[trait] == value]
    for name, group in groups.items():
        names = ("stock products", "IPT products", "check products")
        counts = np.array([[row[key] for key in names] for row in group if row["stock right"]])
        stock, ours, check = counts.reshape(-1, 3).T
        yield {
            "survey": name,
            "runs": len(group),
            **{key: sum(row[key] for row in group) for key in ("stock right", "IPT right")},
            "products / stock's": float(ours.sum() / max(stock.sum(), 1)),
            "check / stock's": float(check.sum() / max(stock.sum(), 1)),
            "runs over 1.3": int(np.count_nonzero(ours > 1.3 * stock)),
        }


def survey(quick: bool) -> Iterator[Row]:
    """Small molecules against dense diagonalisation, and each run in which IPT was not right."""
    rows = [row for system in (MOLECULES[10::10] if quick else MOLECULES) for row in trials(system)]
    yield from summaries(rows)
    yield from (row for row in rows if not row["IPT right"])


def larger(quick: bool) -> Iterator[Row]:
    """Problems in which the products take nearly all the time."""
    for system, kind, nroots in _LARGER[1:2] if quick else _LARGER:
        progress(f"excited: {system.name}, {kind}")
        costs, (stock, ours) = _race(method(system, kind, system.basis), nroots)
        labels = {"system": system.name, "method": kind, "roots": nroots}
        yield labels | costs | {"stock_minus_ipt": float(max(stock - ours, key=abs))}


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """The rows of `survey` and of `larger`, or of the one that `only` names."""
    parts = {"survey": survey, "larger": larger}
    with threadpool_limits(1, "blas"):
        return [row for name in matching(list(parts), only) for row in parts[name](quick)]
