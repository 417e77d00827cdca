"""The six lowest states of N2 as its bond breaks, by IPT and by PySCF's Davidson solver.

Where a cross lies off the curves, Davidson has skipped a root. Writes n2_dissociation.png.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from pyscf import gto, mcscf, scf

from ipt_sparse.pyscf import with_ipt

lengths = np.linspace(1.0, 2.4, 2 if "--quick" in sys.argv else 15)
ipt, davidson = [], []
for length in lengths:
    molecule = gto.M(atom=f"N 0 0 0; N 0 0 {length}", basis="sto-3g", verbose=0)
    casci = mcscf.CASCI(scf.RHF(molecule).run(), 8, 10)
    casci.fcisolver.nroots = 6
    davidson.append(casci.kernel()[0])

    casci.fcisolver = with_ipt(casci.fcisolver)
    ipt.append(casci.kernel()[0])
    skipped = np.count_nonzero(davidson[-1] - ipt[-1] > 1e-5)
    print(f"{length:.2f} Å  E = {ipt[-1][0]:.6f}  roots that Davidson has too high: {skipped}")

figure = Figure(layout="constrained")
axes = figure.subplots()
curves = axes.plot(lengths, ipt, "-", color="tab:blue")
crosses = axes.plot(lengths, davidson, "x", color="tab:red")
axes.legend([curves[0], crosses[0]], ["IPT", "Davidson"])
axes.set(xlabel="bond length (Å)", ylabel="energy (hartree)", title="N₂, STO-3G, CAS(10e,8o)")
figure.savefig("n2_dissociation.png")
