"""Splitting many targets into groups, so that time and memory grow only linearly with k.

Targets chosen by value are split into windows that overlap a little. Both neighbours find all
the eigenvalues in an overlap, so the seam can go through its widest gap and cuts no cluster.
Labels are split by energy, and those whose groups return the same vector are solved together.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._backends.cpu import sparse_residuals
from .._iteration.context import Context
from .._iteration.pairs import Pairs
from .._iteration.small import components, shared_components
from .._iteration.targets import Labels, Span
from .._operators.host import HostSparseMatrix
from .._operators.stored import DenseMatrix, Stored
from .._types import HostArray
from .dispatch import run_jobs
from .job import Job
from .locality import rows_of_one_state

# The columns of a group: the dense algebra grows as their square, but a dense product needs many.
_WIDTH, _DENSE_WIDTH = 48, 200
# Below this, the overlaps of the windows outweigh any gain.
_LEAST_WIDTH = 16
# The best ratio of a narrow group's work on rows to its time in Python, overlaps considered.
_WORK_OVER_OVERHEAD = 6
# An executor gets at least this many groups, of at least this many columns.
_FEW = 4
# A seam needs a gap of this share of the mean spacing, and of the couplings.
_SPACING_SHARE, _COUPLING_SHARE = 0.2, 0.003
# Eigenvalues within this many tolerances may be one. Two groups have then found the same vector if
# theirs overlap by more than this: for a Hermitian operator, and for a general one.
_SAME_LEVEL, _SAME_VECTOR = 1e3, {True: 1e-6, False: 0.5}


def group_width(context: Context) -> int:
    op, count, options = context.op, context.target.count, context.options
    if options.bare or context.target.follow:
        return count
    width = _DENSE_WIDTH if isinstance(op, DenseMatrix) else _WIDTH
    if options.executor is not None:
        return max(_FEW, min(width, count // _FEW))
    if count > 2 * _LEAST_WIDTH and (reach := rows_of_one_state(context)) < op.n / _WIDTH:
        # Each state has rows of its own. Then a group's work on its rows, too, grows as the square
        # of its width, and is best kept near the time that Python takes anyway.
        one_state = op.prices.sweep(1, _LEAST_WIDTH) * reach / op.n
        width = int(
            np.clip(
                (_WORK_OVER_OVERHEAD * op.prices.overhead / one_state) ** 0.5, _LEAST_WIDTH, width
            )
        )
        return count if count <= 1.5 * width else width
    return count if count <= 2 * width else width


def solve_in_groups(context: Context, job: Job) -> Pairs:
    width, target = group_width(context), context.target
    if width >= target.count:
        return run_jobs(context, [job], fresh=False)[0]
    op = context.op
    rows = target.nearest_rows(op.backend, op.diagonal, target.count)
    context.note_scale(op.coupling_norm(rows), abs(op.backend.gather(rows, op.diagonal)[0]).max())
    if isinstance(target, Labels):
        ranking = np.argsort(target.levels.real, kind="stable")
        groups = np.split(ranking, _cuts(target.levels.real[ranking], width)[1:-1])
        return solve_labels(context, job, target, groups)
    return _solve_windows(context, job, target, width)


def _cuts(keys: HostArray, width: int, least_gap: float = 0.0) -> list[int]:
    """Positions in sorted `keys`, about `width` apart, each at the widest gap near it."""
    cuts, gaps, leeway = [0], np.diff(keys), max(1, width // 6)
    while cuts[-1] + width + leeway < len(keys):
        low = cuts[-1] + width - leeway
        distinct = np.flatnonzero(gaps[low:] > least_gap)
        if not len(distinct):
            break
        low += distinct[0]
        cuts.append(low + 1 + int(gaps[low : low + 2 * leeway].argmax()))
    return [*cuts, len(keys)]


def _start_for(context: Context, job: Job, chosen: HostArray) -> Pairs | None:
    if job.start is None or not chosen.any():
        return None
    return job.start.taken(context.op.backend, np.flatnonzero(chosen))


def _with_values(context: Context, job: Job) -> Job:
    """A user's start vectors come without eigenvalues, which are needed to share them out."""
    if job.start is None or not np.isnan(job.start.values).any():
        return job
    op, quotients = context.op, []
    for part in job.start.batches(op.backend):
        if isinstance(op, HostSparseMatrix) and sp.issparse(part.vectors):
            op.tally.matvecs += len(part)
            adjoint = op.adjoint(np.unique(part.vectors.indices))
            images = sparse_residuals(adjoint, part.vectors, np.zeros(len(part)))
            quotients.append(part.vectors.conj().multiply(images).sum(axis=1))
        else:
            vectors = op.backend.to_device(part.dense())
            quotients.append(op.backend.dots(vectors, op.images_of(vectors)))
    values = np.hstack(quotients)
    return replace(job, start=replace(job.start, values=values.real if op.hermitian else values))


def _solve_windows(context: Context, job: Job, target: Span, width: int) -> Pairs:
    op, order = context.op, target.order
    job = _with_values(context, job)
    parts: list[Pairs] = []
    seams = [(-np.inf, 0.0)]
    covered = found = 0
    while found < target.count and seams[-1][0] < np.inf:
        size = min(op.n, covered + target.count - found + 2)
        rows = target.nearest_rows(op.backend, op.diagonal, size + 4 * width)
        keys = order.key(op.backend.gather(rows, op.diagonal)[0])
        least_gap = _least_gap(context, rows, keys)
        later = np.flatnonzero(np.diff(keys[size - 1 :]) > least_gap)
        if not len(later) and len(keys) < op.n:
            # A window would have to hold all of a long plateau; one group need not.
            return run_jobs(context, [job], fresh=False)[0]
        size += later[0] if len(later) else len(keys) - size
        cuts = [covered + cut for cut in _cuts(keys[covered:size], width, least_gap)]
        jobs = []
        for first, end in zip(cuts, cuts[1:], strict=False):
            seams.append(_seam(context, keys, end))
            low, high = seams[-2][0] - seams[-2][1], seams[-1][0] + seams[-1][1]
            start = None
            if job.start is not None:
                own = order.key(job.start.values)
                start = _start_for(context, job, (own >= low) & (own <= high))
            jobs.append(Job(Span(order, end - first, (low, high)), start, job.rows, job.keep_start))
        parts += run_jobs(context, jobs, fresh=True)
        shares = _shares(target, parts, seams)
        covered, found = size, sum(map(len, shares))
        if any(part.failure for part in parts):
            break
    pieces = [part.taken(op.backend, share) for part, share in zip(parts, shares, strict=True)]
    return Pairs.joined(op.backend, pieces)


def _least_gap(context: Context, rows: HostArray, keys: HostArray) -> float:
    """A seam in a narrower gap would split a plateau, which both windows would have to solve."""
    op, least = context.op, _SPACING_SHARE * float(np.ptp(keys)) / len(keys)
    if not isinstance(op, Stored):
        return least
    return max(least, _COUPLING_SHARE * float(np.median(op.backend.gather(rows, op.radius)[0])))


def _seam(context: Context, keys: HostArray, end: int) -> tuple[float, float]:
    """The key at which a window that holds `keys[:end]` stops, and how far it runs over."""
    if end == len(keys):
        return np.inf, 0.0
    nearby = keys[max(0, end - 4) : end + 4]
    spacing = np.ptp(nearby) / (len(nearby) - 1)
    return (keys[end - 1] + keys[end]) / 2, max(spacing, 4 * context.tol.value)


def _shares(target: Span, parts: list[Pairs], seams: list[tuple[float, float]]) -> list[HostArray]:
    """For each window, which of its pairs it contributes."""
    keys = [target.order.key(part.values) for part in parts]
    edges = [-np.inf]
    for number, (centre, overlap) in enumerate(seams[1:]):
        near = np.hstack(keys[number : number + 2])
        near = near[abs(near - centre) < overlap]
        if centre < np.inf:
            posts = np.hstack([centre - overlap, np.sort(near), centre + overlap])
            widest = np.diff(posts).argmax()
            centre = (posts[widest] + posts[widest + 1]) / 2
        edges.append(max(centre, edges[-1]))
    shares = []
    for own, low, high in zip(keys, edges, edges[1:], strict=False):
        ranking = np.argsort(own, kind="stable")
        shares.append(ranking[(own[ranking] > low) & (own[ranking] <= high)])
    return shares


def solve_labels(context: Context, job: Job, target: Labels, groups: list[HostArray]) -> Pairs:
    """`groups` hold positions among the labels."""
    backend = context.op.backend
    owners = np.empty(0, int)
    if job.start is not None:
        owners = abs(job.start.amplitudes(backend, target.rows)).argmax(axis=1)
    done: list[tuple[HostArray, Pairs]] = []
    while groups:
        labels = [Labels(target.rows[group], target.levels[group]) for group in groups]
        starts = [_start_for(context, job, np.isin(owners, group)) for group in groups]
        jobs = [Job(*pair) for pair in zip(labels, starts, strict=True)]
        for group, own, pairs in zip(groups, labels, run_jobs(context, jobs, True), strict=True):
            chosen = pairs.wanted(context.op, own)
            done.append((group, pairs.taken(backend, chosen[chosen >= 0])))
        joined = Pairs.joined(backend, [pairs for _, pairs in done])
        if context.monitor.interruption is not None:
            break
        sources = np.repeat(np.arange(len(done)), [len(pairs) for _, pairs in done])
        clashes = shared_components(_clashing(context, joined, sources, len(done)))
        groups = [np.hstack([done[member][0] for member in clash]) for clash in clashes]
        again = {member for clash in clashes for member in clash}
        done = [entry for number, entry in enumerate(done) if number not in again]
    return joined


def _clashing(context: Context, pairs: Pairs, sources: HostArray, count: int) -> HostArray:
    """Link the groups that returned vectors of one eigenvalue which are not orthogonal."""
    links = np.zeros((count, count), bool)
    ranking = np.argsort(pairs.values.real, kind="stable")
    breaks = np.diff(pairs.values.real[ranking]) > _SAME_LEVEL * context.tol.value
    for run in np.split(ranking, np.flatnonzero(breaks) + 1):
        if len(set(sources[run])) > 1:
            least = _SAME_VECTOR[context.op.hermitian]
            left, right = np.nonzero(abs(pairs.gram(context.op.backend, run)) > least)
            links[sources[run[left]], sources[run[right]]] = True
    return components(links)
