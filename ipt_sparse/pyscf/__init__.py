"""PySCF's FCI, TDA, CISD and EOM-CCSD, by iterative perturbation theory."""

try:
    import pyscf.fci  # noqa: F401
except ImportError as error:
    raise ImportError(
        'ipt_sparse.pyscf needs PySCF: run pip install ".[pyscf]" in a clone of ipt_sparse, '
        "or pip install pyscf"
    ) from error

from ._operator import fci_hamiltonian
from ._wrap import FCI, with_ipt

__all__ = ["FCI", "fci_hamiltonian", "with_ipt"]
