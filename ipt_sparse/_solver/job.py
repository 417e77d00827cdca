"""One group's share of a solve."""

from dataclasses import dataclass, field

import numpy as np

from .._iteration.pairs import Pairs
from .._iteration.targets import Target
from .._types import HostArray


@dataclass
class Job:
    """Find `target`, from the vectors of `start` if any, with `rows` in the model space.

    With `keep_start` those vectors stay even where they look worse than the model's own states.
    """

    target: Target
    start: Pairs | None = None
    rows: HostArray = field(default_factory=lambda: np.empty(0, np.int64))
    keep_start: bool = False
