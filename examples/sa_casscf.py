"""State-averaged CASSCF for the two lowest singlets of water: one line makes it use IPT."""

import sys

from pyscf import gto, mcscf, scf
from pyscf.data.nist import HARTREE2EV

from ipt_sparse.pyscf import with_ipt

orbitals, electrons = (4, 4) if "--quick" in sys.argv else (9, 8)
water = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
casscf = mcscf.CASSCF(scf.RHF(water).run(), orbitals, electrons)
casscf.fcisolver = with_ipt(casscf.fcisolver)
casscf.fix_spin_(ss=0).state_average_([0.5, 0.5]).run()

ground, excited = casscf.e_states
print(f"CASSCF({electrons}e,{orbitals}o), converged: {casscf.converged}")
print(f"S0 = {ground:.8f}, S1 = {excited:.8f}, gap = {(excited - ground) * HARTREE2EV:.2f} eV")
