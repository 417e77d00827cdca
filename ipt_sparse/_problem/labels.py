"""Eigenvectors that are chosen by the basis states which weigh most in them."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._algebra import close_groups, components, shared_components
from .._backends.arrays import Backend
from .._operators.base import Operator
from .._types import NO_ROWS, HostArray, RowArray, namespace
from .pairs import Pairs
from .span import cuts
from .targets import Distance, Part, Split, Target
from .tolerance import Tolerance

# Of orthonormal vectors, only one can hold over this much of a basis state, rounding allowed for.
MAJORITY = 0.500001
# A vector that holds less of a label does too little to account for it.
_TELLING_WEIGHT = 0.01
# Two groups have found the same vector if theirs overlap by more than this: for a Hermitian
# operator, and for a general one.
_SAME_VECTOR = {True: 1e-6, False: 0.5}


@dataclass(frozen=True, eq=False, repr=False)
class Labels(Target):
    """The eigenvectors in which the basis states `rows`, at energies `levels`, weigh most."""

    rows: HostArray = field()
    levels: HostArray

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.rows)

    def distance(self, values: HostArray) -> Distance:
        fence = np.hstack([-np.inf, np.unique(self.levels.real), np.inf])

        def nearest(numbers: RowArray) -> RowArray:
            xp = namespace(numbers)
            levels = xp.asarray(fence)
            after = xp.searchsorted(levels, numbers.real)
            return xp.minimum(levels[after] - numbers.real, numbers.real - levels[after - 1])

        return nearest

    def nearest_rows(self, backend: Backend, diagonal: RowArray, size: int) -> HostArray:
        """The labels, then their neighbours in energy, up to `size` rows."""
        if size <= self.count:
            return self.rows
        score = self.distance(self.levels)(diagonal)
        backend.assign(score, self.rows, -1.0)
        return backend.smallest(score, size)

    def _held_in(self, chosen: HostArray, weights: HostArray) -> HostArray:
        held = np.zeros(self.count)
        held[chosen >= 0] = weights[chosen[chosen >= 0], chosen >= 0]
        return held

    def ranking(self, values: HostArray, weights: HostArray) -> HostArray:
        """The positions of candidate pairs: the contenders, then the nearest in energy."""
        contenders = self.contenders(values, values, weights)
        gaps = abs(values[:, None] - values[contenders]).min(axis=1, initial=np.inf)
        return np.lexsort((gaps, ~contenders))

    def contenders(self, values: HostArray, margins: HostArray, weights: HostArray) -> HostArray:
        """Which candidates win a label, or are needed to show that no other vector can.

        The rest of a label must be too small to complete a majority in any degenerate level.
        """
        chosen = self.pick(values, weights)
        held, contenders = self._held_in(chosen, weights), np.zeros(len(weights), bool)
        if (unclear := held <= MAJORITY).any():
            weights = weights[:, unclear]
            ordered = -np.sort(-weights, axis=0)
            rest = 1 - np.cumsum(ordered, axis=0) + ordered
            needed = (rest > MAJORITY - held[unclear]) & (ordered > _TELLING_WEIGHT)
            contenders |= (weights >= np.where(needed, ordered, np.inf).min(axis=0)).any(axis=1)
        contenders[chosen[chosen >= 0]] = True
        return contenders

    def pick(self, values: HostArray, weights: HostArray = NO_ROWS) -> HostArray:
        """For each label its candidate, one to one; -1 if the candidates run out.

        Heavier weights choose first. Maximising the total instead could deny a label the
        eigenvector that holds most of it.
        """
        chosen = np.full(self.count, -1)
        if not len(weights):
            return chosen
        heaviest = weights.argmax(axis=0)
        if len(set(heaviest.tolist())) == self.count:
            return heaviest
        rest, free = np.arange(self.count), np.arange(len(weights))
        while len(rest) and len(free):
            # A label and a candidate that prefer each other have no heavier pair to wait for.
            remaining = weights[np.ix_(free, rest)].round(12)
            best = remaining.argmax(axis=0)
            mutual = remaining.argmax(axis=1)[best] == np.arange(len(rest))
            chosen[rest[mutual]] = free[best[mutual]]
            rest, free = rest[~mutual], np.delete(free, best[mutual])
        return chosen

    def columns_for(self, levels: HostArray, weights: HostArray, guards: int) -> int:
        return int(self.contenders(levels, levels, weights).sum())

    def on_rows(self, rows: HostArray) -> "Labels":
        return replace(self, rows=np.searchsorted(rows, self.rows))

    def split(self, op: Operator, tol: Tolerance, start: Pairs | None, width: int) -> Split:
        return _LabelGroups(self, op, tol, start, width)

    def owners(self, op: Operator, start: Pairs) -> HostArray:
        """For each start vector, the position of the label that it is for."""
        return abs(start.amplitudes(op.backend, self.rows)).argmax(axis=1)

    def own(self, op: Operator, pairs: Pairs) -> Pairs:
        chosen = self.wanted(op, pairs)
        return pairs.taken(op.backend, chosen[chosen >= 0])

    def leads(self, op: Operator, pairs: Pairs) -> Pairs | None:
        """What `pairs` leave of each label, if that could outweigh its vector and make a majority.

        Together with a vector that was found, it could do so in a degenerate level.
        """
        backend = op.backend
        amplitudes = pairs.duals(op).amplitudes(backend, self.rows)
        weights = abs(amplitudes) ** 2
        held = self._held_in(self.pick(self.levels, weights), weights)
        # Two states in exact resonance have equal weights, but for rounding.
        harmless = np.maximum(held + (MAJORITY - 0.5), MAJORITY - held)
        unseen = np.flatnonzero(1 - weights.sum(axis=0) > harmless)
        if not len(unseen):
            return None
        vectors = backend.spread(np.eye(len(unseen)), self.rows[unseen], pairs.vectors.dtype)
        known = amplitudes.conj() if vectors.dtype.kind == "c" else amplitudes.real
        for place, label in enumerate(unseen.tolist()):
            vectors[place] -= pairs.combined(backend, known[:, label])[0]
        return Pairs.rough(self.levels[unseen], vectors)

    def is_proved_by(self, weights: HostArray) -> bool:
        return bool((weights > MAJORITY).all())

    def arranged(self, values: HostArray, tol: float) -> HostArray:
        return np.arange(len(values))


class Tracked(Labels):
    """The pairs that the start vectors lead to. Each comes with a row on which it is heavy.

    The rows serve to split the work and to choose the model, but decide nothing.
    """

    follow = True

    def contenders(self, values: HostArray, margins: HostArray, weights: HostArray) -> HostArray:
        return np.isin(np.arange(len(values)), self.pick(values, weights))

    def leads(self, op: Operator, pairs: Pairs) -> None:
        return None

    def owners(self, op: Operator, start: Pairs) -> HostArray:
        return np.arange(len(start))


class _LabelGroups:
    """Labels are split by energy. Groups that return the same vector are solved again as one."""

    def __init__(
        self, target: Labels, op: Operator, tol: Tolerance, start: Pairs | None, width: int
    ) -> None:
        self._target, self._op, self._tol, self._start = target, op, tol, start
        ranking = target.levels.real.argsort(kind="stable")
        ends = cuts(target.levels.real[ranking], width, 0.0 if width > 1 else -1.0)[1:-1]
        self._open = np.split(ranking, ends)
        self._solved: list[tuple[HostArray, Pairs]] = []

    def _labels(self, group: HostArray) -> Labels:
        return replace(
            self._target, rows=self._target.rows[group], levels=self._target.levels[group]
        )

    def open_parts(self) -> list[Part]:
        op, start = self._op, self._start
        if not (start and self._open):
            return [Part(self._labels(group), None) for group in self._open]
        owners = self._target.owners(op, start)
        return [Part(self._labels(g), start.where(op, np.isin(owners, g))) for g in self._open]

    def joined(self, found: list[Pairs]) -> Pairs:
        op, solved = self._op, self._solved
        for group, pairs in zip(self._open, found, strict=True):
            solved.append((group, self._labels(group).own(op, pairs)))
        pairs = Pairs.joined(op.backend, [own for _, own in solved])
        sizes, limits = (
            [len(own) for _, own in solved],
            (self._tol.near, _SAME_VECTOR[op.hermitian]),
        )
        collisions = colliding(op.backend, pairs, sizes, *limits)
        self._open = [np.hstack([solved[i][0] for i in members]) for members in collisions]
        again = {member for members in collisions for member in members.tolist()}
        self._solved = [entry for number, entry in enumerate(solved) if number not in again]
        return pairs


def colliding(
    backend: Backend, pairs: Pairs, sizes: list[int], gap: float, overlap: float
) -> list[HostArray]:
    """Sets of groups whose vectors `overlap`, at eigenvalues that are at most `gap` apart.

    The groups have these `sizes`, and follow each other in `pairs`.
    """
    owners, links = np.repeat(np.arange(len(sizes)), sizes), np.eye(len(sizes), dtype=bool)
    for run in close_groups(pairs.values.real, gap):
        if len(set(owners[run].tolist())) > 1:
            left, right = np.nonzero(abs(pairs.gram(backend, run)) > overlap)
            links[owners[run[left]], owners[run[right]]] = True
    return shared_components(components(links))
