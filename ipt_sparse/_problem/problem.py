"""Everything that a solve, or a part of one, is given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._operators.base import Operator
from .._options import Options, Settings
from .._types import NO_ROWS, HostArray, RowArray, in_precision
from .pairs import Failure, Pairs
from .record import Kept, Listener, Record
from .targets import Target
from .tolerance import Tolerance


class Fallback:
    """A solver that the iteration can give way to. This one stands for none."""

    def price(self, values: HostArray) -> float:
        """That of the whole solve, from rough eigenvalues; infinite if it cannot take over."""
        return np.inf

    def finds_diagonal_misleading(self) -> bool:
        """Whether the wanted eigenvectors lie far from the rows that IPT starts on."""
        return False


class Problem(NamedTuple):
    """Find `target` of `op`. A part of the work is a copy with other fields, by `_replace`.

    Attributes
    ----------
    tol, record, kept
        What the solve learns and finds. Its parts share the first two.
    start, keep_start
        Start vectors, and whether they stay even where they look worse than the model's states.
    rows
        Rows that the model space has to take in.
    crowded
        Whether more states are known to mix than any model short of the whole matrix can hold.
    """

    op: Operator
    target: Target
    options: Options
    settings: Settings
    tol: Tolerance
    record: Record
    kept: Kept
    start: Pairs | None = None
    keep_start: bool = False
    rows: HostArray = NO_ROWS
    fallback: Fallback = Fallback()
    crowded: bool = False

    @classmethod
    def of(
        cls,
        op: Operator,
        target: Target,
        options: Options,
        settings: Settings,
        listeners: Sequence[Listener] = (),
    ) -> "Problem":
        requested = None if options.tol is None else float(np.real(options.tol)) / op.residual_unit
        tol, record = Tolerance(requested, op.dtype), Record(op, options.maxiter, listeners)
        return cls(op, target, options, settings, tol, record, Kept())

    def starting_from(self, start: Pairs) -> "Problem":
        return self._replace(start=start, keep_start=True)

    def nothing(self, failure: Failure | None = None) -> Pairs:
        return Pairs.none(self.op.backend, self.op.dtype, failure)

    def note_sweep(self, method: str, values: HostArray, residuals: HostArray) -> None:
        self.record.note(method, values, residuals, self.tol.met(residuals))

    def note_scale(self, couplings: float, size: float) -> None:
        """Let the default tolerance follow these couplings, and eigenvalues of this size."""
        self.tol.note(self.op.effective(couplings), size)
        if least := self.op.least_size(self.tol.value):
            self.tol.note(0.0, self.op.effective(least))

    def note_scale_of(self, rows: HostArray) -> None:
        """As `note_scale`, from the entries of these rows, as far as they are known."""
        (levels,) = self.op.backend.gather(rows, self.op.diagonal)
        self.note_scale(self.op.coupling_norm(rows), abs(levels).max())

    def note_rounding(self, block: RowArray, values: HostArray, residual: float) -> bool:
        """Whether rounding one of these vectors leaves such a residual; `tol` then allows for it.

        Rounding follows every row that a vector reaches, and only the heaviest are known before.
        Random factors keep the terms of its product from cancelling. It costs that product.
        """
        op, backend = self.op, self.op.backend
        scrambled = in_precision(block * (3**0.5 * backend.noise(0)), op.dtype)
        images, duals = op.images_of(scrambled), op.duals(scrambled)
        sizes = np.sqrt([backend.dots(a, a).real.max() for a in (images, duals)])
        return self.tol.explains(residual, max(sizes[0], abs(values).max() * sizes[1]))

    @property
    def guards(self) -> int:
        return 0 if self.options.bare else self.target.guards(self.op.hermitian)

    @property
    def variational(self) -> bool:
        """Whether a larger subspace can only bring the Ritz values nearer the wanted ones."""
        return self.op.hermitian and self.target.extremal

    @property
    def goal(self) -> float:
        """The residual for each column. Those of Schur vectors add up in an eigenvector."""
        return self.tol.goal / (1 if self.op.hermitian else 1 + self.target.count**0.5)
