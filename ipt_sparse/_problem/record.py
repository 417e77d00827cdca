"""What the parts of one solve report to: the record of sweeps, and the work that is kept."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from .._operators.base import Operator
from .._options import DEFAULT_MAXITER
from .._result import Sweep
from .._types import HostArray
from .pairs import Pairs

logger = logging.getLogger("ipt_sparse")
Listener = Callable[[Sweep], object]


class Record:
    """It takes numbers in the operator's own unit. A `Sweep` has them in the user's.

    Attributes
    ----------
    sweeps
        The sweeps that the present group of columns has used.
    spent
        The price of the work of all finished groups.
    check_matvecs
        The products of the check, and of the repairs that it has led to.
    """

    def __init__(self, op: Operator, maxiter: int | None, listeners: Sequence[Listener]) -> None:
        self.tally, self.listeners = op.tally, listeners
        self._units = op.unit, op.residual_unit
        self.maxiter = maxiter or DEFAULT_MAXITER
        self.group = self._recorded_matvecs = -1
        self.sweeps = self.most_sweeps = self.check_matvecs = 0
        self.spent = 0.0
        self.history: list[Sweep] = []

    @property
    def exhausted(self) -> bool:
        return self.sweeps >= self.maxiter

    def next_group(self) -> None:
        self.group, self.sweeps = self.group + 1, 0

    def note(self, method: str, values: HostArray, residuals: HostArray, met: HostArray) -> None:
        """Count a sweep, unless nothing was multiplied since the last one."""
        if self.tally.matvecs != self._recorded_matvecs:
            self._recorded_matvecs = matvecs = self.tally.matvecs
            pairs = values * self._units[0], residuals * self._units[1], met
            self._add(Sweep(len(self.history) + 1, matvecs, *pairs, method, max(self.group, 0)))

    def absorb(self, other: "Record") -> None:
        """Take over the sweeps of a group that was solved elsewhere, renumbered."""
        self.next_group()
        before = self.tally.matvecs
        self.tally.matvecs += other.tally.matvecs
        for sweep in other.history:
            number, matvecs = len(self.history) + 1, before + sweep.matvecs
            self._add(replace(sweep, iteration=number, matvecs=matvecs, group=self.group))

    def _add(self, sweep: Sweep) -> None:
        self.sweeps += 1
        self.most_sweeps = max(self.most_sweeps, self.sweeps)
        self.history.append(sweep)
        if logger.isEnabledFor(logging.DEBUG):
            worst = sweep.residual_norms.max(initial=0)
            logger.debug("sweep %d, %s: worst residual %.1e", sweep.iteration, sweep.method, worst)
        for listener in self.listeners:
            listener(sweep)


def joined_methods(methods: Sequence[str]) -> str:
    """What ran, in order of first use. The model's own states are named only if they sufficed."""
    names = "+".join(methods).split("+")
    return "+".join(dict.fromkeys(name for name in names if name not in ("model", ""))) or "model"


def _unchanged(pairs: Pairs) -> Pairs:
    return pairs


class Kept:
    """The work so far, from which a partial result is made if an exception ends the solve.

    It is a tree, like the solve. `embed` maps the pairs of one part to those of its parent.
    """

    def __init__(self, embed: Callable[[Pairs], Pairs] = _unchanged) -> None:
        self._embed = embed
        self._pieces: list[Pairs | Callable[[], list[Pairs]]] = []

    def keep(self, piece: Pairs | Callable[[], list[Pairs]]) -> None:
        """In place of all before. Work that is under way is given as a way to read it."""
        self._pieces = [piece]

    def part(self, embed: Callable[[Pairs], Pairs] = _unchanged) -> "Kept":
        """Room for more, beside what is kept."""
        self._pieces.append(part := Kept(embed))
        return part

    def __call__(self) -> list[Pairs]:
        lists = (piece() if callable(piece) else [piece] for piece in self._pieces)
        return [self._embed(pairs) for own in lists for pairs in own if len(pairs)]
