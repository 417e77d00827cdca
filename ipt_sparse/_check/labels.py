"""Whether a label could weigh more in an eigenvector that has not been found."""

import numpy as np

from .._core.pairs import Pairs
from .._core.targets import Labels
from .._operators.base import Operator

# Weights that differ by less are equal, as those of two states in exact resonance are.
_TIE = 1e-6


def remainders(op: Operator, labels: Labels, found: Pairs) -> Pairs:
    """What `found` leaves of each label, where that is more than the label's own vector holds."""
    backend = op.backend
    amplitudes = found.duals(op).amplitudes(backend, labels.rows)
    weights = abs(amplitudes) ** 2
    unseen = np.flatnonzero(1 - weights.sum(axis=0) > labels.held(weights) + _TIE)
    vectors = backend.spread(np.eye(len(unseen)), labels.rows[unseen], found.vectors.dtype)
    for place, label in enumerate(unseen.tolist()):
        known = amplitudes[:, label].conj()
        vectors[place] -= found.combined(
            backend, known if vectors.dtype.kind == "c" else known.real
        )[0]
    return Pairs(labels.levels[unseen], vectors, np.full(len(unseen), np.inf))
