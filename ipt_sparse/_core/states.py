"""Which states of the model get a column."""

import numpy as np

from .._types import Small
from .block import Block
from .context import Context
from .model import Model
from .rows import guard_count
from .small import components, shared_components
from .targets import Labels, Span

_MOST_RIVALS = 24


def most_columns(context: Context) -> int:
    count = context.target.count
    return count + max(count + 16, min(400, (1 << 23) // context.op.n))


def first_states(context: Context, model: Model, block: Block, examined: Small) -> Small:
    """The states to add to the columns that `block` already has for the `examined` ones."""
    target = context.target
    if context.options.bare:
        return np.flatnonzero(~examined)
    if isinstance(target, Labels):
        return rival_states(target, model, block, examined)
    distances = target.distance(model.levels)(model.levels)
    inside = target.count if target.window is None else np.count_nonzero(distances <= 0)
    states = np.argsort(distances, kind="stable")[: inside + guard_count(context)]
    states = states[~examined[states]]
    return states[: max(0, target.count - len(block))] if context.options.follow else states


def reachable_states(
    target: Span, model: Model, block: Block, examined: Small, reach: float
) -> Small:
    """States that would be wanted if their levels moved by `reach`, nearest first."""
    distances = target.distance(block.estimates)(model.levels)
    states = np.argsort(distances, kind="stable")
    states = states[~examined[states]]
    lacking = target.count - len(block) if target.window is None else 0
    return states[: max(lacking, np.count_nonzero(distances[states] < reach))]


def rival_states(target: Labels, model: Model, block: Block, examined: Small) -> Small:
    """States to add until no label can weigh more in one that is left out than in its own."""
    shares = abs(model.states[:, np.searchsorted(model.rows, target.rows)]) ** 2
    shares[examined] = -1
    held, unseen = target.held(block.weights), 1 - block.weights.sum(axis=0)
    added = np.zeros(len(shares), bool)
    for label in np.flatnonzero(held <= 0.55):
        best, rest = held[label], unseen[label]
        for state in np.argsort(-shares[:, label], kind="stable")[:_MOST_RIVALS]:
            share = shares[state, label]
            if share < 0 or (best > 0 and (rest < 0.8 * best or share < 0.05 * best)):
                break
            added[state], best, rest = True, max(best, share), rest - share
    return np.flatnonzero(added)


def resonant_states(model: Model, anchors: Small, widths: Small, examined: Small) -> Small:
    """States with no column whose levels lie within the `widths` of these `anchors`."""
    close = abs(model.levels[anchors, None] - model.levels) < widths[:, None]
    return np.flatnonzero(close.any(axis=0) & ~examined)


def clusters_of(model: Model, anchors: Small, parts: Small, widths: Small) -> Small:
    """Link columns whose levels are closer than they are about to move, or that are mixed."""
    levels = model.levels[anchors]
    amplitudes = abs(parts @ model.dual[:, anchors])
    states = model.states[anchors]
    links = abs(levels[:, None] - levels) < widths[:, None]
    links |= amplitudes > 0.3 * np.diag(amplitudes)[:, None]
    links |= abs(states.conj() @ states.T) > 0.9
    return components(links)


def align_with_labels(context: Context, block: Block, columns: Small) -> None:
    """Within each eigenspace among `columns`, turn the vectors towards the labelled states."""
    backend, goal = context.op.backend, context.monitor.goal
    values = block.values[columns]
    for members in shared_components(components(abs(values[:, None] - values) <= goal / 4)):
        part = block.taken(backend, columns[members])
        gram = backend.inner(part.vectors, part.vectors)
        if np.linalg.eigvalsh(gram)[0] < 1e-4:
            continue
        basis = np.linalg.inv(np.linalg.cholesky(gram)).conj()
        amplitudes = basis @ backend.gather(context.target.rows, part.vectors)[0]
        labels = np.argsort(-(abs(amplitudes) ** 2).sum(axis=0), kind="stable")[: len(members)]
        # Clear labels get the nearest orthonormal vectors; the rest complete the basis.
        labels = labels[(abs(amplitudes[:, labels]) ** 2).sum(axis=0) > 0.1]
        left, _, right = np.linalg.svd(amplitudes[:, labels])
        left[:, : len(labels)] = left[:, : len(labels)] @ right
        weights = left.conj().T @ basis
        vectors, images = backend.mix(weights, part.vectors), backend.mix(weights, part.images)
        means = backend.dots(vectors, images)
        means = means.real if context.op.hermitian else means
        residuals = backend.residual_norms(vectors, images, means)
        if residuals.max() <= context.monitor.tol:
            chosen = backend.to_device(columns[members])
            block.vectors[chosen], block.images[chosen] = vectors, images
            block.values[columns[members]], block.residuals[columns[members]] = means, residuals
