"""Refusing a space of determinants that cannot fit, before any table of it is built."""

from math import comb

from ..._services import require_memory
from .strings import determinant_count

WAY_OUT = (
    "use a smaller active space or fewer roots, selected CI, or more nodes with comm= and "
    "ipt_gather=False"
)
_LINK_BYTES = 16  # for each single excitation of a string


def require_room(norb: int, nelec: tuple[int, int], vectors: float) -> None:
    """For the strings, and for this many whole CI vectors. A sector's iteration comes on top."""
    if not 0 <= min(nelec) <= max(nelec) <= norb:
        raise ValueError(f"cannot put {nelec} electrons in {norb} orbitals")
    size = determinant_count(norb, nelec)
    links = sum(comb(norb, count) * count * (norb - count + 1) for count in set(nelec))
    require_memory(
        int(8 * size * vectors) + _LINK_BYTES * links,
        f"FCI of {nelec} electrons in {norb} orbitals has {size:,} determinants, and even its "
        "smallest set of vectors and tables",
        WAY_OUT,
    )
