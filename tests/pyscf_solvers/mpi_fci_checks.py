"""Run by test_pyscf_mpi.py under mpiexec. Every rank runs the named checks, and notes each end."""

import io
import os
import signal
import sys
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from mpi_runner import run_checks
from pyscf import fci, lib, mcscf, tdscf
from pyscf.mcscf import chkfile

from bench_vs_primme.problems import WATER
from bench_vs_primme.problems.molecules import SMALL_WATER, System, chain, diatomic, integrals
from ipt_sparse.pyscf import FCI, with_ipt
from ipt_sparse.pyscf._fci import density, product, ranks

comm = MPI.COMM_WORLD
LAST = comm.rank == comm.size - 1
FOLDER = Path(sys.argv[1])
CHAIN, RADICAL = chain(8, 0.9), chain(7, 1.0, spin=1)


@cache
def space_of(system):
    """The same on every rank, with its labels."""
    space = integrals(system)
    return space._replace(**comm.bcast({name: getattr(space, name) for name in ("h1", "eri")}))


def stock_solver(space, kind="spin1", ss=None, **settings):
    solver = getattr(fci, f"direct_{kind}").FCI(space.mol).set(orbsym=space.orbsym, **settings)
    return solver if ss is None else fci.addons.fix_spin(solver, ss=ss)


def solver_for(system, **settings):
    return with_ipt(stock_solver(space_of(system), **settings), comm=comm)


def assert_roots(space, energies, vectors, expected):
    """Judged by PySCF's product, and the same on every rank."""
    np.testing.assert_allclose(energies, expected, atol=1e-9, rtol=0)
    h2e = fci.direct_spin1.absorb_h1e(*space[:4], 0.5)
    vectors = np.reshape(vectors, (np.size(energies), -1))
    for energy, ci in zip(np.atleast_1d(energies), vectors, strict=True):
        assert (
            np.linalg.norm(fci.direct_spin1.contract_2e(h2e, ci, *space[2:4]) - energy * ci) < 1e-5
        )
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-8)
    assert all(np.array_equal(vectors, other) for other in comm.allgather(vectors))


@cache
def alone(system, **settings):
    """The serial energies."""
    space = space_of(system)
    solver = with_ipt(stock_solver(space, **settings))
    return comm.bcast(None if comm.rank else solver.kernel(*space[:4])[0])


def assert_as_alone(system, **settings):
    space, solver = space_of(system), solver_for(system, **settings)
    energies, vectors = solver.kernel(*space[:4])
    assert_roots(space, energies, vectors, alone(system, **settings))
    assert np.all(solver.converged) and solver.ipt_report.check == "searched"
    assert type(vectors[0] if solver.nroots > 1 else vectors) is fci.FCIvector
    return solver.ipt_report


def check_several_roots_and_even_spins():
    report = assert_as_alone(CHAIN, nroots=3)
    assert report.sectors == 4 and report.iterations > 5 and report.search_matvecs > 0
    assert_as_alone(CHAIN, kind="spin0")


def check_sectors():
    assert_as_alone(RADICAL, nroots=2)
    assert_as_alone(SMALL_WATER, kind="spin1_symm", wfnsym="B1", nroots=2)


def check_the_lowest_spin():
    assert_as_alone(CHAIN, ss=0)


def check_fixed_spin():
    assert_as_alone(chain(6, 1.3), ss=2, nroots=2)
    assert_as_alone(RADICAL, ss=3.75)


def check_broken_bonds():
    assert assert_as_alone(chain(7, 3.2, spin=1), conv_tol=1e-12).iterations < 40


def check_the_momentum_of_a_linear_molecule():
    nitrogen = diatomic("N", "N", 1.3, active=(6, 6))
    assert_as_alone(nitrogen, kind="spin1_symm", wfnsym="E2gx")
    assert_as_alone(nitrogen, kind="spin0_symm", wfnsym="A1g", nroots=2)


def check_more_ranks_than_strings():
    hydrogen = chain(2, 0.8)
    assert_as_alone(hydrogen, nroots=4)
    assert_as_alone(chain(2, 0.8, spin=2))
    with mock.patch("ipt_sparse.pyscf._fci.eigensolver._DENSE_UP_TO", 0):
        assert_as_alone(hydrogen, kind="spin1_symm", wfnsym="A1u", nroots=2)
        assert_as_alone(System("H2+", "H 0 0 0; H 0 0 1", 1, basis="cc-pvdz", charge=1), nroots=2)


def check_warm_starts():
    space, solver = space_of(RADICAL), solver_for(RADICAL)
    energies, vectors = solver.kernel(*space[:4], nroots=3)
    solver.kernel(*space[:4], ci0=vectors, nroots=3)
    assert solver.ipt_report.iterations <= 4
    solver = solver_for(RADICAL)
    energy, ci = solver.kernel(*space[:4], ci0=None if comm.rank else vectors[2])
    assert_roots(space, energy, ci, energies[2])
    assert solver.ipt_report.check == "followed"


def flat(nest):
    return np.hstack([*map(flat, nest)]) if isinstance(nest, tuple) else np.ravel(nest)


def check_vectors_that_stay_distributed():
    for system in (chain(6, 1.0), RADICAL, chain(2, 0.8)):
        space, solver = space_of(system), solver_for(system, nroots=2).set(ipt_gather=False)
        energies, parts = solver.kernel(*space[:4])
        vectors, stock = [part.gather() for part in parts], fci.direct_spin1.FCI()
        assert_roots(space, energies, vectors, alone(system, nroots=2))
        assert np.array_equal(parts[0].local, vectors[0][parts[0].rows])
        assert abs(len(parts[0].rows) - parts[0].shape[0] / comm.size) < 2
        for name in ("make_rdm1", "make_rdm1s", "make_rdm12", "make_rdm12s", "spin_square"):
            ours = getattr(solver, name)(parts[1], *space[2:4])
            expected = getattr(stock, name)(vectors[1], *space[2:4])
            np.testing.assert_allclose(flat(ours), flat(expected), atol=1e-10, err_msg=name)
        ours, expected = (
            solver.trans_rdm12(*parts, *space[2:4]),
            stock.trans_rdm12(*vectors, *space[2:4]),
        )
        np.testing.assert_allclose(flat(ours), flat(expected), atol=1e-10)
        solver.kernel(*space[:4], ci0=parts)
        assert solver.ipt_report.iterations <= 4
    with pytest.raises(TypeError, match="gather"):
        np.asarray(parts[0])


def check_no_rank_holds_a_whole_matrix():
    sizes = {product: [], ranks: []}

    def noting(module):
        def zero_matrix(frame, dtype, build=module.zero_matrix):
            sizes[module].append(frame.heights @ frame.strides)
            return build(frame, dtype)

        return mock.patch.object(module, "zero_matrix", zero_matrix)

    system = chain(10, 1.0)
    with noting(product), noting(ranks):
        solver_for(system, kind="spin0_symm").set(ipt_gather=False).kernel(*space_of(system)[:4])
    whole = 252**2 / 2
    assert max(sizes[product]) < 1.25 * whole / comm.size
    assert comm.size == 1 or 0 < max(sizes[ranks]) < 0.3 * whole


def with_other_orbitals(system):
    mf = system.mean_field(symmetry=False)
    mf.mo_coeff = comm.bcast(mf.mo_coeff)
    if comm.rank:
        mf.mo_coeff[:, 3] *= -1
        mf.mo_coeff[:, [4, 5]] = mf.mo_coeff[:, [5, 4]]
    return mf


def check_the_integrals_are_those_of_one_rank():
    mf = with_other_orbitals(SMALL_WATER)
    with pytest.warns(match="orbitals of rank 0") if comm.rank else nullcontext():
        energy, ci = FCI(mf, comm=comm).kernel()
    expected, stock_ci = comm.bcast(fci.FCI(mf).kernel())
    assert energy == pytest.approx(expected, abs=1e-9) and abs(np.vdot(ci, stock_ci)) > 1 - 1e-8


def check_casci_and_casscf():
    mf = System("water", WATER, basis="6-31g").mean_field()
    mf.mo_coeff[:] = comm.bcast(np.asarray(mf.mo_coeff))
    builders = (
        lambda: mcscf.CASCI(mf, 7, 6),
        lambda: mcscf.CASSCF(mf, 4, 4).set(max_cycle_macro=3),
        lambda: (
            mcscf.CASSCF(mf, 4, 4).fix_spin_(ss=0).state_average_([0.5, 0.5]).set(max_cycle_macro=2)
        ),
    )
    for build in builders:
        expected, mc = build(), build()
        # Only one rank logs, and PySCF computes more for its log.
        mc.set(verbose=0 if comm.rank else 4, stdout=io.StringIO())
        mc.fcisolver = with_ipt(mc.fcisolver, comm=comm).set(stdout=mc.stdout)
        for solver in (expected.fcisolver, mc.fcisolver):
            solver.set(pspace_size=0, conv_tol=1e-12)
        assert mc.kernel()[0] == pytest.approx(expected.kernel()[0], abs=1e-6)
        if LAST:
            np.testing.assert_allclose(mc.make_rdm1(), expected.make_rdm1(), atol=1e-3)
            assert mc.fcisolver.make_rdm12(mc.ci, mc.ncas, mc.nelecas)[1].any()


def check_casscf_from_different_orbitals():
    mf = with_other_orbitals(chain(6, 1.2))
    mc, given = mcscf.CASSCF(mf, 4, 4), mf.mo_coeff.copy()
    ours = with_ipt(mc, comm=comm).run()
    assert ours.converged and np.array_equal(mf.mo_coeff, given)
    assert all(np.array_equal(ours.mo_coeff, other) for other in comm.allgather(ours.mo_coeff))
    assert ours.e_tot == pytest.approx(comm.bcast(mcscf.CASSCF(mf, 4, 4).kernel()[0]), abs=1e-6)
    ours.fcisolver.ipt_gather = False
    with pytest.raises(ValueError, match="needs whole CI vectors"):
        ours.kernel()
    if comm.size > 1:
        mc.fcisolver = with_ipt(mc.fcisolver, comm=comm)
        with pytest.raises(ValueError, match=r"with_ipt\(mc, comm=comm\)"):
            mc.kernel()


def check_casscf_shares_its_compiled_work_and_writes_one_file():
    mf, path = System("water", WATER, basis="6-31g").mean_field(), str(FOLDER / "casscf.chk")

    def build(driver, average):
        mc = mcscf.CASSCF(mf, 4, 4).set(max_cycle_macro=3 if driver == "mc2step" else 50)
        mc.fcisolver.pspace_size = 0
        return mc.state_average_([0.5, 0.5]) if average else mc

    def on_one_rank(loop):
        assert not LAST or mc.fcisolver.make_rdm12(loop["fcivec"], 4, 4)[1].any()

    for driver, average in (("mc1step", True), ("mc2step", False)):
        expected = comm.bcast(None if comm.rank else getattr(build(driver, average), driver)()[0])
        mc = with_ipt(build(driver, average), comm=comm).set(chkfile=path)
        with (
            mock.patch.object(density, "Densities", wraps=density.Densities) as densities,
            mock.patch.object(chkfile, "dump_mcscf", wraps=chkfile.dump_mcscf) as dump,
        ):
            energy = getattr(mc, driver)(None, None, on_one_rank)[0]
        assert energy == pytest.approx(expected, abs=1e-6)
        shared = [call for call in densities.call_args_list if call.args[0][0].size < 6**2]
        assert len(shared) >= 3 or comm.size == 1
        assert dump.called == (not comm.rank) and mc.chkfile == path
        assert comm.rank or lib.chkfile.load(path, "mcscf/e_tot") == energy


def check_a_failure_on_one_rank_ends_all():
    space = space_of(CHAIN)

    def at_third_sweep(action):
        return lambda state: action() if LAST and state["icyc"] == 3 else None

    with pytest.raises(ZeroDivisionError):
        solver_for(CHAIN).kernel(*space[:4], callback=at_third_sweep(lambda: 1 / 0))
    interrupt = at_third_sweep(lambda: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        solver_for(CHAIN).kernel(*space[:4], callback=interrupt)
    for calls in (0, 7, 120):  # the last is in the search
        effects = [mock.DEFAULT] * calls + [MemoryError("no room")]
        failing = mock.patch.object(
            product, "zero_matrix", wraps=product.zero_matrix, side_effect=effects
        )
        with failing if LAST else nullcontext(), pytest.raises(MemoryError, match="no room"):
            solver_for(CHAIN).kernel(*space[:4])
    with pytest.raises(ValueError, match="NaN"):
        solver_for(CHAIN).kernel(space.h1 * np.nan, *space[1:4])
    with pytest.raises(MemoryError, match="24,061,445,010,950,400 determinants"):
        solver_for(CHAIN).kernel(np.eye(30), np.zeros((465, 465)), 30, 30)
    with pytest.raises(ValueError, match="4900 determinants"):
        solver_for(CHAIN).kernel(*space[:4], ci0=np.ones(5))
    if comm.size > 1:
        with pytest.raises(ValueError, match="nroots must be the same on every rank"):
            solver_for(CHAIN, nroots=1 + LAST).kernel(*space[:4])
        mc = with_ipt(mcscf.CASSCF(SMALL_WATER.mean_field(), 4, 4), comm=comm)
        with pytest.raises(ZeroDivisionError):
            mc.kernel(callback=lambda _: 1 / (not LAST))


def check_other_solvers_are_refused():
    class OwnProduct(fci.direct_spin1.FCISolver):
        def contract_2e(self, *args, **kwargs):
            return super().contract_2e(*args, **kwargs)

    kinds = (fci.direct_uhf, fci.direct_nosym, fci.fci_dhf_slow, fci.direct_spin1_cyl_sym)
    solvers = [OwnProduct(), fci.SelectedCI(), tdscf.TDA(SMALL_WATER.mean_field())]
    for solver in [*solvers, *(kind.FCI() for kind in kinds)]:
        with pytest.raises(TypeError, match="cannot distribute"):
            with_ipt(solver, comm=comm)
    with pytest.raises(TypeError, match="mpi4py communicator"):
        with_ipt(fci.direct_spin1.FCI(), comm=2)


class Killed(Exception):
    pass


def check_resuming_with_other_ranks():
    space, path = space_of(CHAIN), FOLDER / "fci.chk"

    def kill(state):
        if state["max_dx_norm"] < 1e-3:
            raise Killed

    solver = solver_for(CHAIN, ipt_chkfile=path, ipt_chk_seconds=0 if not comm.rank else 1e9)
    with pytest.raises(Killed):
        solver.kernel(*space[:4], callback=kill)
    cold = assert_as_alone(CHAIN).iterations
    for group in (comm, comm.Split(int(LAST)), None):
        solver = with_ipt(stock_solver(space), comm=group)
        energy, _ = solver.kernel(*space[:4], ci0=path)
        assert energy == pytest.approx(alone(CHAIN), abs=1e-9)
        assert solver.ipt_report.iterations < 0.7 * cold and solver.ipt_report.check == "searched"
    with pytest.raises(ValueError, match="its norb is 8, not 7"):
        solver_for(RADICAL).kernel(*space_of(RADICAL)[:4], ci0=path)
    with pytest.raises(OSError, match="cannot write the checkpoint"):
        solver_for(CHAIN, ipt_chkfile=FOLDER / "missing" / "fci.chk").kernel(*space[:4])


def check_resuming_an_irrep_and_a_full_disk():
    mf, path = SMALL_WATER.mean_field(), FOLDER / "casci.chk"
    first, second = (with_ipt(mcscf.CASCI(mf, 6, 8), comm=comm) for _ in range(2))
    first.fcisolver.set(wfnsym="B1", ipt_chkfile=path)
    energy = first.kernel()[0]
    assert second.kernel(first.mo_coeff, path)[0] == pytest.approx(energy, abs=1e-9)
    with (
        mock.patch("h5py.Dataset.__setitem__", side_effect=OSError("No space left on device")),
        nullcontext() if comm.rank else pytest.warns(match="No space"),
    ):
        assert first.kernel()[0] == pytest.approx(energy, abs=1e-9)


if __name__ == "__main__":
    run_checks([globals()[name] for name in sys.argv[2:]], FOLDER)
