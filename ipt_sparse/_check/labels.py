"""Whether a label could weigh more in an eigenvector that has not been found."""

import numpy as np

from .._iteration.pairs import Pairs
from .._iteration.targets import MAJORITY, Labels
from .._operators.base import Operator

# Weights that differ by less are equal, as those of two states in exact resonance are.
_TIE = 1e-6


def remainders(op: Operator, labels: Labels, found: Pairs) -> Pairs:
    """What `found` leaves of each label, if that could outweigh its vector and make a majority.

    Together with a vector that was found, it could do so in a degenerate level.
    """
    backend = op.backend
    amplitudes = found.duals(op).amplitudes(backend, labels.rows)
    weights = abs(amplitudes) ** 2
    held = labels.held(weights)
    unseen = np.flatnonzero(1 - weights.sum(axis=0) > np.maximum(held + _TIE, MAJORITY - held))
    vectors = backend.spread(np.eye(len(unseen)), labels.rows[unseen], found.vectors.dtype)
    for place, label in enumerate(unseen.tolist()):
        known = amplitudes[:, label].conj()
        vectors[place] -= found.combined(
            backend, known if vectors.dtype.kind == "c" else known.real
        )[0]
    return Pairs(labels.levels[unseen], vectors, np.full(len(unseen), np.inf))
