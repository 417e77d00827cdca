"""FCI at the limits of the machine: its memory, and a PySCF that was built without OpenMP."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import fci, lib, mcscf  # noqa: E402

from bench_vs_primme.problems.molecules import chain  # noqa: E402
from ipt_sparse.pyscf import FCI, fci_hamiltonian, with_ipt  # noqa: E402
from ipt_sparse.pyscf._fci import threads  # noqa: E402


def zeros(norb):
    return np.zeros((norb, norb)), np.zeros((norb * (norb + 1) // 2,) * 2), norb


@pytest.mark.parametrize(
    "kind", ["spin1", "spin0", "spin1_symm", "spin0_symm", "spin1_cyl_sym", "uhf", "nosym"]
)
@pytest.mark.parametrize(
    ("nelec", "size"), [(30, "24,061,445,010,950,400"), ((10, 10), "902,702,926,350,225")]
)
def test_a_space_that_cannot_fit_is_refused_with_its_size(kind, nelec, size):
    solver = with_ipt(getattr(fci, f"direct_{kind}").FCI())
    with pytest.raises(MemoryError, match=f"{size} determinants.* GB.*smaller active space"):
        solver.kernel(*zeros(30), nelec)


def test_every_way_in_refuses_it():
    mf = chain(30, 1.0).mean_field(symmetry=False)
    mc = mcscf.CASCI(mf, 25, 20).fix_spin_(ss=0).state_average_([0.5, 0.5])
    mc.fcisolver = with_ipt(mc.fcisolver)
    calls = (
        FCI(mf).kernel,
        mc.kernel,
        lambda: fci_hamiltonian(mf),
        lambda: with_ipt(fci.fci_dhf_slow.FCI()).kernel(*zeros(50), 25),
        lambda: with_ipt(fci.direct_spin1.FCI()).kernel(*zeros(34), (17, 0)),  # by its tables
        lambda: with_ipt(fci.direct_spin1.FCI()).kernel(*zeros(14), 14, nroots=10**6),
    )
    for call in calls:
        with pytest.raises(MemoryError, match="determinants"):
            call()


def test_selected_ci_has_no_such_limit():
    h1, eri, norb = zeros(30)
    solver = with_ipt(fci.SelectedCI())
    assert solver.kernel(h1 + np.diag(np.arange(30.0)), eri, norb, 20)[0] == pytest.approx(90)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_roots_that_fit_are_refused_if_their_iteration_does_not():
    script = """
import resource, numpy as np
from pyscf import fci, lib
from ipt_sparse.pyscf import with_ipt
rng, room = np.random.default_rng(0), int(1e6 * lib.current_memory()[1]) + 1_200_000_000
h1, eri = np.diag(np.arange(14.0)), 0.01 * rng.random(105 * 53)
resource.setrlimit(resource.RLIMIT_AS, (room, room))
with_ipt(fci.direct_spin1.FCI()).kernel(h1, eri, 14, (7, 6))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert "MemoryError: finding 1 root among the 10,306,296 states" in run.stderr


@pytest.mark.filterwarnings("ignore:OpenMP is not available")
@pytest.mark.parametrize(("setting", "expected"), [(None, 3), (2, 2), (1, 1)])
def test_threads_do_not_depend_on_openmp(setting, expected, monkeypatch):
    def without_openmp(n=None):
        if n is not None:
            warnings.warn("OpenMP is not available", stacklevel=1)
        return int(n is None)

    for module in (lib, lib.misc):
        monkeypatch.setattr(module, "num_threads", without_openmp)
    monkeypatch.setattr(threads, "allowed_threads", lambda: 3)
    solver, seen = FCI(chain(4, 1.0).mean_field()).set(threads=setting), set()
    solver.kernel(callback=lambda _: seen.add(threads.thread_limit()))
    assert seen == {expected}
