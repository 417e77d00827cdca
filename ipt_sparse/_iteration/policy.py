"""What a group of columns does next. It sees numbers only, never a vector or a matrix.

The map runs for as long as it contracts quickly. Trouble is answered by a wider model space if the
sweeps so far have paid for one, then by Rayleigh-Ritz, then by the fallback solver.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._operators.base import Prices
from .._problem.problem import Fallback
from .._types import NO_ROWS, TINY, HostArray

# Up to this size, reading a whole matrix costs little more than probing its diagonal would.
WHOLE_MATRIX = 64
# Diagonalising a larger Hermitian block takes over a second.
LARGEST_MODEL = 1500
# Free rows beyond the columns' own, which take no time to speak of.
_SPARE_ROWS = 16
# The series does much of a model's work, which is then worth only this share of its usual price.
_BESIDE_A_SERIES = 0.25
# A new model restarts the iteration, which a smaller gain in size would not repay.
_LEAST_WIDENING = 1.5
# A wider model saves about this share of the work that is left.
_SAVING = 0.3
# When nothing else is left to try, a model may cost this many times all the work before it.
_LAST_RESORT = 30
# A change of solver is not worth weighing for less than this many sweeps of one column.
_LEAST_SAVING = 30
# The map expands in the size of its steps, so it needs them smaller than the vectors.
LARGEST_STEP = 0.7


class Action(Enum):
    OPEN = auto()  # make the first model and columns
    MAP = auto()
    RITZ = auto()
    WIDEN = auto()
    WHOLE = auto()  # give the whole matrix to LAPACK
    FALL_BACK = auto()
    GIVE_UP = auto()
    STOP = auto()
    # The residuals are the operator's own asymmetry, or its rounding.
    SKEW = auto()
    ROUNDING = auto()


class Pace(NamedTuple):
    """Over any `sweeps` sweeps, each product should lower the logarithm of a residual by `gain`.

    A gain of 0.6 multiplies the residual by 0.55, and one of 0.25 by 0.78.
    """

    gain: float
    sweeps: int


# Below this pace the products that Rayleigh-Ritz saves outweigh its dense algebra.
BRISK = Pace(0.6, 4)
# Below this, eight digits take 75 sweeps: time to look at the alternatives.
STEADY = Pace(0.25, 10)
# Below these a method has stalled. Only a variational one is sure to pick up again, and one that
# the user has named has nothing to fall back on.
MOVING = Pace(0.03, 20)
MOVING_IF_VARIATIONAL = Pace(0.01, 50)
MOVING_IF_NAMED = Pace(0.001, 100)
# Residuals that rounding could account for get little time.
AT_ROUNDING = Pace(0.2, 3)


class Progress:
    """How fast the residuals have been falling, since the method or the model last changed."""

    def __init__(self) -> None:
        self._best: HostArray | None = None
        self._gains: list[tuple[float, int]] = []

    def note(self, residuals: HostArray, moved: HostArray, replaced: HostArray) -> None:
        """The columns `moved` have had a product. Those `replaced` now hold another state."""
        logs = np.log(np.maximum(residuals, TINY))
        if self._best is not None:
            self._best[replaced] = logs[replaced]
            gains = np.maximum(self._best - logs, 0)
            self._gains.append((float(gains[moved].sum()), len(moved)))
            logs = np.minimum(logs, self._best)
        self._best = logs

    def gain(self, sweeps: int) -> float:
        """The mean gain of a product in the last `sweeps` sweeps; infinite if there were fewer."""
        if len(self._gains) < sweeps:
            return np.inf
        gains, products = map(sum, zip(*self._gains[-sweeps:], strict=True))
        return float(gains / max(products, 1))

    def keeps(self, pace: Pace) -> bool:
        return self.gain(pace.sweeps) >= pace.gain


class Status(NamedTuple):
    """The columns that still have to converge.

    Attributes
    ----------
    to_gain
        The sum of the logarithms of their residuals over their goals; zero if none is left.
    largest_step
        The norm of the largest step that the map would give one of them.
    at_rounding
        Whether rounding errors could account for all their residuals.
    stuck
        Whether the method that is running can make no further step.
    values
        The eigenvalues of all the columns.
    """

    to_gain: float
    largest_step: float = 0.0
    at_rounding: bool = False
    stuck: bool = False
    values: HostArray = NO_ROWS


class Policy:
    """The decisions for one group.

    Parameters
    ----------
    variational
        Whether Rayleigh-Ritz is sure to converge: at an end of a Hermitian spectrum.
    fixed_model
        Whether the user chose the size of the model space.
    crowded
        Whether more states are known to mix than any model short of the whole matrix can hold.
    short_of_memory
        Whether a wider model or Rayleigh-Ritz would break a budget, and so are for need, not speed.
    spent_before
        The price of the work that earlier groups of this solve have done.
    whole
        Whether LAPACK may take over once the model would hold all rows.
    """

    def __init__(
        self,
        prices: Prices,
        method: str = "auto",
        variational: bool = False,
        fixed_model: bool = False,
        crowded: bool = False,
        fallback: Fallback | None = None,
        short_of_memory: bool = False,
        spent_before: float = 0.0,
        whole: bool = True,
    ) -> None:
        self._spent_before, self._whole = spent_before, whole
        self._map_pace = STEADY if short_of_memory else BRISK
        self._prices, self._variational, self._fixed_model = prices, variational, fixed_model
        self._automatic, self._fallback = method == "auto", fallback or Fallback()
        self._method = Action.RITZ if method == "ritz" else Action.MAP
        self._fixed_model |= crowded and prices.n > LARGEST_MODEL
        self._on_sweeps = self._on_models = 0.0
        self._columns = 0
        self.model_size = 0
        self.progress = Progress()

    @property
    def spent(self) -> float:
        return self._spent_before + self._on_sweeps + self._on_models

    def first_model_size(self, columns: int) -> int:
        """As many rows as cost one sweep, which is about the least that they can save."""
        prices = self._prices
        if prices.n <= WHOLE_MATRIX:
            return prices.n
        least = columns if prices.row else columns + _SPARE_ROWS
        share = _BESIDE_A_SERIES if self._automatic and prices.relaxation < np.inf else 1.0
        return min(prices.n, max(least, self._within(share * prices.sweep(columns, columns))))

    def note_model(self, size: int) -> None:
        self._on_models += self._prices.model(size)
        self.model_size = size

    def keep_model(self) -> None:
        """A wider model has turned out to be of no use."""
        self._fixed_model = True

    def note_columns(self, count: int) -> None:
        self._columns, self.progress = count, Progress()

    def note_sweep(self, residuals: HostArray, moved: HostArray, replaced: HostArray) -> None:
        self._on_sweeps += self._prices.overhead + self._sweep_price(len(moved))
        self.progress.note(residuals, moved, replaced)

    def prefer_ritz(self) -> None:
        """For columns that may resemble no state of the model."""
        if self._automatic:
            self._method = Action.RITZ

    def decide(self, status: Status) -> Action:
        if not status.to_gain:
            return Action.STOP
        if status.at_rounding and (status.stuck or not self.progress.keeps(AT_ROUNDING)):
            # Only Rayleigh-Ritz can tell rounding from a map that is merely slow.
            on_the_map = self._automatic and self._method is Action.MAP
            return self._turn_to_ritz() if on_the_map else Action.GIVE_UP
        if self._automatic and self._method is Action.MAP:
            return self._after_map(status)
        if not status.stuck and self.progress.keeps(STEADY):
            return Action.FALL_BACK if self._overdue(status) else self._method
        return self._when_slow(status)

    def _after_map(self, status: Status) -> Action:
        contracts = status.largest_step < LARGEST_STEP and not status.stuck
        if contracts and self.progress.keeps(self._map_pace):
            return Action.MAP
        gain = self.progress.gain(BRISK.sweeps) if contracts else 0.0
        # Rayleigh-Ritz gets the benefit of the doubt, unless it would start from the wrong rows.
        hoped_for = self._work_left(status, max(gain, STEADY.gain))
        if self._overdue(status) or (
            self._fallback.finds_diagonal_misleading()
            and self._fallback_costs_under(hoped_for, status)
        ):
            return Action.FALL_BACK
        if self._try_widening(self._credit(status, gain)):
            return self._wider
        return self._turn_to_ritz()

    def _turn_to_ritz(self) -> Action:
        self._method, self.progress = Action.RITZ, Progress()
        return Action.RITZ

    def _when_slow(self, status: Status) -> Action:
        pace = MOVING_IF_VARIATIONAL if self._variational else MOVING
        if self._method is Action.MAP:
            pace = MOVING_IF_NAMED
        stalled = status.stuck or not self.progress.keeps(pace)
        gain = self.progress.gain(STEADY.sweeps)
        if self._fallback_costs_under(self._work_left(status, gain), status):
            return Action.FALL_BACK
        if self._try_widening(self._credit(status, gain)):
            return self._wider
        if not stalled:
            return self._method
        if self._fallback.price(status.values) < np.inf:
            return Action.FALL_BACK
        if self._try_widening(_LAST_RESORT * (self._on_sweeps + self._on_models)):
            return self._wider
        return Action.GIVE_UP

    def _overdue(self, status: Status) -> bool:
        """Whether IPT has already cost what ARPACK would, and looks like costing as much again.

        The groups that are still to come are taken to cost what the earlier ones did.
        """
        ahead = self._work_left(status, self.progress.gain(BRISK.sweeps)) + self._spent_before
        return self._fallback_costs_under(min(self.spent, ahead), status)

    def _fallback_costs_under(self, budget: float, status: Status) -> bool:
        least = _LEAST_SAVING * (self._prices.product + self._prices.overhead)
        return budget > least and budget > self._fallback.price(status.values)

    def _work_left(self, status: Status, gain: float) -> float:
        """The price of finishing at this gain for each product, Python's time included."""
        products = _products_left(status, gain)
        return self._sweep_price(products) + self._prices.overhead * products / self._columns

    def _credit(self, status: Status, gain: float) -> float:
        """What a new model may cost.

        All models together may cost as much as the sweeps so far and the next few, and none more
        than its likely saving. Where Rayleigh-Ritz is not variational it is slow to make up for a
        poor model, so free rows may then cost as much as its whole trial.
        """
        prices, columns = self._prices, self._columns
        coming = BRISK.sweeps * prices.sweep(columns, columns)
        if not (self._variational or prices.row):
            coming = STEADY.sweeps * (prices.sweep(columns, columns, ritz=True) + prices.overhead)
        saving = _SAVING * self._sweep_price(_products_left(status, gain))
        return min(self._on_sweeps + coming - self._on_models, saving)

    def _try_widening(self, budget: float) -> bool:
        """If `budget` buys a model that is worth a restart, make that the `model_size`.

        The map then gets another chance.
        """
        size, n = self._within(budget), self._prices.n
        if (
            self._fixed_model
            or self.model_size == n
            or size < min(_LEAST_WIDENING * self.model_size, n)
        ):
            return False
        self.model_size = size
        if self._automatic:
            self._method = Action.MAP
        return True

    @property
    def _wider(self) -> Action:
        return Action.WHOLE if self.model_size == self._prices.n and self._whole else Action.WIDEN

    def _within(self, budget: float) -> int:
        return min(self._prices.rows_within(budget), self._prices.n, LARGEST_MODEL)

    def _sweep_price(self, products: float) -> float:
        return self._prices.sweep(products, self._columns, self._method is Action.RITZ)


def _products_left(status: Status, gain: float) -> float:
    return status.to_gain / max(0 if status.stuck else gain, MOVING_IF_VARIATIONAL.gain)
