"""The name under which release fabe33e pickled the row distribution of an FCI Hamiltonian."""

from .distribution import RowDistribution as Holder

__all__ = ["Holder"]
