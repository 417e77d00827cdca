"""Sharing start vectors out among the symmetry sectors."""

from typing import Any, NamedTuple

import numpy as np

from .distribution import RowDistribution

_DEPENDENT = 1e-10  # an eigenvalue of the Gram matrix of unit guesses that counts as zero
# A degenerate level has at most five components (a D term) that can lie in different sectors.
# A guess with less weight than a fifth in each sector is therefore no mixture of one level.
_SCATTERED = 0.15
# A determinant is half singlet and half triplet, so lighter directions than the k-th count too.
_LIGHTEST_SHARE = 0.1


class Share(NamedTuple):
    """What one sector has of the span of the guesses.

    `start` holds orthonormal columns, and `weight` is the most that a unit guess has in the sector.
    """

    start: np.ndarray
    weight: float


def share_out(
    spaces: list[Any], guesses: list[np.ndarray], k: int, distribution: RowDistribution
) -> list[Share]:
    """The k heaviest directions, and any nearly as heavy; none if the guesses are scattered."""
    orthonormalising = _orthonormalising(guesses, distribution)
    parts = [np.array([space.project(x) for x in guesses]).T @ orthonormalising for space in spaces]
    spectra = [np.linalg.eigh(distribution.total(part.conj().T @ part)) for part in parts]
    heaviest = np.sort(np.concatenate([weights for weights, _ in spectra]))[::-1][:k]
    usable = len(heaviest) == k and heaviest[-1] > _SCATTERED
    least = _LIGHTEST_SHARE * heaviest[-1] if usable else np.inf
    return [
        Share(
            part @ (axes[:, weights > least] / np.sqrt(weights[weights > least])),
            float(weights.max(initial=0)),
        )
        for part, (weights, axes) in zip(parts, spectra, strict=True)
    ]


def holds_most_of(
    guesses: list[np.ndarray], states: list[np.ndarray], distribution: RowDistribution
) -> bool:
    """Whether the span of the guesses has over half of each mixture of the orthonormal `states`."""
    overlaps = np.array([[np.vdot(state, guess) for guess in guesses] for state in states])
    held = distribution.total(overlaps) @ _orthonormalising(guesses, distribution)
    return bool(np.linalg.eigvalsh(held @ held.conj().T)[0] > 0.5)


def _orthonormalising(guesses: list[np.ndarray], distribution: RowDistribution) -> np.ndarray:
    """The coefficients of an orthonormal basis for the span of the guesses."""
    gram = distribution.total(np.array([[np.vdot(x, y) for y in guesses] for x in guesses]))
    if not np.isfinite(gram).all():
        raise ValueError("ci0 contains NaN or infinity; pass ci0=None to start afresh")
    lengths = np.sqrt(gram.diagonal().real)
    lengths[lengths == 0] = 1
    sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = sizes > _DEPENDENT
    return axes[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]
