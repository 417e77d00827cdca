"""FCI against stock PySCF and PRIMME: ``python -m bench_vs_primme.fci [--quick] [--only NAME]``.

Every solver stops at the same residual, which is recomputed with PySCF's product. NumPy's and
SciPy's BLAS are held to one thread for all, as their idle workers would slow PySCF's OpenMP.
"""

from __future__ import annotations

import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from timeit import timeit
from typing import Any
from unittest import mock

import numpy as np
from pyscf import fci, lib, mcscf
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_info, threadpool_limits

from ipt_sparse import eigsh_near
from ipt_sparse.pyscf import fci_hamiltonian, with_ipt
from ipt_sparse.pyscf._fci.hamiltonian import Hamiltonian, unpack_if_supported

from .._contest import Task
from .._measure import _memory
from .._report import Row, progress
from ..peers.primme import Setting
from ..problems import WATER
from ..problems import molecules as problems
from ..problems.fci_stress import lattice
from ..problems.molecules import Integrals, System, chain, diatomic, integrals
from .fci_ranks import cluster, multiply_adds, ranks

RESIDUAL = 1e-6
SOLVERS = ("direct_spin1", "direct_spin0", "direct_spin1_symm")
_PRIMME_METHODS = ("GD_plusK", "GD_Olsen_plusK", "JD_Olsen_plusK", "JDQMR_ETol", "DYNAMIC")
_REPEAT_FOR_SECONDS = 3.0
# Davidson's memory only grows with its cycles, so a run cut short flatters it.
_MEMORY_CYCLES = 9
_ENOUGH_CYCLES = 3000
_GEMM_SIZE, _GEMM_TURNS = 1000, 20


def _nitrogen(electrons: int, orbitals: int) -> System:
    system = diatomic("N", "N", 1.098, active=(electrons, orbitals), basis="cc-pvdz")
    return replace(system, name=f"N2 cc-pVDZ ({electrons}e,{orbitals}o)")


def _systems(quick: bool) -> tuple[System, System, System]:
    if quick:
        water = System("water 6-31G (8e,10o)", WATER, active=(8, 10), basis="6-31g")
        return water, chain(10, 1.0), _nitrogen(10, 9)
    return System("water 6-31G", WATER, basis="6-31g"), chain(12, 1.0), _nitrogen(10, 12)


def _timed(solve: Callable[[], Any]) -> tuple[float, Any]:
    """The median time, of as many runs as fit in a few seconds, and the result."""
    times: list[float] = []
    with threadpool_limits(1, "blas"):
        while sum(times) < _REPEAT_FOR_SECONDS and len(times) < 9:
            start = time.perf_counter()
            result = solve()
            times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def _solver(space: Integrals, kind: str, ipt: bool, **settings: Any) -> Any:
    solver = getattr(fci, kind).FCI(space.mol)
    # With this conv_tol the residual decides, not Davidson's extra test on the energy.
    solver.set(orbsym=space.orbsym, conv_tol=1e-8, conv_tol_residual=RESIDUAL, **settings)
    return with_ipt(solver) if ipt else solver


def _true_residual(space: Integrals, energies: Any, vectors: Any) -> float:
    h2e = fci.direct_spin1.absorb_h1e(*space[:4], 0.5)
    pairs = zip(np.atleast_1d(energies), np.reshape(vectors, (np.size(energies), -1)), strict=True)
    product = partial(fci.direct_spin1.contract_2e, h2e, norb=space.norb, nelec=space.nelec)
    return max(float(np.linalg.norm(product(c) - e * c)) for e, c in pairs)


@cache
def _kernel(system: System, kind: str, nroots: int, ipt: bool) -> tuple[float, np.ndarray, float]:
    """Seconds, energies and true residual."""
    progress(f"fci: {system.name}, {kind}, {nroots} roots, {'IPT' if ipt else 'stock'}")
    space = integrals(system)
    solver = _solver(space, kind, ipt, nroots=nroots)
    seconds, (energies, vectors) = _timed(lambda: solver.kernel(*space[:4]))
    return seconds, np.atleast_1d(energies) + space.ecore, _true_residual(space, energies, vectors)


def _comparison(system: System, kind: str, nroots: int, stock: Any, label: str) -> Row:
    seconds, energies, residual = _kernel(system, kind, nroots, True)
    return {
        "against": label,
        "system": system.name,
        "solver": kind,
        "roots": nroots,
        "stock_s": stock[0],
        "ipt_s": seconds,
        "speedup": stock[0] / seconds,
        "stock_residual": stock[2],
        "ipt_residual": residual,
        "stock_minus_ipt": float(max(stock[1] - energies, key=abs)),
        "energies": energies.tolist(),
    }


def _pyscf_blas() -> str:
    return str(
        next(
            (
                i.get("architecture")
                for i in threadpool_info()
                if "pyscf" in i["filepath"] and i["user_api"] == "blas"
            ),
            "system",
        )
    )


def _against_stock(cases: list[tuple[System, str, int]]) -> Iterator[Row]:
    for case in cases:
        yield _comparison(*case, _kernel(*case, False), f"PySCF on {_pyscf_blas()}")


def kernel(quick: bool) -> Iterator[Row]:
    """The ground state, by each of three solvers."""
    return _against_stock([(system, kind, 1) for system in _systems(quick) for kind in SOLVERS])


def variety(quick: bool) -> Iterator[Row]:
    """Four roots, an open shell, and a molecule with no point group to exploit."""
    nitrogen, atoms = _systems(quick)[2], 10 if quick else 12
    radical = diatomic("C", "N", 1.17, spin=1, active=(9, atoms), basis="cc-pvdz")
    cases = [(nitrogen, kind, 4) for kind in SOLVERS]
    cases += [(replace(radical, name=f"CN cc-pVDZ (9e,{atoms}o)"), "direct_spin1", 1)]
    return _against_stock([*cases, (problems.tangled_chain(atoms), "direct_spin1", 1)])


def _in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _stock_and_its_blas(system: System) -> tuple[Any, str]:
    return _kernel(system, "direct_spin1", 1, False), _pyscf_blas()


def installed(quick: bool) -> Iterator[Row]:
    """Against PySCF with whichever BLAS kernel it picks for itself."""
    system = _systems(quick)[2]
    with mock.patch.dict(os.environ):
        os.environ.pop("OPENBLAS_CORETYPE", None)
        stock, blas = _in_new_process(_stock_and_its_blas, system)
    yield _comparison(system, "direct_spin1", 1, stock, f"PySCF as installed, on {blas}")


def _lowest_sector(space: Integrals) -> Any:
    h2e = unpack_if_supported(fci.direct_spin1.absorb_h1e(*space[:4], 0.5), space.norb)
    sectors = Hamiltonian(np.asarray(h2e), space.nelec).sectors()
    return min(sectors, key=lambda sector: sector.diagonal().min())


def _operators(space: Integrals) -> dict[str, Any]:
    """Ours is that of the ground state's sector, which is what a solver would be given."""
    h2e = fci.direct_spin1.absorb_h1e(*space[:4], 0.5)
    whole = fci_hamiltonian(*space[:4])
    links = fci.direct_spin1.FCI().gen_linkstr(space.norb, space.nelec)

    def stock_product(x: np.ndarray) -> np.ndarray:
        return fci.direct_spin1.contract_2e(h2e, x.ravel(), space.norb, space.nelec, links)

    stock = LinearOperator(whole.shape, stock_product, dtype=float)
    stock.diagonal, stock.submatrix = whole.diagonal, whole.submatrix
    sector = _lowest_sector(space)
    ours = LinearOperator(sector.shape, lambda x: sector.matmat(x.reshape(-1, 1)), dtype=float)
    for name in ("diagonal", "submatrix", "matmat_single"):
        setattr(ours, name, getattr(sector, name))
    return {"ours": ours, "PySCF's": stock}


def primme(quick: bool) -> Iterator[Row]:
    """What the eigensolver gains, and what the product gains.

    PRIMME's methods all run on our product, and the one with fewest products on PySCF's too.
    """
    for system in _systems(quick):
        progress(f"fci: {system.name}, PRIMME")
        space, methods = integrals(system), list(_PRIMME_METHODS)
        for product, operator in _operators(space).items():
            task = Task(operator, 1, tol=RESIDUAL)
            runs = {m: _timed(lambda m=m, t=task: Setting(m).prepare(t)()) for m in methods}  # type: ignore[misc]
            best = min(runs, key=lambda method: runs[method][0])
            methods = [min(runs, key=lambda method: runs[method][1].products)]
            seconds, answer = runs[best]
            own_seconds, own = _timed(partial(eigsh_near, operator, 1, tol=RESIDUAL))
            for name, spent, count, (values, vectors) in (
                (f"PRIMME {best}", seconds, answer.products, (answer.values, answer.vectors)),
                ("IPT", own_seconds, own.matvecs, own),
            ):
                yield {
                    "system": system.name,
                    "product": product,
                    "eigensolver": name,
                    "seconds": spent,
                    "products": count,
                    "residual": float(np.linalg.norm(operator @ vectors - values * vectors)),
                    "energy": f"{values[0] + space.ecore:.8f}",
                }


def gemm(quick: bool) -> Iterator[Row]:
    """The ground state's product beside BLAS on square matrices: each one's best on one thread."""
    water, _, nitrogen = _systems(quick)
    for system in (water, nitrogen, problems.tangled_chain(10 if quick else 12)):
        sector = _lowest_sector(integrals(system))
        for dtype in (np.float32, np.float64):
            square, x = np.ones((_GEMM_SIZE,) * 2, dtype), np.ones((sector.shape[0], 1), dtype)
            works = (partial(np.matmul, square, square), partial(sector.matmat, x))
            with lib.with_omp_threads(1), threadpool_limits(1, "blas"):
                times = [[timeit(work, number=1) for work in works] for _ in range(_GEMM_TURNS)]
            of_gemm, seconds = np.min(times, axis=0)
            best = _GEMM_SIZE**3 / of_gemm
            yield {
                "product": system.name,
                "dtype": np.dtype(dtype).name,
                "ms": 1e3 * seconds,
                "GFlop/s": 2e-9 * multiply_adds(sector.sector) / seconds,
                "GEMM GFlop/s": 2e-9 * best,
                "% of GEMM": 100 * multiply_adds(sector.sector) / seconds / best,
            }


def _strongly_correlated(quick: bool) -> Iterator[tuple[str, tuple[Any, ...]]]:
    for system in (chain(8, 3.0), chain(10, 2.5))[: 1 if quick else 2]:
        yield system.name, integrals(system)[:4]
    for sites, repulsion, basis in itertools.product(
        (8,) if quick else (8, 10), (4, 8), ("site", "canonical")
    ):
        model = lattice(sites, (sites // 2,) * 2, repulsion)
        yield (
            f"Hubbard({sites}), U = {repulsion}, {basis}",
            model.in_orbitals(model.orbitals[basis]),
        )


def strong(quick: bool) -> Iterator[Row]:
    """Ground states far from one determinant, with PySCF's defaults but for enough cycles."""
    for name, arguments in _strongly_correlated(quick):
        progress(f"fci: {name}")
        stock = fci.direct_spin1.FCI().set(max_cycle=_ENOUGH_CYCLES)
        solvers = (stock, with_ipt(stock))
        (stock_s, theirs), (ipt_s, ours) = (_timed(partial(s.kernel, *arguments)) for s in solvers)
        yield {
            "strongly correlated": name,
            "stock_s": stock_s,
            "ipt_s": ipt_s,
            "speedup": stock_s / ipt_s,
            "converged": all(solver.converged for solver in solvers),
            "stock_minus_ipt": float(theirs[0] - ours[0]),
        }


def _casscf(mf: Any, system: System, states: int, ipt: bool) -> Any:
    mc = mcscf.CASSCF(mf, *reversed(system.active or ()))
    if states > 1:
        mc.state_average_([1 / states] * states)
    if ipt:
        mc.fcisolver = with_ipt(mc.fcisolver)
    return mc.run()


def casscf(quick: bool) -> Iterator[Row]:
    """Whole orbital optimisations in a large active space, with PySCF's defaults."""
    nitrogen = _systems(quick)[2]
    return _optimisations([(nitrogen, "D2h", 1), (nitrogen, False, 1), (nitrogen, "D2h", 2)])


def small(quick: bool) -> Iterator[Row]:
    """The same in small active spaces, where PySCF's own steps take most of the time."""
    cases = [
        (System(f"water cc-pVDZ ({n}e,{n}o)", WATER, active=(n, n), basis="cc-pvdz"), True, 1)
        for n in (2, 4, 6)
    ]
    return _optimisations([*cases, (_nitrogen(6, 6), False, 1), (_nitrogen(10, 8), False, 1)])


def _optimisations(cases: list[tuple[System, Any, int]]) -> Iterator[Row]:
    for system, symmetry, states in cases:
        progress(f"fci: CASSCF, {system.name}")
        mf = system.mean_field(symmetry)
        (stock_s, stock), (ipt_s, ours) = (
            _timed(partial(_casscf, mf, system, states, ipt)) for ipt in (False, True)
        )
        yield {
            "CASSCF": system.name,
            "point group": mf.mol.groupname,
            "states": states,
            "stock_s": stock_s,
            "ipt_s": ipt_s,
            "speedup": stock_s / ipt_s,
            "converged": bool(stock.converged and ours.converged),
            "stock_minus_ipt": float(stock.e_tot - ours.e_tot),
        }


def _peak_memory(system: System, ipt: bool, settings: dict[str, Any]) -> Row:
    space = integrals(system)
    solver = _solver(space, "direct_spin1", ipt, **settings)
    start = time.perf_counter()
    energy = solver.kernel(*space[:4], ecore=space.ecore)[0]
    return {
        "memory": system.name,
        "solver": "IPT" if ipt else f"stock, cut off after {solver.max_cycle} cycles",
        "max_memory_MB": solver.max_memory,
        "process_peak_MB": _memory("VmHWM") / 1e6,
        "seconds": time.perf_counter() - start,
        "converged": bool(solver.converged),
        "energy": f"{energy:.8f}",
    }


def memory(quick: bool) -> Iterator[Row]:
    """The peak resident memory of a whole process, as Linux records it."""
    system, small = (chain(12, 1.0), 400) if quick else (chain(14, 1.0), 1100)
    stock = {"max_cycle": 2 * _MEMORY_CYCLES if quick else _MEMORY_CYCLES}
    for case in ((False, stock), (True, {}), (True, {"max_memory": small})):
        progress(f"fci: memory, {system.name}")
        yield _in_new_process(_peak_memory, system, *case)


def _right_runs(space: Integrals, expected: Any, ipt: bool) -> int:
    right = 0
    for nroots in (1, 3, 6):
        solver = with_ipt(fci.direct_spin1.FCI()) if ipt else fci.direct_spin1.FCI()
        energies = solver.kernel(*space[:4], ecore=space.ecore, nroots=nroots)[0]
        right += bool(np.all(solver.converged) and abs(energies - expected[:nroots]).max() < 1e-7)
    return right


def survey(quick: bool) -> Iterator[Row]:
    """Of three runs, for 1, 3 and 6 roots, those that converge to the right ones with defaults."""
    totals: dict[str, int] = {}
    for system in (*problems.KNOWN_ROOTS, *problems.SURVEY)[:: 6 if quick else 1]:
        progress(f"fci: survey, {system.name}")
        space = integrals(system)
        expected = np.array(problems.KNOWN_ROOTS.get(system) or problems.dense_roots(space))
        with threadpool_limits(1, "blas"):
            counts = {
                "runs": 3,
                "stock right": _right_runs(space, expected, False),
                "IPT right": _right_runs(space, expected, True),
                "IPT right, degenerate orbitals mixed": _right_runs(
                    problems.rotated(space), expected, True
                ),
            }
        totals = {name: totals.get(name, 0) + count for name, count in counts.items()}
        yield {"survey": system.name, **counts}
    yield {"survey": "all", **totals}


_PARTS = (kernel, variety, installed, primme, gemm, strong, casscf, small, memory, survey)
PARTS = {part.__name__: part for part in (*_PARTS, ranks, cluster)}


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """The rows of the parts named in `only`, or of all."""
    if unknown := set(only or ()) - set(PARTS):
        raise ValueError(f"no part is called {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    # The first solve of a process makes the imports.
    space = integrals(diatomic("N", "N", 1.1))
    _solver(space, "direct_spin1", True).kernel(*space[:4])
    return [row for name in only or PARTS for row in PARTS[name](quick)]


if __name__ == "__main__":
    from ..__main__ import main

    sys.argv.insert(1, "fci")
    sys.exit(main())
