"""The iterates Z, their images MZ, and what a sweep reads off them."""

from dataclasses import dataclass, fields

import numpy as np

from .._backends.arrays import DOTS, NORM, PULL, RAYLEIGH, RESIDUAL, SHIFT, Backend, StepRule
from .._operators.base import Operator, not_finite
from .._types import Long, Small, able_to_hold, epsilon
from .model import Model
from .small import eigenpairs, ritz_pairs

# A guard's eigenvalue is trusted to within this many times its second-order correction.
_SECOND_ORDER_MARGIN = 2.0


@dataclass
class Block:
    """Candidate eigenpairs.

    Attributes
    ----------
    estimates, slack
        Where each eigenvalue is heading, and how far off that may be.
    worked
        Whether a vector is anything more than a state of the model.
    stale
        Whether an image is out of date, or not accurate enough to vouch for a residual.
    weights
        The squared amplitudes on the basis states that label the wanted pairs, if any do.
    """

    vectors: Long
    images: Long
    values: Small
    residuals: Small
    estimates: Small
    slack: Small
    worked: Small
    stale: Small
    weights: Small

    @classmethod
    def unread(
        cls, vectors: Long, images: Long, values: Small, labels: int, worked: bool
    ) -> "Block":
        unknown = np.full(len(values), np.inf)
        values = values.astype(able_to_hold(np.float64, values))
        flags = np.full(len(values), worked), np.zeros(len(values), bool)
        readings = values, unknown, values.copy(), unknown.copy()
        return cls(vectors, images, *readings, *flags, np.zeros((len(values), labels)))

    def __len__(self) -> int:
        return len(self.values)

    def taken(self, backend: Backend, columns: Small) -> "Block":
        """The given columns. Leading ones share our memory."""
        if np.array_equal(columns, np.arange(len(columns))):
            return Block(*(getattr(self, f.name)[: len(columns)] for f in fields(self)))
        chosen = backend.to_device(columns)
        small = (getattr(self, f.name)[columns] for f in fields(self)[2:])
        return Block(self.vectors[chosen], self.images[chosen], *small)

    def joined(self, backend: Backend, other: "Block") -> "Block":
        if not len(self) or not len(other):
            return self if len(self) else other
        pairs = [[getattr(self, f.name), getattr(other, f.name)] for f in fields(self)]
        return Block(*map(backend.xp.concatenate, pairs[:2]), *map(np.concatenate, pairs[2:]))

    def widen(self, values: Small) -> None:
        """Turn complex, if `values` are."""
        dtype = able_to_hold(self.vectors.dtype, values)
        self.vectors = self.vectors.astype(dtype, copy=False)
        self.images = self.images.astype(dtype, copy=False)
        self.values = self.values.astype(able_to_hold(self.values.dtype, values), copy=False)
        self.estimates = self.estimates.astype(self.values.dtype, copy=False)

    def note(self, columns: Small, reading: "Reading") -> None:
        self.values[columns], self.residuals[columns] = reading.values, reading.residuals
        self.estimates[columns], self.slack[columns] = reading.estimates, reading.slack

    def normalise(self, backend: Backend, columns: Small) -> None:
        if not len(columns):
            return
        vectors = [self.vectors[column] for column in columns.tolist()]
        norms = np.sqrt(backend.dots(vectors, vectors).real)
        for column, norm in zip(columns.tolist(), norms.tolist(), strict=True):
            self.vectors[column] *= 1 / norm
            self.images[column] *= 1 / norm

    def open_out(self, op: Operator) -> None:
        """Make the columns orthonormal without losing any, however nearly parallel they are.

        The eigenvectors of a general matrix can be, and their differences are then what is left
        of their invariant subspace.
        """
        backend, floor = op.backend, 100 * epsilon(op.dtype)
        for _ in range(4):
            sizes, directions = eigenpairs(backend.inner(self.vectors, self.vectors), True)
            weights = directions / np.sqrt(np.maximum(sizes, floor))[:, None]
            self.stale[:] = stale = self.stale.any() or sizes[0] < 1e-2
            for block in (self.vectors,) if stale else (self.vectors, self.images):
                backend.mix(weights, block, out=block)
            if sizes[0] > 1e-2:
                break
        op.apply(self.vectors, np.flatnonzero(self.stale), self.images)
        self.stale[:] = False

    def rotate(self, op: Operator, columns: Small, gram: Small | None = None) -> None:
        """Replace independent `columns` by the unit Ritz vectors of their span."""
        backend = op.backend
        part = self.taken(backend, columns)
        gram = backend.inner(part.vectors, part.vectors) if gram is None else gram
        values, weights = ritz_pairs(gram, backend.inner(part.vectors, part.images), op.hermitian)
        # Each column stays near its old eigenvalue, so that its flags still apply.
        places = np.argsort(np.argsort(part.values.real, kind="stable"))
        ranking = np.argsort(values.real, kind="stable")[places]
        values, weights = values[ranking], weights[ranking]
        if weights.dtype.kind == "c" and self.vectors.dtype.kind != "c":
            self.widen(weights)
            part = self.taken(backend, columns)
        self.stale[columns] = True
        shared = np.array_equal(columns, np.arange(len(columns)))
        for whole, piece in ((self.vectors, part.vectors), (self.images, part.images)):
            backend.mix(weights, piece, out=piece)
            if not shared:
                whole[backend.to_device(columns)] = piece
        self.values[columns] = self.estimates[columns] = values
        self.stale[columns] = False


@dataclass
class Reading:
    """One measurement of some columns; all but `squares` and `dots` are for unit vectors.

    `pull` is the size of an eigenvalue's second-order correction, summed without cancellation.
    """

    values: Small
    residuals: Small
    estimates: Small
    slack: Small
    pull: Small
    squares: Small
    dots: Small


@dataclass
class Gauge:
    """What fixes the map for the `active` columns, whose model-space parts are given.

    Their residuals are MZ - `multipliers` @ Z. `shifts` stand in for their eigenvalues in the
    gaps, which are at least `floors` wide, and `frozen` marks the model states on which a
    column's amplitude is held.
    """

    active: Small
    parts: Small
    image_parts: Small
    multipliers: Small
    shifts: Small
    floors: Small
    frozen: Small

    def read(
        self, op: Operator, diagonal: Long, model: Model, block: Block, history: Long, slots: Small
    ) -> Reading:
        """Measure the columns, and leave their steps in `history[slots[-1]]`."""
        shifts = self.shifts if block.vectors.dtype.kind == "c" else self.shifts.real
        with np.errstate(over="ignore", invalid="ignore"):
            forces = self.image_parts - self.multipliers @ self.parts
            steps, model_pull = model.steps(forces, shifts, self.floors, self.frozen)
            rule = StepRule(
                self.active, self.multipliers, shifts, self.floors, diagonal, model.rows, steps
            )
            sums = op.backend.measure(block.vectors, block.images, rule, history, slots)
        sums, model_pull, self.multipliers = op.backend.to_host(sums, model_pull, self.multipliers)
        if not np.isfinite(sums[:, RESIDUAL]).all():
            raise not_finite("the operator's product")
        return self._interpret(sums, model_pull, op.hermitian)

    def _interpret(self, sums: Small, model_pull: Small, hermitian: bool) -> Reading:
        squares = sums[:, NORM].real
        own = self.multipliers.diagonal()
        coupling = abs(self.multipliers - np.diag(own)).sum(axis=1)
        offsets = np.where(coupling > 0, 0, sums[:, RAYLEIGH] / squares)
        residuals = np.sqrt(abs(sums[:, RESIDUAL].real / squares - abs(offsets) ** 2))
        # However small a gap, a coupling cannot move an eigenvalue by more than its own size.
        pull = np.minimum((sums[:, PULL].real + model_pull) / squares, residuals)
        values = estimates = own + offsets
        slack = np.minimum(2 * residuals, 2 * _SECOND_ORDER_MARGIN * pull + residuals / 4)
        if hermitian:
            values = values.real
            shift = np.minimum(np.maximum(sums[:, SHIFT].real / squares, -pull), pull)
            estimates = values + shift
            slack = np.minimum(residuals + abs(shift), _SECOND_ORDER_MARGIN * pull)
        return Reading(
            values, residuals, estimates, slack + coupling, pull, squares, sums[:, DOTS:]
        )


def read_ritz_vectors(
    op: Operator, model: Model, block: Block, labels: Small, floors: Small, steps: Long
) -> tuple[Reading, Small, Small]:
    """Measure unit vectors at their present values, with one step of the map left in `steps`.

    Their span already covers the model states that they resemble, so those are all frozen.
    Also returns these states, and the vectors' parts in the model space.
    """
    parts, image_parts = op.backend.gather(model.rows, block.vectors, block.images)
    anchors = model.anchors(parts)
    frozen = np.zeros(len(model.rows), bool)
    frozen[anchors[anchors >= 0]] = True
    columns, values = np.arange(len(block)), block.values
    gauge = Gauge(columns, parts, image_parts, np.diag(values), values, floors, frozen)
    reading = gauge.read(op, op.diagonal, model, block, steps[None], np.zeros(1, np.int64))
    block.note(columns, reading)
    block.weights[:] = abs(parts[:, np.searchsorted(model.rows, labels)]) ** 2
    return reading, anchors, parts
