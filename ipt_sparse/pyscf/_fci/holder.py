"""Who holds the rows of the CI matrix. Here that is one process; `ranks` shares them out."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from . import tables
from .frames import Matrix
from .strings import Strings


class Holder:
    """All that the FCI engine does differently on several processes."""

    def held(self, strings: Strings) -> np.ndarray:
        """The strings whose rows are here, in ascending order."""
        return np.arange(len(strings))

    def links(self, strings: Strings) -> tables.Links:
        """Those of the held strings."""
        return tables.links(strings)

    def add_columns(
        self, product: Any, total: Matrix, flipped: Matrix, spin: int, sign: int
    ) -> None:
        """Add ± the transpose of a matrix by `spin`, whose rows each process has `flipped`."""
        (np.add if sign > 0 else np.subtract)(total.values, flipped.values, out=total.values)

    def linked_rows(self, product: Any, matrix: Matrix) -> Iterable[Matrix]:
        """The rows from elsewhere that the held ones link to, a block at a time."""
        return ()


ALONE = Holder()
