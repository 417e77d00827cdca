"""Which basis states go into the model space."""

import numpy as np

from .._types import Long, Small
from .context import Context
from .targets import Labels

# Up to this size a product for each row costs little more than probing the diagonal would.
_WHOLE = 64
# On operators this small, Python's overhead for a sweep outweighs a few more products.
_CHEAP = 20_000
LARGEST_BAND = 500


def largest_model(context: Context) -> int:
    op, count = context.op, context.target.count
    if op.free_entries:
        return min(op.n, max(1500 if op.hermitian else 600, 2 * count))
    return min(op.n, max(4 * count, min(op.n // 4, 600), _WHOLE))


def guard_count(context: Context) -> int:
    if not context.guarded or isinstance(context.target, Labels):
        return 0
    if context.options.guards is not None:
        return context.options.guards
    return (1 if context.target.extremal else 2) + min(context.target.count // 16, 4)


def _first_size(context: Context) -> int:
    op, count = context.op, context.target.count
    if context.options.model_space is not None:
        return max(context.options.model_space, count)
    if op.n <= _WHOLE:
        return op.n
    if isinstance(context.target, Labels):
        return count
    columns = count + guard_count(context)
    if not op.free_entries:
        return columns + (8 if op.n <= _CHEAP else 0)
    # As large as can be diagonalised in the time of a few sweeps.
    affordable = (op.cost * columns * (1 if op.hermitian else 0.1)) ** (1 / 3)
    return max(columns + 24, min(int(affordable), 600))


def first_rows(context: Context) -> tuple[Small, bool]:
    """The rows to start with, and whether some that could hide a wanted eigenvalue are left out."""
    op, target = context.op, context.target
    diagonal = op.partition if context.options.bare else op.diagonal
    rows = target.nearest_rows(op.backend, diagonal, _first_size(context))
    if isinstance(target, Labels) and op.stored and context.options.model_space is None:
        band = band_rows(context, target)
        return np.union1d(rows, band if len(band) <= LARGEST_BAND else rows), False
    if op.radius is None or isinstance(target, Labels) or not context.guarded:
        return np.sort(rows), False
    limit = max(2 * len(rows), 150) if op.free_entries else len(rows) + 40
    discs, complete = reaching_discs(context, rows[: target.count], limit)
    if context.options.model_space is None:
        rows = np.hstack([rows, discs])
    return np.unique(rows), not complete


def band_rows(context: Context, labels: Labels) -> Small:
    """The rows that could be in resonance with `labels`, up to one more than `LARGEST_BAND`.

    A model with only part of a band misplaces its levels by more than their spacing.
    """
    op = context.op
    clearance = labels.distance(labels.levels)(op.diagonal) - 2 * op.radius
    return op.backend.smallest(clearance, LARGEST_BAND + 1, below=0)


def reaching_discs(context: Context, nearest: Small, limit: int) -> tuple[Small, bool]:
    """Rows whose Gershgorin discs reach the range of the rows `nearest`.

    Where there are over `limit` of them, discs say little. Then only those count that are far
    wider than the discs of `nearest`. Also returns False if that leaves cause for doubt.
    No proof will follow for a stored general matrix: it gets a higher limit, and doubt beyond it.
    """
    op = context.op
    if op.stored and not op.hermitian:
        limit = max(limit, largest_model(context))
    levels, radii = op.backend.gather(nearest, op.diagonal, op.radius)
    clearance = context.target.distance(levels)(op.diagonal)
    clearance -= op.radius
    rows = op.backend.smallest(clearance, limit + 1, below=0)
    if len(rows) <= limit:
        return rows, True
    clearance[op.radius <= 3 * radii.max()] = np.inf
    rows = op.backend.smallest(clearance, limit + 1, below=0)
    return rows[:limit], len(rows) <= limit if op.hermitian else not op.stored


def heavy_rows(context: Context, block: Long, columns: Small, rows: Small, least: float) -> Small:
    """Rows other than `rows` on which any of `columns` exceeds `least`, heaviest first."""
    backend = context.op.backend
    score = -backend.envelope(block, columns)
    backend.assign(score, rows, 0.0)
    return backend.smallest(score, largest_model(context), below=-least)
