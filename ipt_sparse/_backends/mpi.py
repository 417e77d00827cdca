"""The CPU backends, with the rows spread over MPI ranks."""

from functools import partial
from typing import Any

import numpy as np

from .._types import HostArray, RowArray, double
from .compiled import CompiledBackend, uses_kernels
from .cpu import PlainBackend
from .team import Team


class RankBackend(PlainBackend):
    """Rank r holds rows `edges[r]` to `edges[r + 1]`, which may be none."""

    def __init__(self, team: Team, edges: HostArray) -> None:
        super().__init__(int(edges[-1]))
        self.team, self.edges, self.processes = team, edges, team.size
        self.first = int(edges[team.rank])
        self.n_local = self.extent = int(edges[team.rank + 1]) - self.first

    def total(self, array: Any) -> HostArray:
        return self.team.total(array)

    def host_total(self, array: HostArray) -> HostArray:
        return self.team.total(array)

    def largest(self, vector: RowArray) -> float:
        own = float(vector.max(initial=0))
        # MPI's maximum may drop a NaN.
        return float(self.team.maximum(np.inf if np.isnan(own) else own))

    def require_memory(self, n_bytes: int, purpose: str, way_out: str) -> None:
        if self.team.neighbours > 1:
            purpose += f" on each of this machine's {self.team.neighbours} ranks"
        self.team.jointly(super().require_memory, n_bytes * self.team.neighbours, purpose, way_out)

    def gather(self, rows: HostArray, *arrays: RowArray) -> list[HostArray]:
        positions, local = self.held(rows)
        parts = [np.zeros((*array.shape[:-1], len(rows)), double(array.dtype)) for array in arrays]
        for part, array in zip(parts, arrays, strict=True):
            part[..., positions] = array[..., local]
        reals = [part.reshape(-1).view(np.float64) for part in parts]
        sums = np.split(self.total(np.hstack(reals)), np.cumsum([len(flat) for flat in reals[:-1]]))
        for flat, whole in zip(reals, sums, strict=True):
            flat[:] = whole
        return parts

    def smallest(self, score: RowArray, count: int, below: float = np.inf) -> HostArray:
        rows = super().smallest(score, count, below)
        return self.team.merged((score[rows], rows + self.first), partial(_lowest, count))[1]

    def peaks(self, block: RowArray) -> HostArray:
        if not self.n_local:
            rows, heights = np.zeros(len(block), np.int64), np.zeros(len(block))
        else:
            rows = super().peaks(block)
            heights = abs(block[np.arange(len(block)), rows])
        return self.highest(heights, rows)

    def highest(self, heights: HostArray, rows: HostArray) -> HostArray:
        return self.team.merged((heights, rows + self.first), _higher)[1]

    def combine(
        self, weights: HostArray, source: RowArray, columns: HostArray, out: RowArray
    ) -> None:
        # Should LAPACK differ between ranks, images must still match their vectors.
        super().combine(self.team.from_first(weights), source, columns, out)


class CompiledRankBackend(RankBackend, CompiledBackend):
    pass


def rank_backend(team: Team, edges: HostArray, columns: int, entries: int) -> RankBackend:
    """All ranks make the same choice, as the two keep their history in different precisions."""
    compiled = all(team.everyone(uses_kernels(int(edges[-1]), columns, entries)))
    return (CompiledRankBackend if compiled else RankBackend)(team, edges)


def _lowest(count: int, left: Any, right: Any) -> tuple[HostArray, HostArray]:
    scores, rows = np.hstack([left[0], right[0]]), np.hstack([left[1], right[1]])
    kept = np.argsort(scores, kind="stable")[:count]
    return scores[kept], rows[kept]


def _higher(left: Any, right: Any) -> tuple[HostArray, HostArray]:
    return np.maximum(left[0], right[0]), np.where(right[0] > left[0], right[1], left[1])
