"""The exact ground state of water in the 6-31G basis: 1,656,369 determinants."""

import sys
import time

from pyscf import gto, scf

from ipt_sparse.pyscf import FCI

basis = "sto-3g" if "--quick" in sys.argv else "6-31g"
water = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis=basis, verbose=0)
hartree_fock = scf.RHF(water).run()
print(f"Water, {basis.upper()}", flush=True)

solver = FCI(hartree_fock)
start = time.perf_counter()
energy, ci = solver.kernel()
seconds = time.perf_counter() - start

report = solver.ipt_report
print(f"determinants  {ci.size:,}, in {report.sectors} symmetry sectors")
print(f"IPT           {report.method}: {report.iterations} sweeps, {seconds:.1f} s")
print(f"products      {report.matvecs}, {report.product}")
print(f"lower roots   {report.check}, with {report.search_matvecs} of those products")
print(f"residual      {report.residual_norms[0]:.1e}, converged: {solver.converged}")
print(f"Hartree-Fock  E = {hartree_fock.e_tot:.8f}")
print(f"FCI           E = {energy:.8f}")
