"""The lowest roots of an operator that is split into sectors, which it does not couple.

First the likely roots are solved for. Then each sector must pass a test: that it has no other root
under the k-th. One that fails is solved again for more roots, from the vector that the test found.
Estimates decide only the order of the work, never the answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._types import HostArray


class Clearance(NamedTuple):
    """What a test shows. A `lead` is a start vector for a root that was missed."""

    passed: bool
    lead: Any = None


class Sector(ABC):
    """The work on `size` states. "Lowest" refers to its `values`, whatever they measure.

    Attributes
    ----------
    asked
        How many roots its last solve was for.
    values
        Those of the roots that count, each as often as it counts.
    next_value
        About where its next root lies. The sector with the lowest is tested first.
    cleared
        The value under which it has no other root.
    stuck
        The value at which its test could be neither passed nor mended.
    """

    def __init__(self, size: int) -> None:
        self.size, self.asked = size, 0
        self.values: Sequence[float] = ()
        self.next_value = self.cleared = -np.inf
        self.stuck: float | None = None

    @abstractmethod
    def estimates(self, count: int) -> HostArray:
        """Rough values of up to this many of its lowest roots, ascending."""

    @abstractmethod
    def solve(self, count: int, lead: Any) -> None:
        """Find `count` roots from those in hand and any lead. Sets the first three attributes."""

    @abstractmethod
    def test(self, last: float) -> Clearance:
        """Whether it has no other root under `last`. One that merely ties is none."""

    def first_count(self, share: int) -> int:
        """How many roots to solve for, if it seems to have this share of the values."""
        return share

    @abstractmethod
    def next_count(self, lead: Any, last: float, lacking: int) -> int:
        """How many to solve for after a failed test, or for `lacking` values; 0 if it is no use."""

    def is_open(self, last: float) -> bool:
        """Whether it may hide a root under `last`."""
        return self.asked < self.size and self.cleared < last


_S = TypeVar("_S", bound=Sector)


def find_lowest(
    sectors: Sequence[_S],
    k: int,
    likely: int | None = None,
    joint_test: Callable[[list[_S], float], None] | None = None,
) -> bool:
    """Solve until the sectors hold the lowest k values, or all. Returns whether that is sure.

    Unless they hold k already, the first solves are for the `likely` lowest, by default k.
    A `joint_test` gets one chance to clear the open sectors together.
    """
    if len(_values(sectors)) < k:
        for sector, count in zip(sectors, likely_counts(sectors, likely or k), strict=True):
            if count > sector.asked:
                sector.solve(count, None)
    while True:
        values = _values(sectors)
        lacking = max(k - len(values), 0)
        last = np.inf if lacking else values[k - 1]
        unsure = [sector for sector in sectors if sector.is_open(last)]
        workable = [sector for sector in unsure if sector.stuck is None or last < sector.stuck]
        if not workable:
            return not unsure
        if joint_test and not lacking:
            joint_test(workable, last)
            joint_test = None
            continue
        sector = min(workable, key=lambda sector: sector.next_value)
        passed, lead = Clearance(False) if lacking else sector.test(last)
        if passed:
            sector.cleared = last
        elif count := sector.next_count(lead, last, lacking):
            sector.solve(min(count, sector.size), lead)
        else:
            sector.stuck = last


def likely_counts(sectors: Sequence[Sector], k: int) -> list[int]:
    """How many roots of each sector to solve for, to have the k with the lowest estimates."""
    shares = [k]
    if len(sectors) > 1:
        estimates = [sector.estimates(k + 1) for sector in sectors]
        owners = np.repeat(np.arange(len(sectors)), [len(own) for own in estimates])
        lowest = np.argsort(np.concatenate(estimates), kind="stable")[:k]
        shares = np.bincount(owners[lowest], minlength=len(sectors)).tolist()
    pairs = zip(sectors, shares, strict=True)
    return [min(sector.first_count(share), sector.size) for sector, share in pairs]


def _values(sectors: Sequence[Sector]) -> list[float]:
    return sorted(value for sector in sectors for value in sector.values)
