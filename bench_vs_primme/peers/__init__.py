"""The solvers that enter a race, each at the settings that suit it best."""

from .ours import ipt
from .scipy import LAPACK, SCIPY, lapack, scipy_entrants

__all__ = ["LAPACK", "SCIPY", "ipt", "lapack", "scipy_entrants"]
