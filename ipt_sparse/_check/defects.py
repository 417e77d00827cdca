"""Recognising eigenvectors of a general matrix that are not really independent."""

import numpy as np

from .._algebra import components, shared_components
from .._backends.arrays import Backend
from .._problem.pairs import Pairs
from .._types import HostArray

_NEIGHBOURS = 32


def defective(
    backend: Backend, pairs: Pairs, chosen: HostArray, tol: float, error: float
) -> HostArray:
    """Which of `chosen` belong to a cluster that a change of about `tol` would make defective.

    Two eigenvectors at a small angle merge under a change of about the angle times the distance
    between their eigenvalues. Those that lie far further apart than their `error` are distinct,
    however alike a mere scaling of the basis makes their vectors.
    """
    flagged = np.zeros(len(pairs), bool)
    ranking = np.argsort(pairs.values.real, kind="stable")
    for first in range(0, max(1, len(pairs) - _NEIGHBOURS), _NEIGHBOURS):
        run = ranking[first : first + 2 * _NEIGHBOURS]
        gram = pairs.gram(backend, run)
        close = abs(pairs.values[run, None] - pairs.values[run]) <= 100 * error
        for members in shared_components(components((abs(gram) > 0.99) & close)):
            angle = np.sqrt(max(np.linalg.eigvalsh(gram[np.ix_(members, members)])[0], 0))
            values = pairs.values[run[members]]
            flagged[run[members]] |= angle * abs(values - values.mean()).max() <= 10 * tol
    return flagged[chosen]
