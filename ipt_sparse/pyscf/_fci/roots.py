"""The roots of a Hamiltonian that is split into symmetry sectors: the lowest, or those guessed.

A sector's test is that H − E is positive definite beside the roots found in it, for E just under
the k-th energy.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, partial
from typing import Any

import numpy as np

from ..._services import Clearance, Root, Sector, ascending, find_lowest
from .eigensolver import Eigensolver, is_small
from .guesses import Share, holds_most_of, share_out
from .hamiltonian import SectorOperator, SectorUnion
from .quantum_numbers import IMPURITY, QuantumNumber
from .valence import ValenceBound

# An energy is accurate to about residual² / gap. Roots closer than that count as degenerate.
_TYPICAL_GAP = 0.1
_LEAST_GAP = 100 * np.finfo(float).eps  # as a share of the energy


class Aim(Enum):
    """What the guesses stand for."""

    LOWEST = auto()  # the lowest roots, which they only help to find
    EXCITED = auto()  # states that are known not to be the lowest
    UNKNOWN = auto()  # excited states if they leave out the ground state, else the lowest


@dataclass
class Found:
    """The roots of a solve, and what is known of them.

    Attributes
    ----------
    check, sectors, product
        As in the report.
    missed_under
        An energy under which a root is known to be missing.
    leak
        A bound on the norm of the part of H that the sectors leave out.
    has_spin
        Whether the roots were chosen for the spin that a penalty asks for.
    """

    roots: list[Root]
    check: str
    sectors: int
    missed_under: float
    product: str = "pyscf"
    leak: float = 0.0
    irreps: tuple[int, ...] = ()
    has_spin: bool = False


class _Crowded(Exception):
    """The wanted roots lie over too many that have other quantum numbers."""


class RootSearch:
    """Finds k roots with the quantum numbers `numbers` in the given spaces."""

    def __init__(
        self,
        eigensolver: Eigensolver,
        k: int,
        spaces: list[Any],
        numbers: list[QuantumNumber],
        checkpoint: Any = None,
    ) -> None:
        self.eigensolver, self.k, self.numbers, self.checkpoint = (
            eigensolver,
            k,
            numbers,
            checkpoint,
        )
        self.valence_bound = cache(ValenceBound.under)
        self._sectors = [_Space(self, space) for space in spaces]

    def find(
        self, guesses: list[np.ndarray], aim: Aim, may_defer: Callable[[np.ndarray], bool]
    ) -> Found:
        """k roots; fewer if there are no more, and none if they lie over too many unwanted.

        `may_defer` gets the energies that the guesses lead to, and says if they can go unchecked.
        """
        if guesses and aim is Aim.LOWEST:
            self._start_from(self._share_out(guesses))
            roots = _wanted(self._sectors)[: self.k]
            if len(roots) == self.k and may_defer(np.array([root.value for root in roots])):
                return self._found(roots, "deferred")
        elif guesses:
            shares = self._share_out(guesses)
            followed = self._follow(shares) and len(_wanted(self._sectors)) >= self.k
            roots = _wanted(self._sectors)[: self.k] if followed else self._lowest_like(shares)
            if followed and aim is Aim.EXCITED:
                return self._found(roots, "followed")
            if len(roots) == self.k:
                return self._unless_ground_state(roots)
        return self._lowest(self.k, self._sectors)

    def keep_to(self, guesses: list[np.ndarray]) -> Found:
        """The roots that the guesses lead to, where only they can select the symmetry."""
        shares = self._share_out(guesses)
        if not self._follow(shares):
            self._start_from(shares)
        if roots := _wanted(self._sectors)[: self.k]:
            return self._found(roots, "followed")
        return self._lowest(self.k, self._sectors)

    def save(self) -> None:
        if self.checkpoint:
            self.checkpoint.write(_wanted(self._sectors))

    def save_if_due(self, active: "_Space", values: np.ndarray, iterates: list[np.ndarray]) -> None:
        if self.checkpoint.is_due():
            pairs = zip(values.tolist(), iterates, strict=True)
            roots = [Root(value, np.inf, x, active.space) for value, x in pairs]
            roots += _wanted([sector for sector in self._sectors if sector is not active])
            self.checkpoint.write(ascending(roots))

    def _found(self, roots: list[Root], check: str) -> Found:
        missed_under = min(sector.missed_under for sector in self._sectors)
        return Found(roots, check, len(self._sectors), missed_under)

    def _share_out(self, guesses: list[np.ndarray]) -> list[Share]:
        spaces = [sector.space for sector in self._sectors]
        return share_out(spaces, guesses, min(self.k, len(guesses)), self.eigensolver.distribution)

    def _follow(self, shares: list[Share]) -> bool:
        """Converge the roots that are like the guesses, and say whether all of them are."""
        for sector, (start, _) in zip(self._sectors, shares, strict=True):
            if start.shape[1]:
                sector.solve_from(start, start.shape[1], follow=True)
                states = [root.vector for root in sector.roots]
                if not holds_most_of(list(start.T), states, self.eigensolver.distribution):
                    return False
        return True

    def _start_from(self, shares: list[Share]) -> None:
        for sector, (start, _) in zip(self._sectors, shares, strict=True):
            if start.shape[1]:
                sector.solve_from(start, start.shape[1])

    def _lowest_like(self, shares: list[Share]) -> list[Root]:
        """Guesses that resemble no roots name the lowest of their symmetries, as for Davidson."""
        self._start_from(shares)
        pairs = zip(self._sectors, shares, strict=True)
        own = [sector for sector, share in pairs if share.weight > self.eigensolver.tol**2]
        return self._lowest(self.k, own).roots if 0 < len(own) < len(shares) else []

    def _unless_ground_state(self, named: list[Root]) -> Found:
        """The roots that the guesses name; or the lowest, if the ground state is among them."""
        self.save()
        probe = self._continued(None)  # what it finds must not replace the named roots in the file
        if probe._has_root_under(named[0].value):
            return self._found(named, "followed")
        search = probe._continued(self.checkpoint)
        return search._lowest(self.k, search._sectors)

    def _continued(self, checkpoint: Any) -> "RootSearch":
        """A search that goes on from the work so far, and writes to this checkpoint."""
        search = copy(self)
        search.checkpoint, search._sectors = checkpoint, [copy(own) for own in self._sectors]
        for sector in search._sectors:
            sector.search = search
        return search

    def _has_root_under(self, energy: float) -> bool:
        if self.numbers:  # a lead may be to an unwanted root
            edge = _just_under(energy, self.eigensolver.tol)
            return any(root.value < edge for root in self._lowest(1, self._sectors).roots)
        for sector in (sector for sector in self._sectors if sector.is_open(energy)):
            passed, lead = sector.test(energy)
            if lead is not None:
                return True
            if passed:
                sector.cleared = energy
            else:
                sector.stuck = energy
        return False

    def _lowest(self, k: int, sectors: list["_Space"]) -> Found:
        # Roots of an unwanted Lz are not lifted by a penalty, and take some of the lowest places.
        likely = k if all(number.penalised for number in self.numbers) else k + k // 2
        try:
            sure = find_lowest(sectors, k, likely, self._test_together)
        except _Crowded:
            return self._found([], "unfinished")
        return self._found(_wanted(sectors)[:k], "searched" if sure else "unfinished")

    def _test_together(self, sectors: list["_Space"], last: float) -> None:
        """The plain product serves all sectors at once, so that one search may clear them all."""
        sectors = [sector for sector in sectors if not is_small(sector.space)]
        if len(sectors) < 2 or sectors[0].space.hamiltonian.compiled:
            return
        union = SectorUnion([sector.space for sector in sectors])
        known = [
            root._replace(vector=union.padded(root.space, root.vector))
            for sector in sectors
            for root in sector.known(last)
        ]
        if self.eigensolver.search(union, _just_under(last, self.eigensolver.tol), known).passed:
            for sector in sectors:
                sector.cleared = last


class _Space(Sector):
    """The work on one space.

    Attributes
    ----------
    roots, wanted
        All that were found, and those that have the requested quantum numbers.
    missed_under
        An energy under which it is known to have another root, which could not be converged.
    """

    def __init__(self, search: RootSearch, space: Any) -> None:
        super().__init__(space.shape[0])
        self.search, self.space, self._eigensolver = search, space, search.eigensolver
        self.roots: list[Root] = []
        self.wanted: list[Root] = []
        self.missed_under, self._tol = np.inf, search.eigensolver.tol
        self._levels = np.array([self.next_value])

    def estimates(self, count: int) -> np.ndarray:
        self._levels = self._eigensolver.estimates(self.space, count)
        self._note_next_value()
        return self._levels

    def _note_next_value(self) -> None:
        self.next_value = float(self._levels[: self.asked + 1][-1])

    def solve(self, count: int, lead: np.ndarray | None) -> None:
        start = [root.vector for root in self.roots] + ([] if lead is None else [lead])
        self.solve_from(np.array(start).T if start else None, count)

    def solve_from(self, start: np.ndarray | None, count: int, follow: bool = False) -> None:
        search, tol = self.search, self._tol
        # LAPACK misses nothing, so that one more root from it takes the place of a test.
        spare = is_small(self.space) and not follow and count < self.size
        watch = search.checkpoint and partial(search.save_if_due, self)
        self.roots = self._eigensolver.solve(self.space, count + spare, start, follow, watch)
        if spare:
            self.cleared = self.roots.pop().value
        self.wanted = self._with_numbers([root for root in self.roots if root.residual <= tol])
        self.wanted += [root for root in self.roots if not root.residual <= tol]
        self.asked, self.values = count, [root.value for root in self.wanted]
        self._note_next_value()

    def test(self, last: float) -> Clearance:
        self.search.save()
        if self._is_clear_by_valence(last):
            return Clearance(True)
        return self._eigensolver.search(self.space, _just_under(last, self._tol), self.known(last))

    def known(self, last: float) -> list[Root]:
        """An unconverged root may end far under its value, so above `last` it is not known."""
        return [root for root in self.roots if root.residual <= self._tol or root.value <= last]

    def next_count(self, lead: np.ndarray | None, last: float, lacking: int) -> int:
        if lead is None and not lacking:  # the search did not finish
            return 0
        numbers, crowded = self.search.numbers, self.asked >= _most_roots(self.search.k)
        if crowded and (numbers or lacking):
            raise _Crowded
        ran_out = any(root.residual > self._tol and root.value <= last for root in self.roots)
        if not lacking and (crowded or ran_out):
            self.missed_under = min(self.missed_under, _just_under(last, self._tol))
            return 0
        # Unwanted roots can be many, and finding them one by one would cost a solve for each.
        return self.asked + 1 + (self.asked // 4 if numbers else 0)

    def _is_clear_by_valence(self, last: float) -> bool:
        """Whether a lower bound, on far fewer determinants, has room for no root but those found.

        It may have, just over `last`, even if none was missed. The full test then decides.
        """
        space, tol = self.space, self._tol
        found = [root for root in self.roots if root.value <= last + tol]
        compiled = isinstance(space, SectorOperator) and space.hamiltonian.compiled
        usable = compiled and not is_small(space) and self._eigensolver.distribution.team is None
        if not usable or any(root.residual > tol for root in found):
            return False
        above = last + tol * (1 + len(found) ** 0.5)  # the eigenvalues of all those found
        if (bound := self.search.valence_bound(space.hamiltonian, above)) is None:
            return False
        if (valence := bound.space_for(space)) is None:
            return True
        known = [root._replace(vector=bound.part_of(space, root.vector)) for root in found]
        return self._eigensolver.search(valence, above, known).passed

    def _with_numbers(self, roots: list[Root]) -> list[Root]:
        """The roots in the span of these that have the quantum numbers.

        Degenerate roots come mixed, so it is the span that is examined, not each root.
        """
        if not roots or not self.search.numbers:
            return roots
        space, vectors = self.space, np.array([root.vector for root in roots]).T
        values, residuals = np.array([root[:2] for root in roots]).T
        kept = np.eye(len(roots))
        for number in self.search.numbers:
            measured = self._eigensolver.distribution.total(number.measure(space, vectors))
            levels, mixtures = np.linalg.eigh(kept.T @ measured @ kept)
            kept = kept @ mixtures[:, abs(levels - number.value) < IMPURITY]
        if kept.shape[1] == len(roots):
            return roots
        energies, mixtures = np.linalg.eigh(kept.T * (values - values[0]) @ kept)
        energies, kept = energies + values[0], kept @ mixtures
        spreads = np.linalg.norm(kept * (values[:, None] - energies), axis=0)
        bounds, vectors = spreads + residuals @ abs(kept), vectors @ kept
        if (bounds > self._tol).any():
            return self._eigensolver.solve(space, len(energies), vectors, follow=True)
        return [Root(*root, space) for root in zip(energies, bounds, vectors.T, strict=True)]


def _just_under(energy: float, tol: float) -> float:
    return energy - max(tol**2 / _TYPICAL_GAP, _LEAST_GAP * abs(energy))


def _most_roots(k: int) -> int:
    """How many roots one sector is solved for, at most, to find k wanted ones."""
    return 8 * k + 40


def _wanted(sectors: list[_Space]) -> list[Root]:
    return ascending(root for sector in sectors for root in sector.wanted)
