"""Who holds the rows of the CI matrix. Here that is one process; `ranks` shares them out.

A *CI vector*, within the engine, is the held rows of PySCF's CI matrix, flattened.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._services import kernels
from . import tables
from .frames import Matrix
from .sector import Sector
from .strings import Strings

_BLOCK_BYTES = 1 << 24


class RowDistribution:
    """All that the FCI engine does differently on several processes.

    Attributes
    ----------
    team
        The MPI ranks, for the eigensolver; None if there are none.
    """

    team: Any = None
    rank, size = 0, 1

    def total(self, array: Any) -> Any:
        """The sum over processes."""
        return array

    def everyone(self, value: Any) -> list[Any]:
        return [value]

    def first(self, value: Any) -> Any:
        """The first process's value."""
        return value

    def ranges(self, count: int, rank: int) -> list[range]:
        """The addresses, among `count` strings, whose rows a process holds."""
        return [range(count)]

    def addresses(self, count: int) -> np.ndarray:
        """Those whose rows are here."""
        return np.concatenate([np.arange(r.start, r.stop) for r in self.ranges(count, self.rank)])

    def held(self, strings: Strings) -> np.ndarray:
        """The strings whose rows are here, in ascending order."""
        return np.arange(len(strings))

    def sector(self, alpha: Strings, beta: Strings, symmetry: int, parity: int) -> Sector:
        return Sector(alpha, beta, symmetry, parity)

    def transposed(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The held rows of the transpose, from the held `rows` of a matrix that has `count`."""
        return rows.T

    def gathered(self, rows: np.ndarray, count: int) -> np.ndarray:
        """That whole matrix, on every process."""
        return rows

    def blocks(
        self, shape: tuple[int, int], civec: np.ndarray
    ) -> Iterator[tuple[int, slice, np.ndarray]]:
        """The matrix in small blocks: the owner, the addresses, and the rows or room for them."""
        held, height = civec.reshape(-1, shape[1]), max(1, _BLOCK_BYTES // (8 * shape[1]))
        for owner in range(self.size):
            done, own = 0, owner == self.rank
            for part in self.ranges(shape[0], owner):
                for first in part[::height]:
                    count = min(height, part.stop - first)
                    rows = held[done : done + count] if own else np.empty((count, shape[1]))
                    yield owner, slice(first, first + count), rows
                    done += count

    def move(self, rows: np.ndarray, sender: int, receiver: int) -> None:
        """The sender's array into the receiver's."""

    def links(self, strings: Strings) -> tables.Links:
        """Those of the held strings."""
        return tables.links(strings)

    def add_transpose(
        self, product: Any, total: Matrix, matrix: Matrix, spin: int, sign: int
    ) -> None:
        """Add ± the transpose of a matrix by `spin`, of which each process has its rows."""
        kernels.fci_add_transpose(total, matrix, product.sector.symmetry, sign, product.threads())

    def linked_rows(self, product: Any, matrix: Matrix) -> Iterable[Matrix]:
        """The rows from elsewhere that the held ones link to, a block at a time."""
        return ()

    def families(
        self, product: Any, matrices: list[Matrix]
    ) -> Iterator[tuple[np.ndarray, list[Matrix]]]:
        """Batches of α strings that lack one electron, with the rows of all that complete them."""
        yield np.arange(len(tables.additions(product.sector.alpha).irreps)), matrices


ALONE = RowDistribution()
