"""Writing the vectors of an FCI solve, and going on from them. With MPI, see mpi_fci_checks.py."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("pyscf")

import h5py  # noqa: E402
from pyscf import fci, lib, mcscf  # noqa: E402

from bench_vs_primme.problems.fci_stress import lattice, lowest_levels  # noqa: E402
from bench_vs_primme.problems.molecules import SMALL_WATER, diatomic, integrals  # noqa: E402
from ipt_sparse.pyscf import with_ipt  # noqa: E402

# It holds the ground state of SMALL, and must open in every later release.
LAYOUT_1 = Path(__file__).parents[1] / "data" / "fci-checkpoint-1.chk"
SMALL = lattice(4, (2, 2), 4).in_orbitals(np.eye(4))
MODEL = lattice(7, (3, 3), 2)
HUBBARD = MODEL.in_orbitals(MODEL.orbitals["canonical"])


class Killed(Exception):
    pass


def solver(**settings):
    return with_ipt(fci.direct_spin1.FCI()).set(**settings)


def run_until_killed(path, residual=1e-3, **arguments):
    def kill(state):
        if state["max_dx_norm"] < residual:
            raise Killed

    with pytest.raises(Killed):
        solver(ipt_chkfile=path, ipt_chk_seconds=0).kernel(*HUBBARD, callback=kill, **arguments)


@pytest.mark.parametrize(("written", "wanted"), [(1, 1), (4, 4), (1, 3), (4, 1)])
def test_a_killed_solve_goes_on_from_its_file(tmp_path, written, wanted):
    path, cold, resumed = tmp_path / "fci.chk", solver(nroots=wanted), solver(nroots=wanted)
    run_until_killed(path, nroots=written)
    cold.kernel(*HUBBARD)
    energies, _ = resumed.kernel(*HUBBARD, str(path))
    np.testing.assert_allclose(energies, lowest_levels(MODEL, wanted), atol=1e-9, rtol=0)
    assert resumed.ipt_report.check == "searched" and list(tmp_path.iterdir()) == [path]
    assert written > wanted or resumed.ipt_report.matvecs < cold.ipt_report.matvecs


def test_an_excited_state_is_still_followed(tmp_path):
    path, (energies, vectors) = tmp_path / "fci.chk", solver().kernel(*HUBBARD, nroots=3)
    guess = vectors[2] * (abs(vectors[2]) > 0.02)
    run_until_killed(path, ci0=guess)
    resumed = solver(ipt_chkfile=path)
    for _ in range(2):
        assert resumed.kernel(*HUBBARD, ci0=path)[0] == pytest.approx(energies[2], abs=1e-8)
    with pytest.raises(ValueError, match="nroots cannot be 2"):
        resumed.kernel(*HUBBARD, ci0=path, nroots=2)


def test_pyscf_reads_the_file_and_keeps_its_own_part_of_it(tmp_path):
    path, mf = str(tmp_path / "water.chk"), SMALL_WATER.mean_field()
    lib.chkfile.save(path, "scf/mo_coeff", mf.mo_coeff)
    mc = mcscf.CASCI(mf, 6, 8)
    mc.fcisolver = with_ipt(mc.fcisolver).set(ipt_chkfile=path)
    mc.kernel()
    stored = lib.chkfile.load(path, "ipt_fci")
    np.testing.assert_allclose(stored["ci"], [mc.ci], atol=1e-14)
    assert stored["e_tot"] == pytest.approx([mc.e_tot], abs=1e-12)
    assert np.array_equal(lib.chkfile.load(path, "scf/mo_coeff"), mf.mo_coeff)
    assert mc.kernel(ci0=path)[0] == pytest.approx(stored["e_tot"][0], abs=1e-9)


def test_a_write_that_fails_leaves_the_last_file(tmp_path, monkeypatch):
    path = shutil.copy(LAYOUT_1, tmp_path / "fci.chk")

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(h5py.Dataset, "__setitem__", full_disk)
    with pytest.warns(match="cannot write the checkpoint.*No space"):
        energy, _ = solver(ipt_chkfile=path).kernel(*HUBBARD)
    assert energy == pytest.approx(lowest_levels(MODEL, 1)[0], abs=1e-9)
    assert path.read_bytes() == LAYOUT_1.read_bytes() and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_at_any_byte_costs_only_a_warning(tmp_path):
    path = shutil.copy(LAYOUT_1, tmp_path / "fci.chk")
    script = """
import resource, sys, warnings
from pyscf import fci
from bench_vs_primme.problems.fci_stress import lattice
from ipt_sparse.pyscf import with_ipt
model = lattice(7, (3, 3), 2)
for room in (0, 100, 1000, 3000, 6000, 12000, 18000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    solver = with_ipt(fci.direct_spin1.FCI()).set(ipt_chkfile=sys.argv[1], verbose=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        energy, ci = solver.kernel(*model.in_orbitals(model.orbitals["canonical"]))
    assert solver.converged and ["checkpoint" in str(w.message) for w in caught] == [True]
    print(energy)
"""
    command, root = [sys.executable, "-c", script, path], Path(__file__).parents[2]
    run = subprocess.run(command, capture_output=True, text=True, timeout=90, cwd=root)
    assert (run.returncode, run.stderr) == (0, "")
    np.testing.assert_allclose([*map(float, run.stdout.split())], [*lowest_levels(MODEL, 1)] * 7)
    assert path.read_bytes() == LAYOUT_1.read_bytes() and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and Unix permissions")
@pytest.mark.parametrize("exists", [True, False])
def test_a_link_stays_and_its_file_keeps_what_it_had(tmp_path, exists):
    (tmp_path / "scratch").mkdir()
    (link := tmp_path / "fci.chk").symlink_to("scratch/real.chk")
    real = tmp_path / "scratch" / "real.chk"
    if exists:
        with h5py.File(real, "w") as file:
            file.attrs.update(title="Hubbard", sizes=np.arange(3, dtype=np.int8))
            file["later"] = h5py.SoftLink("/not/yet")
        real.chmod(0o640)
    energy, _ = solver(ipt_chkfile=link).kernel(*SMALL)
    assert link.is_symlink() and list(real.parent.iterdir()) == [real]
    with h5py.File(real) as file:
        assert file["ipt_fci/e_tot"][0] == energy
        if exists:
            assert file.attrs["title"] == "Hubbard" and file.attrs["sizes"].dtype == np.int8
            assert file.get("later", getlink=True).path == "/not/yet"
            assert real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("system", "wfnsym"),
    [(SMALL_WATER, None), (SMALL_WATER, "B1"), (diatomic("N", "N", 1.2), "E1gx")],
)
@pytest.mark.parametrize("repeats_wfnsym", [False, True])
def test_a_new_casci_with_symmetry_resumes(tmp_path, system, wfnsym, repeats_wfnsym):
    path, mf = str(tmp_path / "fci.chk"), system.mean_field()
    stock, first, second = (mcscf.CASCI(mf, 6, 8 if system is SMALL_WATER else 6) for _ in range(3))
    first.fcisolver = with_ipt(first.fcisolver).set(ipt_chkfile=path)
    second.fcisolver = with_ipt(second.fcisolver)
    for mc in (stock, first, second)[: 2 + repeats_wfnsym]:
        mc.wfnsym = wfnsym
    first.kernel()
    assert second.kernel(ci0=path)[0] == pytest.approx(stock.kernel()[0], abs=1e-7)


def test_a_file_that_is_no_checkpoint_is_not_overwritten(tmp_path):
    (path := tmp_path / "notes.txt").write_text("notes")
    with pytest.raises(OSError, match="must name an HDF5 file"):
        solver(ipt_chkfile=path).kernel(*SMALL, callback=lambda _: pytest.fail("it had begun"))
    assert path.read_text() == "notes"


def test_the_first_layout_still_opens(monkeypatch):
    monkeypatch.setattr("ipt_sparse.pyscf._fci.eigensolver._DENSE_UP_TO", 0)
    energy, ci = solver().kernel(*SMALL, ci0=LAYOUT_1)
    assert energy == pytest.approx(fci.direct_spin1.kernel(*SMALL)[0], abs=1e-10)
    stored = lib.chkfile.load(str(LAYOUT_1), "ipt_fci/ci")
    assert abs(np.vdot(stored, ci)) == pytest.approx(1)


@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.99])
def test_a_truncated_file_is_named(tmp_path, kept):
    data = LAYOUT_1.read_bytes()
    (path := tmp_path / "fci.chk").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match="fci.chk is truncated"):
        solver().kernel(*SMALL, ci0=path)


def test_a_file_of_another_problem_is_refused(tmp_path):
    signs, space = np.diag([1.0, -1, 1, 1]), integrals(diatomic("Li", "H", 1.6))
    cases = [
        (solver(), HUBBARD, "its norb is 4, not 7"),
        (solver(), (*SMALL[:3], (2, 1)), "its nelec"),
        (solver(), lattice(4, (2, 2), 4).in_orbitals(signs), "other integrals"),
        (fci.addons.fix_spin(solver(), ss=2), SMALL, "its ss"),
    ]
    for other, arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            other.kernel(*arguments, ci0=LAYOUT_1)
    linear = with_ipt(fci.direct_spin1_symm.FCI(space.mol)).set(orbsym=space.orbsym)
    linear.set(ipt_chkfile=(path := tmp_path / "fci.chk")).kernel(*space[:4])
    with pytest.raises(ValueError, match="its wfnsym"):
        linear.kernel(*space[:4], ci0=path, wfnsym="E1x")
    with h5py.File(path, "r+") as file:
        file["ipt_fci/version"][()] = 2
    with pytest.raises(ValueError, match="has layout 2"):
        linear.kernel(*space[:4], ci0=path)
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        linear.kernel(*space[:4], ci0=tmp_path / "other.chk")
    with pytest.raises(TypeError, match="checkpoints need"):
        with_ipt(fci.SelectedCI()).set(ipt_chkfile=path).kernel(*SMALL)
