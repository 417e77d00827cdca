"""FCI on two MPI ranks against one, and from that a model of a cluster. Part `fci` runs these."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache
from math import comb
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import fci

from ipt_sparse.pyscf import with_ipt
from ipt_sparse.pyscf._fci import tables
from ipt_sparse.pyscf._fci.ranks import Ranks
from ipt_sparse.pyscf._fci.strings import Strings, strings_for

from .._measure import _memory
from .._report import Row, progress
from ..problems.molecules import chain, integrals
from .parallel import _ONE_THREAD, find_mpiexec

# The cluster that is modelled: one rank a node.
_NODES, _CORES, _BYTES_A_SECOND = (16, 64, 256), 32, 10e9
_SAMPLED_RANKS = 4
# The sums of a narrower panel wait for one another, and so take as long as these lanes.
_LEAST_LANES = 32
_PANELS_BYTES = 2 * 256  # of a thread, for each β string


def multiply_adds(sector: Any) -> float:
    """Those that one product needs, without any that padding adds."""
    alpha, beta, rows, n_irreps = sector.alpha, sector.beta, sector.rows, len(sector.alpha.sizes)
    moves = alpha.irreps[:, None] ^ alpha.irreps[alpha.excitations[2]]
    sums = tables.single_sums(beta).sums
    terms_before = np.cumsum([0, *(sums[:, 2] - sums[:, 1])])
    first = moves[rows.string] * len(beta) + beta.starts[rows.irrep ^ sector.symmetry, None]
    total = float((terms_before[first + np.diff(rows.starts)[:, None]] - terms_before[first]).sum())
    for own, other in [(alpha, beta), (beta, alpha)][abs(rows.parity) :]:
        families = tables.families(own)
        columns = other.sizes[np.arange(n_irreps) ^ sector.symmetry]
        total += families.sizes**2 @ np.repeat(columns, np.diff(families.of_block))
    return total


def _solve_here(atoms: int, with_mpi: bool) -> None:
    """Print the time and the peak memory of the slowest and the largest rank."""
    comm = None
    if with_mpi:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    solver = with_ipt(fci.direct_spin1.FCI(), comm=comm).set(conv_tol=1e-8, conv_tol_residual=1e-6)
    solver.kernel(*integrals(chain(10, 1.0))[:4])  # for the imports
    space = integrals(chain(atoms, 1.0))
    before, start = _memory("VmRSS"), time.perf_counter()
    energy = solver.kernel(*space[:4], ecore=space.ecore)[0]
    figures = (time.perf_counter() - start, before / 1e6, _memory("VmHWM") / 1e6)
    seconds, before_mb, peak_mb = np.max(comm.allgather(figures) if comm else [figures], axis=0)
    if not (comm and comm.rank):
        record = {"seconds": seconds, "MB_before": before_mb, "peak_MB": peak_mb}
        record |= {"products": solver.ipt_report.matvecs, "converged": solver.converged}
        print(json.dumps(record | {"energy": energy}))


@cache
def _solve(atoms: int, count: int) -> Row:
    """On so many ranks of one thread; with none, without MPI."""
    progress(f"fci: Chain({atoms}) on {count} ranks")
    launcher = [str(find_mpiexec()), "-n", str(count)] if count else []
    command = [*launcher, sys.executable, "-m", __name__, str(atoms), str(count)]
    output = subprocess.check_output(command, env=os.environ | _ONE_THREAD, text=True)
    return dict(json.loads(output.splitlines()[-1]))


def _atoms(quick: bool) -> int:
    return 12 if quick else 14


def ranks(quick: bool) -> Iterator[Row]:
    """The ground state, with the whole CI vector on every rank at the end."""
    if find_mpiexec() is None:
        progress("fci: no MPI ranks without mpiexec; pip install mpi4py mpich")
        return
    runs = {count: _solve(_atoms(quick), count) for count in (0, 1, 2)}
    for count, run in runs.items():
        yield {
            "MPI": f"Chain({_atoms(quick)})",
            "ranks": count or "no comm",
            **run,
            "speedup": runs[1]["seconds"] / run["seconds"],
            "memory / one rank's": run["peak_MB"] / runs[1]["peak_MB"],
            "energy": f"{run['energy']:.10f}",
        }


def _work_of_a_rank(strings: Strings, nodes: int, rank: int) -> tuple[float, float]:
    """A thread's multiply-adds with idle lanes, and the bytes received, in a product."""
    holder = Ranks(SimpleNamespace(rank=rank, size=nodes))
    sector, count, electrons = holder.sector(strings, strings, 0, 1), len(strings), strings.nelec
    own, lengths = sector.rows.string, np.diff(sector.rows.starts)
    blocks, block_of = holder.halo_blocks(sector), np.zeros(count, int)
    for number, block in enumerate(blocks, 1):
        block_of[block] = number
    filled, emptied, result, _ = (table[own] for table in strings.excitations)
    pairs, holes = comb(strings.norb + 1, 2), strings.norb - electrons
    panels = (block_of[result] * pairs + tables.pair_index(filled, emptied)).ravel()
    lanes, reach = np.bincount(panels), np.zeros(panels.max() + 1)
    np.maximum.at(reach, panels, np.repeat(lengths, result.shape[1]))
    padded = np.maximum(tables.round_up(lanes, tables.LANES), _LEAST_LANES)
    opposite = padded @ reach * (electrons * holes + 1) / _CORES  # threads share the columns
    same_rows = max(len(own) / _CORES, _LEAST_LANES)
    same = same_rows * count * comb(electrons, 2) * comb(holes + 2, 2)
    return opposite + same, 4.0 * count * (sum(map(len, blocks)) + 2 * len(own))


def cluster(quick: bool) -> Iterator[Row]:
    """A model, for half filling and no point group: counted work at the measured rates."""
    if find_mpiexec() is None:
        return
    atoms = _atoms(quick)
    run, measured = _solve(atoms, 2), strings_for(tuple(p % 2 for p in range(atoms)), atoms // 2)
    sector = Ranks(SimpleNamespace(rank=0, size=1)).sector(measured, measured, 0, 1)
    # The whole solve is charged to its products, so the rate allows for the work between them.
    rate = multiply_adds(sector) / 2 * run["products"] / run["seconds"]
    state_bytes = 1e6 * (run["peak_MB"] - run["MB_before"]) / (sector.size / 2)
    yield {
        "model": "measured",
        "G multiply-adds/s a core": rate / 1e9,
        "bytes a state": state_bytes,
    }
    for norb in (16,) if quick else (18, 20):
        strings = Strings((0,) * norb, norb // 2)
        indices = (*strings.excitations, *tables.single_sums(strings), *tables.family_sums(strings))
        fixed = 1e6 * run["MB_before"] + sum(table.nbytes for table in indices)
        fixed += _CORES * _PANELS_BYTES * len(strings)
        for nodes in _NODES:
            sample = np.linspace(0, nodes - 1, _SAMPLED_RANKS, dtype=int)
            work, sent = np.max([_work_of_a_rank(strings, nodes, r) for r in sample], axis=0)
            block = Ranks(SimpleNamespace(rank=0, size=nodes)).most_rows(len(strings))
            share = (state_bytes * len(strings) / 2 / nodes + 8 * block) * len(strings)
            yield {
                "model": f"{norb} orbitals",
                "nodes": nodes,
                "GB a node": (fixed + share) / 1e9,
                "GB received a product": sent / 1e9,
                "computing_s": work / rate,
                "messages_s": sent / _BYTES_A_SECOND,
                "minutes a solve": run["products"] * (work / rate + sent / _BYTES_A_SECOND) / 60,
            }


if __name__ == "__main__":
    _solve_here(int(sys.argv[1]), sys.argv[2] != "0")
