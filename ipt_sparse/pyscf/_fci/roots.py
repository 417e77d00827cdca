"""The lowest roots of a Hamiltonian that is split into symmetry sectors.

First the likely roots are converged. Then each sector must pass a test: that H − E is positive
definite beside the roots found in it, for E just under the k-th energy. A failed test gives a
vector that leads to a missed root, and the sector is solved again with it. Estimates and guesses
decide only the order of the work, never the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache, partial
from typing import Any

import numpy as np

from .eigensolver import Eigensolver, Root, ascending, columns, is_small
from .guesses import Share, holds_most_of, share_out
from .hamiltonian import SectorOperator, SectorUnion
from .quantum_numbers import IMPURITY, QuantumNumber
from .valence import ValenceBound

# An energy is accurate to about residual² / gap. Roots closer than that count as degenerate.
_TYPICAL_GAP = 0.1
_ROUNDING = 100 * np.finfo(float).eps


class Aim(Enum):
    """What the guesses stand for."""

    LOWEST = auto()  # the lowest roots, which they only help to find
    EXCITED = auto()  # states that are known not to be the lowest
    UNKNOWN = auto()  # excited states if they leave out the ground state, else the lowest


@dataclass
class _Sector:
    """The work on one space.

    Attributes
    ----------
    levels
        Estimates of its lowest roots.
    roots, wanted
        All that were found, and those that have the requested quantum numbers.
    asked
        How many roots its last solve was for.
    cleared
        The energy under which it has no other root.
    stuck
        The energy at which the test could be neither passed nor mended.
    """

    space: Any
    levels: np.ndarray = field(default_factory=lambda: np.zeros(1))
    roots: list[Root] = field(default_factory=list)
    wanted: list[Root] = field(default_factory=list)
    asked: int = 0
    cleared: float = -np.inf
    stuck: float = np.inf

    def next_level(self) -> float:
        return float(self.levels[min(self.asked, len(self.levels) - 1)])


class RootSearch:
    """Finds roots with the quantum numbers `numbers` in the given spaces.

    Attributes
    ----------
    check
        What is known of the last roots returned: ``"searched"`` if every sector passed the test,
        ``"unfinished"`` if one did not, ``"followed"`` if they are those that the guesses name,
        ``"deferred"`` if a later solve will search.
    missed_under
        An energy under which a root is known to be missing.
    """

    def __init__(
        self,
        eigensolver: Eigensolver,
        spaces: list[Any],
        numbers: list[QuantumNumber],
        checkpoint: Any = None,
    ) -> None:
        self._eigensolver, self._numbers, self._checkpoint = eigensolver, numbers, checkpoint
        self._holder = eigensolver.holder
        self._sectors = [_Sector(space) for space in spaces]
        self._valence_bound = cache(ValenceBound.under)
        self.check, self.missed_under = "unfinished", np.inf

    def find(
        self, k: int, guesses: list[np.ndarray], aim: Aim, may_defer: Callable[[np.ndarray], bool]
    ) -> list[Root]:
        """k roots; fewer if there are no more, and none if they lie under too many unwanted.

        `may_defer` gets the energies that the guesses lead to, and says if they can go unchecked.
        """
        if guesses:
            shares = self._share_out(guesses, k)
            if aim is Aim.LOWEST:
                self._start_from(shares)
                roots = _wanted(self._sectors)[:k]
                if len(roots) == k and may_defer(np.array([root.value for root in roots])):
                    self.check = "deferred"
                    return roots
            elif roots := self._excited_states(k, shares, aim):
                self.check = "followed"
                return roots
        return self._lowest(k, self._sectors)

    def keep_to(self, k: int, guesses: list[np.ndarray]) -> list[Root]:
        """The roots that the guesses lead to, where only they can select the symmetry."""
        shares = self._share_out(guesses, k)
        if not self._follow(shares):
            self._start_from(shares)
        if not (roots := _wanted(self._sectors)[:k]):
            return self._lowest(k, self._sectors)
        self.check = "followed"
        return roots

    def _share_out(self, guesses: list[np.ndarray], k: int) -> list[Share]:
        spaces = [sector.space for sector in self._sectors]
        return share_out(spaces, guesses, min(k, len(guesses)), self._holder)

    def _excited_states(self, k: int, shares: list[Share], aim: Aim) -> list[Root]:
        """The roots that the guesses name, unless the ground state is among them.

        Guesses that resemble no roots name the lowest of their own symmetries, as they do for
        Davidson's method.
        """
        if self._follow(shares) and len(roots := _wanted(self._sectors)[:k]) == k:
            if aim is Aim.EXCITED:
                return roots
        else:
            self._start_from(shares)
            pairs = zip(self._sectors, shares, strict=True)
            own = [sector for sector, share in pairs if share.weight > self._eigensolver.tol**2]
            if len(own) in (0, len(shares)) or len(roots := self._lowest(k, own)) < k:
                return []
        self._save()
        # The roots that this may find must not replace the named ones in the file.
        checkpoint, self._checkpoint = self._checkpoint, None
        excited, self._checkpoint = self._has_root_under(roots[0].value), checkpoint
        return roots if excited else []

    def _follow(self, shares: list[Share]) -> bool:
        """Converge the roots that are like the guesses, and say whether all of them are."""
        for sector, (start, _) in zip(self._sectors, shares, strict=True):
            if start.shape[1]:
                self._solve(sector, start.shape[1], start, follow=True)
                states = [root.vector for root in sector.roots]
                if not holds_most_of(list(start.T), states, self._holder):
                    return False
        return True

    def _start_from(self, shares: list[Share]) -> None:
        for sector, (start, _) in zip(self._sectors, shares, strict=True):
            if start.shape[1]:
                self._solve(sector, start.shape[1], start)

    def _start_from_estimates(self, k: int, sectors: list[_Sector]) -> None:
        """Converge the roots that a small block of each sector puts lowest."""
        # Roots of an unwanted Lz are not lifted by a penalty, and take some of the lowest places.
        likely = k if all(number.penalised for number in self._numbers) else k + k // 2
        for sector in sectors:
            if len(sectors) == 1:  # it needs no ranking, and may have no exact blocks
                sector.levels = np.zeros(min(likely + 1, sector.space.shape[0]))
            else:
                sector.levels = self._eigensolver.estimates(sector.space, likely + 1)
        owners = np.repeat(np.arange(len(sectors)), [len(sector.levels) for sector in sectors])
        lowest = np.argsort(np.concatenate([sector.levels for sector in sectors]), kind="stable")
        counts = np.bincount(owners[lowest[:likely]], minlength=len(sectors))
        for sector, count in zip(sectors, counts.tolist(), strict=True):
            if count > sector.asked:
                self._solve(sector, count, columns(sector.roots) if sector.roots else None)

    def _lowest(self, k: int, sectors: list[_Sector]) -> list[Root]:
        if len(_wanted(sectors)) < k:
            self._start_from_estimates(k, sectors)
        together = True
        while True:
            roots = _wanted(sectors)[:k]
            last = roots[-1].value if len(roots) == k else np.inf
            edge = self._just_under(last)
            uncleared = [sector for sector in sectors if sector.cleared < edge]
            workable = [s for s in uncleared if edge < s.stuck or s.stuck == np.inf]
            if not workable:
                self.check = "unfinished" if uncleared else "searched"
                return roots
            if together and last < np.inf:
                together = False
                self._test_together(workable, last)
                continue
            sector = min(workable, key=_Sector.next_level)
            lead = self._test(sector, last) if last < np.inf else None
            if lead is None and last < np.inf:
                continue
            crowded = sector.asked >= _most_roots(k)
            if crowded and (self._numbers or lead is None):
                return []
            if lead is not None and (crowded or self._ran_out_under(sector, last)):
                sector.stuck, self.missed_under = edge, min(self.missed_under, edge)
            else:
                self._solve_for_more(sector, lead)

    def _has_root_under(self, energy: float) -> bool:
        edge = self._just_under(energy)
        if self._numbers:  # a lead may be to an unwanted root
            return any(root.value < edge for root in self._lowest(1, self._sectors))
        uncleared = (sector for sector in self._sectors if sector.cleared < edge)
        return any(self._test(sector, energy) is not None for sector in uncleared)

    def _test(self, sector: _Sector, last: float) -> np.ndarray | None:
        """Clear the sector up to the energy `last`, or return a lead to a root that was missed."""
        self._save()
        edge = self._just_under(last)
        if self._is_clear_by_valence(sector, last):
            sector.cleared = edge
            return None
        lead, finished, _ = self._eigensolver.search(sector.space, edge, self._known(sector, last))
        if lead is None and finished:
            sector.cleared = edge
        elif lead is None:
            sector.stuck = edge
        return lead

    def _is_clear_by_valence(self, sector: _Sector, last: float) -> bool:
        """Whether a lower bound, on far fewer determinants, has room for no root but those found.

        It may have, just over `last`, even if none was missed. The full test then decides.
        """
        space, tol = sector.space, self._eigensolver.tol
        found = [root for root in sector.roots if root.value <= last + tol]
        compiled = isinstance(space, SectorOperator) and space.hamiltonian.compiled
        usable = compiled and not is_small(space) and self._holder.team is None
        if not usable or any(root.residual > tol for root in found):
            return False
        above = last + tol * (1 + len(found) ** 0.5)  # the eigenvalues of all those found
        if (bound := self._valence_bound(space.hamiltonian, above)) is None:
            return False
        if (valence := bound.space_for(space)) is None:
            return True
        known = [root._replace(vector=bound.part_of(space, root.vector)) for root in found]
        lead, finished, _ = self._eigensolver.search(valence, above, known)
        return lead is None and finished

    def _test_together(self, sectors: list[_Sector], last: float) -> None:
        """The plain product serves all sectors at once, so that one search may clear them all."""
        sectors = [sector for sector in sectors if not is_small(sector.space)]
        if len(sectors) < 2 or sectors[0].space.hamiltonian.compiled:
            return
        union, edge = SectorUnion([sector.space for sector in sectors]), self._just_under(last)
        known = [
            root._replace(vector=union.padded(root.space, root.vector))
            for sector in sectors
            for root in self._known(sector, last)
        ]
        lead, finished, _ = self._eigensolver.search(union, edge, known)
        for sector in sectors if lead is None and finished else ():
            sector.cleared = edge

    def _known(self, sector: _Sector, last: float) -> list[Root]:
        """An unconverged root may end far under its value, so above `last` it is not known."""
        tol = self._eigensolver.tol
        return [root for root in sector.roots if root.residual <= tol or root.value <= last]

    def _just_under(self, energy: float) -> float:
        if energy == np.inf:
            return energy
        return energy - max(self._eigensolver.tol**2 / _TYPICAL_GAP, _ROUNDING * abs(energy))

    def _ran_out_under(self, sector: _Sector, energy: float) -> bool:
        tol = self._eigensolver.tol
        return any(root.residual > tol and root.value <= energy for root in sector.roots)

    def _solve_for_more(self, sector: _Sector, lead: np.ndarray | None) -> None:
        start = [root.vector for root in sector.roots] + ([] if lead is None else [lead])
        # Unwanted roots can be many, and finding them one by one would cost a solve for each.
        count = sector.asked + 1 + (sector.asked // 4 if self._numbers else 0)
        self._solve(sector, count, np.array(start).T if start else None)

    def _solve(self, sector: _Sector, count: int, start: Any, follow: bool = False) -> None:
        tol, size = self._eigensolver.tol, sector.space.shape[0]
        sector.asked = min(count, size)
        watch = self._checkpoint and partial(self._save_if_due, sector)
        sector.roots = self._eigensolver.solve(sector.space, sector.asked, start, follow, watch)
        sector.wanted = self._with_numbers([root for root in sector.roots if root.residual <= tol])
        sector.wanted += [root for root in sector.roots if not root.residual <= tol]
        if sector.asked == size:
            sector.cleared = np.inf

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.write(_wanted(self._sectors))

    def _save_if_due(self, active: _Sector, values: np.ndarray, iterates: list[np.ndarray]) -> None:
        if self._checkpoint.is_due():
            pairs = zip(values.tolist(), iterates, strict=True)
            roots = [Root(value, np.inf, x, active.space) for value, x in pairs]
            roots += _wanted([sector for sector in self._sectors if sector is not active])
            self._checkpoint.write(ascending(roots))

    def _with_numbers(self, roots: list[Root]) -> list[Root]:
        """The roots in the span of these that have the quantum numbers.

        Degenerate roots come mixed, so it is the span that is examined, not each root.
        """
        if not roots or not self._numbers:
            return roots
        space, vectors = roots[0].space, columns(roots)
        values, residuals = np.array([root[:2] for root in roots]).T
        kept = np.eye(len(roots))
        for number in self._numbers:
            measured = self._holder.total(number.measure(space, vectors))
            levels, mixtures = np.linalg.eigh(kept.T @ measured @ kept)
            kept = kept @ mixtures[:, abs(levels - number.value) < IMPURITY]
        if kept.shape[1] == len(roots):
            return roots
        energies, mixtures = np.linalg.eigh(kept.T * (values - values[0]) @ kept)
        energies, kept = energies + values[0], kept @ mixtures
        spreads = np.linalg.norm(kept * (values[:, None] - energies), axis=0)
        bounds, vectors = spreads + residuals @ abs(kept), vectors @ kept
        if (bounds > self._eigensolver.tol).any():
            return self._eigensolver.solve(space, len(energies), vectors, follow=True)
        return [Root(*root, space) for root in zip(energies, bounds, vectors.T, strict=True)]


def _most_roots(k: int) -> int:
    """How many roots one sector is solved for, at most, to find k wanted ones."""
    return 8 * k + 40


def _wanted(sectors: list[_Sector]) -> list[Root]:
    return ascending([root for sector in sectors for root in sector.wanted])
