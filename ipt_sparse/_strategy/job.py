"""One group's share of a solve."""

from dataclasses import dataclass, field

import numpy as np

from .._core.pairs import Pairs
from .._core.targets import Target
from .._types import HostArray


@dataclass
class Job:
    """Find `target`, from the vectors of `start` if any, with `rows` in the model space.

    A `trusted` start is kept even where it looks worse than the model's own states.
    """

    target: Target
    start: Pairs | None = None
    rows: HostArray = field(default_factory=lambda: np.empty(0, np.int64))
    trusted: bool = False
