"""The rows of the CI matrix, shared out among MPI ranks by α string."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from . import tables
from .distribution import RowDistribution
from .frames import Matrix, zero_matrix
from .sector import Sector
from .strings import Strings

# A block of other ranks' rows is at most this share of all rows, and this many times one's own.
_BLOCK_OF_ALL, _BLOCK_OF_OWN = 1 / 4, 2


class Fetch(NamedTuple):
    """An exchange of rows. A *run* is the first of some consecutive strings, and their number."""

    wanted: np.ndarray
    incoming: list[np.ndarray]  # the runs from each rank
    outgoing: list[np.ndarray]


class Ranks(RowDistribution):
    """The strings are cut into 2P ranges, and a rank gets one from each end.

    That evens out both the rows of the matrix and the triangle that spin-flip symmetry leaves.
    """

    def __init__(self, team: Any) -> None:
        self.team, self.rank, self.size = team, team.rank, team.size
        self._links, self._sector = cache(self._own_links), cache(partial(SharedSector, self))
        self._columns, self._halos = cache(self._ranks_within_irreps), cache(self._plan_halo)
        self.owners = cache(self._owners)

    def total(self, array: Any) -> Any:
        return self.team.total(array)

    def everyone(self, value: Any) -> list[Any]:
        return list(self.team.everyone(value))

    def first(self, value: Any) -> Any:
        return self.team.first(value)

    def ranges(self, count: int, rank: int) -> list[range]:
        parts = 2 * self.size
        return [
            range(count * i // parts, count * (i + 1) // parts) for i in (rank, parts - 1 - rank)
        ]

    def _owners(self, strings: Strings) -> np.ndarray:
        by_address = np.empty(len(strings), int)
        for rank in range(self.size):
            for part in self.ranges(len(strings), rank):
                by_address[part.start : part.stop] = rank
        return by_address[strings.address]

    def held(self, strings: Strings) -> np.ndarray:
        return np.flatnonzero(self.owners(strings) == self.rank)

    def sector(self, alpha: Strings, beta: Strings, symmetry: int, parity: int) -> Sector:
        return self._sector(alpha, beta, symmetry, parity)

    def links(self, strings: Strings) -> tables.Links:
        return self._links(strings)

    def _own_links(self, strings: Strings) -> tables.Links:
        return tables.links_of(strings, self.held(strings))

    def _partners(self) -> Iterator[tuple[int, int]]:
        """Whom to send to and whom to receive from, so that all pairs of ranks take turns."""
        for step in range(self.size):
            yield (self.rank + step) % self.size, (self.rank - step) % self.size

    def move(self, rows: np.ndarray, sender: int, receiver: int) -> None:
        if sender != receiver:
            outgoing = {receiver: rows} if self.rank == sender else {}
            self.team.swap(outgoing, {sender: rows} if self.rank == receiver else {})

    def gathered(self, rows: np.ndarray, count: int) -> np.ndarray:
        whole = np.empty((count, rows.shape[1]))
        pieces = np.split(rows, [len(self.ranges(count, self.rank)[0])])
        for receiver, sender in self._partners():
            places = [whole[part.start : part.stop] for part in self.ranges(count, sender)]
            self.team.swap({receiver: pieces}, {sender: places})
        return whole

    def transposed(self, rows: np.ndarray, count: int) -> np.ndarray:
        width = rows.shape[1]
        own, out = self.ranges(width, self.rank), np.empty((len(self.addresses(width)), count))
        for receiver, sender in self._partners():
            pieces = [
                rows[:, part.start : part.stop].T.copy() for part in self.ranges(width, receiver)
            ]
            low, high = self.ranges(count, sender)
            packet = np.empty((len(out), len(low) + len(high)))
            self.team.swap({receiver: pieces}, {sender: np.split(packet, [len(own[0])])})
            out[:, low.start : low.stop], out[:, high.start : high.stop] = np.hsplit(
                packet, [len(low)]
            )
        return out

    def _ranks_within_irreps(self, strings: Strings, rank: int) -> list[list[slice]]:
        """For each irrep, where a rank's strings lie among all of that irrep."""
        ends = [(part.start, part.stop) for part in self.ranges(len(strings), rank)]
        blocks = (strings.address[strings.block(irrep)] for irrep in range(len(strings.sizes)))
        return [[slice(*pair) for pair in block.searchsorted(ends).tolist()] for block in blocks]

    def add_transpose(
        self, product: Any, total: Matrix, matrix: Matrix, spin: int, sign: int
    ) -> None:
        flipped = product.flipped(matrix, spin)
        of_columns, of_rows = product.spins[spin], product.spins[1 - spin]
        own, add = self._columns(of_rows, self.rank), np.add if sign > 0 else np.subtract
        for receiver, sender in self._partners():
            for irrep, theirs in enumerate(self._columns(of_rows, receiver)):
                columns = self._columns(of_columns, sender)[irrep ^ product.sector.symmetry]
                pieces = [flipped.block(irrep)[part] for part in theirs]
                if receiver != self.rank:
                    width = tables.round_up(sum(map(_length, columns)), tables.LANES)
                    arriving = [np.empty((_length(p), width), pieces[0].dtype) for p in own[irrep]]
                    self.team.swap({receiver: pieces}, {sender: arriving})
                    pieces = arriving
                targets = np.split(total.block(irrep), [len(pieces[0])])
                for target, piece in zip(targets, pieces, strict=True):
                    parts = np.hsplit(piece, np.cumsum([*map(_length, columns)]))
                    for place, part in zip(columns, parts, strict=False):
                        add(target[:, place], part, out=target[:, place])

    def most_rows(self, count: int) -> int:
        """In one block from elsewhere."""
        return max(1, int(count * min(_BLOCK_OF_ALL, _BLOCK_OF_OWN / self.size)))

    def linked_rows(self, product: Any, matrix: Matrix) -> Iterator[Matrix]:
        for fetch in self._halos(product.sector):
            yield self._fetched(product, matrix, fetch)

    def halo_blocks(self, sector: Sector) -> list[np.ndarray]:
        """The strings from elsewhere that the sector's rows here link to."""
        alpha, owners = sector.alpha, self.owners(sector.alpha)
        halo = np.unique(alpha.excitations[2][sector.rows.string])
        halo = halo[owners[halo] != self.rank]
        # Each rank starts with the next one, so that not all ask the same rank at once.
        halo = halo[np.argsort((owners[halo] - self.rank) % self.size, kind="stable")]
        count = -(-len(halo) // self.most_rows(len(alpha)))
        return [np.sort(block) for block in np.array_split(halo, count)] if count else []

    def _plan_halo(self, sector: Sector) -> list[Fetch]:
        blocks = self._as_many_as_any(self.halo_blocks(sector))
        return [self._plan(sector.alpha, block) for block in blocks]

    def families(
        self, product: Any, matrices: list[Matrix]
    ) -> Iterator[tuple[np.ndarray, list[Matrix]]]:
        alpha = product.sector.alpha
        additions, most = tables.additions(alpha), self.most_rows(len(alpha))

        def members(rests: np.ndarray) -> np.ndarray:
            return np.unique(additions.strings[:, rests][additions.signs[:, rests] != 0])

        def batches(rests: np.ndarray) -> list[np.ndarray]:
            if len(rests) <= 1 or len(members(rests)) <= most:
                return [rests]
            return [batch for half in np.array_split(rests, 2) for batch in batches(half)]

        own = np.argsort(additions.addresses)[self.addresses(len(additions.irreps))]
        for rests in self._as_many_as_any(batches(own)):
            fetch = self._plan(alpha, members(rests))
            yield rests, [self._fetched(product, matrix, fetch) for matrix in matrices]

    def _as_many_as_any(self, blocks: list[np.ndarray]) -> list[np.ndarray]:
        """A rank that has what it needs must still serve the others."""
        return blocks + [np.empty(0, int)] * (max(self.everyone(len(blocks))) - len(blocks))

    def _plan(self, strings: Strings, wanted: np.ndarray) -> Fetch:
        owners = self.owners(strings)[wanted]
        breaks = np.diff(wanted, prepend=-2) != 1
        for labels in (owners, strings.irreps[wanted]):
            breaks |= np.diff(labels, prepend=-1) != 0
        firsts = np.flatnonzero(breaks)
        runs = np.column_stack([wanted[firsts], np.diff(firsts, append=len(wanted))])
        incoming = [runs[owners[firsts] == rank] for rank in range(self.size)]
        return Fetch(wanted, incoming, self.team.deliver(incoming))

    def _fetched(self, product: Any, matrix: Matrix, fetch: Fetch) -> Matrix:
        """Rows are sent from where they lie, and arrive where they are used."""
        block = zero_matrix(product.frame(0, fetch.wanted), matrix.values.dtype)
        irreps = product.sector.alpha.irreps

        def views(of: Matrix, runs: np.ndarray) -> list[np.ndarray]:
            starts, lengths = (
                of.frame.at[runs[:, 0]],
                runs[:, 1] * of.frame.strides[irreps[runs[:, 0]]],
            )
            return [of.values[at : at + length] for at, length in zip(starts, lengths, strict=True)]

        self.team.swap(
            {rank: views(matrix, runs) for rank, runs in enumerate(fetch.outgoing) if len(runs)},
            {rank: views(block, runs) for rank, runs in enumerate(fetch.incoming) if len(runs)},
        )
        return block


def _length(part: slice) -> int:
    return int(part.stop - part.start)


class SharedSector(Sector):
    """Its states are numbered rank by rank, and its vectors are this rank's part."""

    def __init__(
        self, ranks: Ranks, alpha: Strings, beta: Strings, symmetry: int, parity: int
    ) -> None:
        super().__init__(alpha, beta, symmetry, parity)
        self._ranks, strings = ranks, self.rows.string
        owners = ranks.owners(alpha)[strings]
        order = np.argsort(owners, kind="stable")
        self.all_rows = self._rows_of(strings[order])
        self.rows = self._rows_of(strings[owners == ranks.rank])
        self.edges = self.all_rows.starts[owners[order].searchsorted(np.arange(ranks.size + 1))]
        self._held = ranks.addresses(len(alpha))

    def _places(self) -> np.ndarray:
        """Of the states (I, J) in the CI vector. They are not kept, as memory is what counts."""
        i, j = self._address_pairs()
        return self._held.searchsorted(i) * len(self.beta) + j

    def _with_mirror(self, civec: np.ndarray) -> np.ndarray:
        rows = civec.reshape(len(self._held), len(self.beta))
        both = self._ranks.transposed(rows, len(self.alpha))
        return (np.add if self.parity > 0 else np.subtract)(rows, both, out=both).ravel()

    def project(self, civec: np.ndarray) -> np.ndarray:
        if not self.parity:
            return civec.take(self._places())
        return self._weighted(self._with_mirror(civec).take(self._places()))

    def embed(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        civec = np.zeros(len(self._held) * len(self.beta))
        civec[self._places()] = self._weighted(x) if self.parity else x
        civec = self._with_mirror(civec) if self.parity else civec
        return civec if out is None else np.add(out, civec, out=out)
