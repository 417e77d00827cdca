"""A real spin-restricted Hamiltonian, as one operator for each symmetry sector."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyscf import ao2mo
from pyscf.fci import cistring, direct_spin1

from ..._services import has_kernels
from .distribution import ALONE, RowDistribution
from .elements import hamiltonian_couplings, plain_spin_square, spin_square_columns
from .orbitals import turned_integrals, turned_vector
from .product import Product, coefficients
from .sector import Sector
from .strings import MAX_ORBITALS, diagonal_factors, irrep_count, strings_for
from .symmetry import find_irreps

# Shares of the largest integral. In a large basis (pq|rs) and (rs|pq) differ by more than rounding.
_NEGLIGIBLE = 1e-13
_ASYMMETRY = 1e-9


def unpack_if_supported(h2e: Any, norb: int) -> np.ndarray | None:
    """The four-index array that PySCF's product applies, if it is real and Hermitian."""
    if not (isinstance(h2e, np.ndarray) and h2e.dtype == float and 0 < norb <= MAX_ORBITALS):
        return None
    packed = ao2mo.restore(4, h2e, norb)
    if not np.abs(packed - packed.T).max() <= _ASYMMETRY * np.abs(packed).max():
        return None
    return ao2mo.restore(1, (packed + packed.T) / 2, norb)


@dataclass(frozen=True)
class SpinPenalty:
    """shift · (S² − target), or its square: the term that PySCF's `fix_spin_` adds."""

    shift: float
    target: float
    squared: bool


class Hamiltonian:
    """H = Σ h2e[p, q, r, s] E_pq E_rs, the form that PySCF's `absorb_h1e` gives with factor ½.

    The symmetries are those of `orbsym`, and any more that only `negligible` integrals break; or,
    without `find_symmetry`, those of `irreps` if they are known.
    With `turn` the sectors are in the orbitals that are its columns, though CI vectors are not.
    """

    def __init__(
        self,
        h2e: np.ndarray,
        nelec: tuple[int, int],
        orbsym: Iterable[int] = (),
        penalty: SpinPenalty | None = None,
        negligible: float | None = None,
        find_symmetry: bool = True,
        turn: np.ndarray | None = None,
        distribution: RowDistribution = ALONE,
        irreps: tuple[int, ...] = (),
    ) -> None:
        self.distribution = distribution
        h2e, self.turn = h2e if turn is None else turned_integrals(h2e, turn), turn
        self.h2e, self.norb, self.nelec, self.penalty = h2e, len(h2e), nelec, penalty
        given = tuple(int(irrep) % 10 for irrep in orbsym)  # the D2h part of a linear irrep
        self.given_mask = irrep_count(given) - 1 if given else 0
        if negligible is None:
            negligible = _NEGLIGIBLE * np.abs(h2e).max()
        self.irreps = irreps or given or (0,) * self.norb
        if find_symmetry:
            self.irreps = find_irreps(h2e, negligible, given)
        self.alpha, self.beta = (strings_for(self.irreps, count) for count in nelec)
        self.size = len(self.alpha) * len(self.beta)
        self.compiled = has_kernels()
        self.one_body = np.einsum("pqqs->ps", h2e)
        self._coefficients: dict[Any, Any] = {}

    def sectors(self, wfnsym: int = 0, parity: int = 0) -> list["SectorOperator"]:
        """The sectors of this irrep of `orbsym`, and of this spin-flip parity (0: both)."""
        parities = ([parity] if parity else [1, -1]) if self.nelec[0] == self.nelec[1] else [0]
        sectors = [
            self.distribution.sector(self.alpha, self.beta, symmetry, flip)
            for symmetry in range(irrep_count(self.irreps))
            if symmetry & self.given_mask == wfnsym % 10
            for flip in parities
        ]
        return [SectorOperator(self, sector) for sector in sectors if sector.size]

    def coefficients(self, dtype: Any) -> Any:
        if dtype not in self._coefficients:
            self._coefficients[dtype] = coefficients(self.h2e, self.alpha, self.beta, dtype)
        return self._coefficients[dtype]

    @cached_property
    def diagonal_factors(self) -> tuple[np.ndarray, np.ndarray]:
        return diagonal_factors(self.one_body, 2 * self.h2e, self.alpha, self.beta)

    def between(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The exact block of H, without its penalty, on the determinants of strings (i, j)."""
        bits = (self.alpha.bits[i], self.beta.bits[j])
        block = hamiltonian_couplings([self.one_body], [2 * self.h2e], *bits)
        of_alpha, of_beta = self.diagonal_factors
        np.fill_diagonal(block, (of_alpha[i] * of_beta[j]).sum(axis=1))
        return block

    @cached_property
    def plain_product(self) -> Callable[[np.ndarray], np.ndarray]:
        """H, without its penalty, times a full CI vector, by PySCF's product."""
        norb, nelec = self.norb, self.nelec
        links = tuple(cistring.gen_linkstr_index_trilidx(range(norb), count) for count in nelec)
        packed = ao2mo.restore(4, self.h2e, norb)
        return partial(direct_spin1.contract_2e, packed, norb=norb, nelec=nelec, link_index=links)


class SectorOperator:
    """The Hamiltonian, with its spin penalty, in one sector: an operator for the eigensolver."""

    dtype = np.dtype(float)
    order = "F"

    def __init__(self, hamiltonian: Hamiltonian, sector: Sector) -> None:
        self.hamiltonian, self.sector = hamiltonian, sector
        self.shape = (sector.size, sector.size)
        self.edges = sector.edges
        spin = (hamiltonian.nelec[0] - hamiltonian.nelec[1]) / 2
        self._all_open = spin * (spin + 1) + hamiltonian.nelec[1]

    def __str__(self) -> str:
        return str(self.sector)

    def embed(self, x: np.ndarray) -> np.ndarray:
        """`x` as a flat CI vector, in the orbitals that the integrals were given in."""
        civec, turn = self.sector.embed(x), self.hamiltonian.turn
        return civec if turn is None else self._turned(civec, turn)

    def project(self, civec: np.ndarray) -> np.ndarray:
        turn = self.hamiltonian.turn
        return self.sector.project(civec if turn is None else self._turned(civec, turn.T))

    def _turned(self, civec: np.ndarray, turn: np.ndarray) -> np.ndarray:
        return turned_vector(civec, turn, self.hamiltonian.nelec, self.hamiltonian.distribution)

    @property
    def matmat_single(self) -> Any:
        """Only the compiled product has a single-precision form."""
        if not self.hamiltonian.compiled:
            raise AttributeError("matmat_single")
        return self.matmat

    def matmat(self, block: np.ndarray) -> np.ndarray:
        """The result is double; for a float32 block only its diagonal term is summed in double."""
        out = np.empty(block.shape, order="F")
        for x, y in zip(block.T, out.T, strict=True):
            self._apply(np.ascontiguousarray(x), y)
        return out

    def diagonal(self) -> np.ndarray:
        """Exact but for the coupling of (I, J) with (J, I), and the spread of a squared S²."""
        penalty = self.hamiltonian.penalty
        if penalty is None or not penalty.squared:
            return self._diagonal
        open_beta = self.hamiltonian.nelec[1] - self._all_open + self._spin_diagonal
        swaps = open_beta * (open_beta + self.hamiltonian.nelec[0] - self.hamiltonian.nelec[1])
        return self._diagonal + penalty.shift * (
            (self._spin_diagonal - penalty.target) ** 2 + swaps
        )

    def submatrix(self, rows: np.ndarray) -> np.ndarray:
        """The exact block on these basis states."""
        i, j = self.sector.determinants(np.asarray(rows))
        if not self.sector.parity:
            return self._between_determinants(i, j)
        count, mirrored = len(i), np.flatnonzero(i != j)
        both = self._between_determinants(np.append(i, j[mirrored]), np.append(j, i[mirrored]))
        mirror = np.arange(count)
        mirror[mirrored] = count + np.arange(len(mirrored))
        weights = np.where(i == j, 0.5**0.5, 1)
        block = both[:count, :count] + self.sector.parity * both[:count].take(mirror, axis=1)
        return block * np.outer(weights, weights)

    def spin_square(self, x: np.ndarray) -> np.ndarray:
        """S² times a vector."""
        hamiltonian = self.hamiltonian
        if not hamiltonian.compiled:
            civec = plain_spin_square(self.sector.embed(x), hamiltonian.norb, hamiltonian.nelec)
            return self.sector.project(civec)
        out = np.empty(len(x))
        self._product.apply(np.ascontiguousarray(x), out, self._spin_diagonal, None, 1.0)
        return out

    def _apply(self, x: np.ndarray, out: np.ndarray) -> None:
        hamiltonian, penalty = self.hamiltonian, self.hamiltonian.penalty
        if hamiltonian.compiled:
            exchange = penalty.shift if penalty and not penalty.squared else 0.0
            self._product.apply(x, out, self._diagonal, hamiltonian.coefficients(x.dtype), exchange)
        else:
            out[:] = self.sector.project(hamiltonian.plain_product(self.sector.embed(x)))
        self.add_penalty(x, out)

    def add_penalty(self, x: np.ndarray, out: np.ndarray) -> None:
        """Add what the product itself leaves out of the spin penalty."""
        hamiltonian, penalty = self.hamiltonian, self.hamiltonian.penalty
        if penalty and (penalty.squared or not hamiltonian.compiled):
            excess = x
            for _ in range(2 if penalty.squared else 1):
                excess = self.spin_square(excess.astype(x.dtype)) - penalty.target * excess
            out += penalty.shift * excess

    def _between_determinants(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        hamiltonian, penalty = self.hamiltonian, self.hamiltonian.penalty
        alpha, beta = hamiltonian.alpha, hamiltonian.beta
        block = hamiltonian.between(i, j)
        if penalty:
            doubly = (alpha.occupied[i] * beta.occupied[j]).sum(axis=1)
            excess, own = spin_square_columns(
                alpha.bits[i],
                beta.bits[j],
                hamiltonian.norb,
                self._all_open - doubly - penalty.target,
            )
            block += (
                penalty.shift * (excess.T @ excess if penalty.squared else excess[own]).toarray()
            )
        return block

    @cached_property
    def _product(self) -> Product:
        return Product(self.sector, self.hamiltonian.distribution)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """Of the terms that the product applies in one pass: H, and a penalty linear in S²."""
        values = self.sector.tabulate(*self.hamiltonian.diagonal_factors)
        penalty = self.hamiltonian.penalty
        if penalty and not penalty.squared:
            values += penalty.shift * (self._spin_diagonal - penalty.target)
        return values

    @cached_property
    def _spin_diagonal(self) -> np.ndarray:
        sector = self.sector
        return self._all_open - sector.tabulate(sector.alpha.occupied, sector.beta.occupied)


class SectorUnion:
    """Sectors of a Hamiltonian that is not compiled, one after another, as one operator."""

    dtype = np.dtype(float)
    order = "F"
    submatrix = None

    def __init__(self, spaces: list[SectorOperator]) -> None:
        ends = np.cumsum([space.shape[0] for space in spaces]).tolist()
        self._rows = dict(zip(spaces, map(slice, [0, *ends], ends), strict=True))
        self._hamiltonian, self.shape = spaces[0].hamiltonian, (ends[-1], ends[-1])

    def __str__(self) -> str:
        return f"{len(self._rows)} sectors"

    def diagonal(self) -> np.ndarray:
        return np.concatenate([space.diagonal() for space in self._rows])

    def padded(self, space: SectorOperator, x: np.ndarray) -> np.ndarray:
        rows = self._rows[space]
        return np.pad(x, (rows.start, self.shape[0] - rows.stop))

    def matmat(self, block: np.ndarray) -> np.ndarray:
        out = np.empty(block.shape, order="F")
        for x, y in zip(block.T, out.T, strict=True):
            civec = np.zeros(self._hamiltonian.size)
            for space, rows in self._rows.items():
                space.sector.embed(x[rows], civec)
            image = self._hamiltonian.plain_product(civec)
            for space, rows in self._rows.items():
                y[rows] = space.sector.project(image)
                space.add_penalty(x[rows], y[rows])
        return out


def apply_by_sectors(
    sectors: list[SectorOperator], civec: np.ndarray, dtype: Any, negligible: float = _NEGLIGIBLE
) -> np.ndarray:
    """H times the part of a full CI vector that lies in these sectors.

    Those that hold a `negligible` share of its norm count as empty, and cost no product.
    """
    out, civec = np.zeros(civec.size), np.ascontiguousarray(civec, dtype=float).ravel()
    own_square = civec @ civec
    for space in sectors:
        x = space.project(civec)
        part, whole = space.hamiltonian.distribution.total([x @ x, own_square])
        if not part <= negligible**2 * whole:
            space.sector.embed(space.matmat(x.astype(dtype, copy=False)[:, None])[:, 0], out)
    return out
