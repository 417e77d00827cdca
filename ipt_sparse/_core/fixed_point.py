"""The IPT map, Z <- Z - G o (MZ - Z Lambda), with an accelerator.

Each column is anchored to a state of the model, on which its amplitude never changes; Lambda is
read off the anchors of MZ. Columns whose anchors are close in energy form a cluster: they hold
their amplitudes on all of its anchors and share a small matrix Lambda, so they cannot merge.
"""

import numpy as np

from .._types import Small, double, epsilon, is_single
from .accelerators import ACX, Anderson, Picard
from .block import Block, Gauge, Reading
from .context import SINGLE_ERROR, TRUSTED_DRIFT, Context
from .model import Model
from .monitor import Patience
from .small import independent_shares, shared_components
from .targets import Span

_WIDE = 32
_DEPTH = 5
_BUDGETED_DEPTH = 8
# A history this small costs next to nothing to keep long.
_SMALL_DEPTH = 12
_SMALL_BYTES = 1 << 17


class FixedPoint:
    """Iterates the leading columns of a block: one for each of `anchors`.

    Attributes
    ----------
    lost
        Columns that ran away from their anchors, or fell onto other columns.
    stalled
        Whether it gave up on any column that is needed.
    """

    def __init__(
        self,
        context: Context,
        model: Model,
        block: Block,
        anchors: Small,
        clusters: Small,
        floors: Small,
    ) -> None:
        self._context, self._block = context, block
        self._model = model.on_device(context.op.backend)
        self._anchors, self._clusters, self._floors = anchors, clusters, floors
        self._together = clusters[:, None] == clusters
        count = len(anchors)
        self._frozen = np.zeros((count, len(model.rows)), bool)
        self._frozen[:, anchors] = self._together
        self._active = np.arange(count)
        self.lost = np.zeros(len(block), bool)
        self.stalled = False

        automatic = context.options.method == "auto"
        self._patience = Patience(count, *((0.25, 7) if automatic else (0.9, 100)))
        self._largest_square = 30.0 if automatic else 1e8
        self._accelerator = accelerator = self._choose_accelerator(count)
        self.name = accelerator.name
        self._move_slots = accelerator.depth - 1 if accelerator.remembers_moves else 1
        backend, dtype = context.op.backend, block.vectors.dtype
        slots = accelerator.depth + self._move_slots
        self._history = backend.empty(slots, count, dtype=backend.history_dtype(dtype))
        self._gram = np.zeros((count, accelerator.depth, accelerator.depth), double(dtype))
        self._sweep = 0
        self._drift = np.zeros(count)
        self._previous = np.full(count, np.inf)
        self._single = context.op.has_single and automatic

    def _choose_accelerator(self, count: int) -> Picard:
        options, backend = self._context.options, self._context.op.backend
        if options.method in ("picard", "acx"):
            return Picard() if options.method == "picard" else ACX()
        dtype = self._block.vectors.dtype
        slot_bytes = count * backend.n * backend.history_dtype(dtype).itemsize
        depth = _DEPTH - (backend.history_dtype(dtype) == dtype)
        if slot_bytes <= _SMALL_BYTES:
            depth = _SMALL_DEPTH
        if options.max_bytes is not None:
            spare = options.max_bytes - 4 * len(self._block) * backend.n * dtype.itemsize
            depth = int(np.clip((spare / slot_bytes + 1) // 2, 2, _BUDGETED_DEPTH))
        return Anderson(depth, 1e-6 if is_single(dtype) else 1e-12)

    @property
    def finished(self) -> bool:
        return not len(self._active)

    def _step_slots(self) -> Small:
        depth = self._accelerator.depth
        return np.arange(max(0, self._sweep - depth + 1), self._sweep + 1) % depth

    def read(self) -> tuple[Small, Small]:
        op, block, active = self._context.op, self._block, self._active
        slots = self._step_slots()
        with np.errstate(invalid="ignore"):  # a non-finite product is reported by the reading
            gauge = self._gauge()
        reading = gauge.read(op, op.partition, self._model, block, self._history, slots)
        self._gram[active[:, None], slots, slots[-1]] = reading.dots
        self._gram[active[:, None], slots[-1], slots] = reading.dots.conj()
        block.note(active, reading)
        self._retire(reading)
        return self._context.progress(block)

    def _gauge(self) -> Gauge:
        """All of it stays on the device, so that a sweep waits only for its final sums."""
        model, block, active = self._model, self._block, self._active
        backend, together = self._context.op.backend, self._together[active[:, None], active]
        columns, anchors, floors, frozen = map(
            backend.to_device,
            (active, self._anchors[active], self._floors[active], self._frozen[active]),
        )
        whole = backend.gather_on_device(model.rows, block.vectors, block.images)
        parts, image_parts = (part[columns] for part in whole)
        dual = model.dual[:, anchors]
        held, pushed = parts @ dual, image_parts @ dual
        if np.count_nonzero(together) == len(active):
            multipliers = np.diag(pushed.diagonal() / held.diagonal())
        else:
            together = backend.to_device(together)
            multipliers = np.linalg.solve((held * together).T, (pushed * together).T).T * together
        if block.vectors.dtype.kind != "c":
            multipliers = multipliers.real
        return Gauge(active, parts, image_parts, multipliers, model.levels[anchors], floors, frozen)

    def _retire(self, reading: Reading) -> None:
        """Clusters leave whole: when converged, clear of the wanted range, or going nowhere."""
        context, active = self._context, self._active
        together = self._together[active[:, None], active]
        # Diagonalising a cluster mixes its residuals, so their total has to be small enough.
        residuals = np.sqrt(together @ reading.residuals**2)
        drift = together @ self._drift[active]
        goal = context.monitor.goal
        converged = (residuals + drift <= goal) & (drift <= TRUSTED_DRIFT * goal)
        needed = together @ context.contenders(self._block)[active]
        self.lost[active] = together @ (reading.squares > self._largest_square) & ~converged
        stalled = self._patience.stalled(active, residuals, context.rounding)
        hopeless = stalled | self.lost[active]
        self.stalled |= bool((needed & ~converged & hopeless).any())
        self._active = active[needed & ~converged & ~hopeless]

    def step(self) -> None:
        op, block, active = self._context.op, self._block, self._active
        slots = self._step_slots()
        gram = self._gram[active[:, None, None], slots[:, None], slots]
        steps, moves = self._accelerator.weights(gram)
        ring = np.arange(self._sweep - moves.shape[1], self._sweep + 1) % self._move_slots
        ring += self._accelerator.depth
        rough = self._choose_single()
        block.stale[active] = block.worked[active] = True
        weights, slots = np.concatenate([steps, moves], 1), np.concatenate([slots, ring[:-1]])
        op.backend.advance(block.vectors, active, weights, self._history, slots, int(ring[-1]))
        op.add_single(self._history[int(ring[-1])], active[rough], block.images)
        op.apply(block.vectors, active[~rough], block.images)
        block.stale[active] = False
        self._sweep += 1

    def _choose_single(self) -> Small:
        """Which images to update by a single precision product with the move alone.

        Each column gets one exact product, late enough that the errors after it are negligible.
        """
        active, goal = self._active, self._context.monitor.goal
        if not self._single:
            return np.zeros(len(active), bool)
        residuals = self._block.residuals[active]
        rate = np.where(self._sweep, np.minimum(residuals / self._previous[active], 1), 1)
        self._previous[active] = np.maximum(residuals, 1e-300)
        drift = self._drift[active] + SINGLE_ERROR * residuals
        share = self._together[active].sum(axis=1)
        late = residuals * rate <= np.maximum(1000 * goal / share, 0.1 * drift)
        if len(active) >= _WIDE:
            late[:] = late.mean() > 0.7  # one wide product is much cheaper than two narrow ones
        rough = ~late | (drift * share <= TRUSTED_DRIFT * goal)
        self._drift[active] = np.where(rough, drift, 0)
        return rough

    def close(self) -> None:
        del self._history
        op, block, count = self._context.op, self._block, len(self._anchors)
        goal = self._context.monitor.goal
        stale = self._together @ (block.stale[:count] | (self._drift > TRUSTED_DRIFT * goal))
        block.stale[:count] = stale
        usable = ~stale & ~self.lost[:count]
        converged = usable & ~(self._together @ (block.residuals[:count] > goal))
        done = self._settle(np.flatnonzero(converged))
        for cluster in shared_components(self._clusters):
            if usable[cluster[0]] and not (done | self.lost)[cluster].any():
                block.rotate(op, cluster)
                done[cluster] = True
        block.normalise(op.backend, np.flatnonzero(~done[:count] & block.worked[:count]))

    def _settle(self, columns: Small) -> Small:
        """Find converged columns that copy others. Returns those that it made orthonormal."""
        op, block = self._context.op, self._block
        done = np.zeros(len(block), bool)
        if len(columns) < 2:
            return done
        vectors = block.taken(op.backend, columns).vectors
        gram = op.backend.inner(vectors, vectors)
        least = 0.01 if op.hermitian else np.sqrt(epsilon(op.dtype))
        distinct = independent_shares(gram, epsilon(op.dtype)) > least
        self.lost[columns[~distinct]] = True
        self.stalled |= not distinct.all()
        if op.hermitian and not self._orthogonal_enough(gram):
            block.rotate(op, columns[distinct], gram[np.ix_(distinct, distinct)])
            done[columns[distinct]] = True
        return done

    def _orthogonal_enough(self, gram: Small) -> bool:
        """A window's vectors need not be more orthogonal to each other than to the next one's."""
        target = self._context.target
        if not isinstance(target, Span) or target.window is None:
            return False
        return bool(abs(gram - np.diag(gram.diagonal())).max() < 1e-9)
