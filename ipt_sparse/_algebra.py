"""Dense algebra on small matrices. Vectors are rows here, as they are in blocks."""

from itertools import pairwise

import numpy as np

from ._backends.blas import scipy_linalg
from ._types import TINY, HostArray

# Beyond this ratio of sizes, leaving out the couplings is as accurate as LAPACK would be with them.
_WALL = 1e7


def eigenpairs(matrix: HostArray, hermitian: bool) -> tuple[HostArray, HostArray]:
    """Eigenvalues, and unit eigenvectors as rows. Real if they all can be."""
    if hermitian:
        values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    else:
        values, vectors = np.linalg.eig(matrix)
    return values, vectors.T


def schur_eigenpairs(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """`eigenpairs` of a nearly triangular matrix.

    LAPACK's standard solver would balance it, and magnify the errors of the vectors without limit.
    """
    values, vectors = scipy_linalg().eig(matrix, np.eye(len(matrix)), check_finite=False)
    return values, vectors.T / np.linalg.norm(vectors, axis=0)[:, None]


def independent_factor(gram: HostArray, least: float) -> tuple[HostArray, HostArray]:
    """Which vectors have over the share `least` of their squared norm outside the span of those
    kept before them, and the Cholesky factor of their scalar products."""
    kept, factor = np.zeros(len(gram), bool), np.zeros_like(gram)
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j].conj()
        kept[j] = column[0].real > least * gram[j, j].real
        if kept[j]:
            factor[j:, j] = column / np.sqrt(column[0].real)
    return kept, factor[np.ix_(kept, kept)]


def orthonormalising(gram: HostArray, floor: float) -> HostArray:
    """Weights that make an orthonormal basis, leaving out directions of squared size < floor.

    It mixes all the vectors. `independent_factor` is for those whose order ranks them.
    """
    sizes, directions = eigenpairs(gram, hermitian=True)
    return directions[sizes > floor] / np.sqrt(sizes[sizes > floor])[:, None]


def match(overlaps: HostArray) -> HostArray:
    """For each row a different column, such that the chosen square is far from singular.

    Rows that lie mostly on one column take it. The rest is elimination with pivoting, clearest rows
    first.
    """
    sizes = abs(overlaps)
    chosen, largest = sizes.argmax(axis=1), sizes.max(axis=1)
    clear = (largest > 0.5**0.5) & (np.bincount(chosen)[chosen] == 1)
    if clear.all():
        return chosen
    rows = np.argsort(-largest, kind="stable")
    rows, free = rows[~clear[rows]], np.ones(overlaps.shape[1], bool)
    free[chosen[clear]] = False
    rest = overlaps[rows]
    for step, row in enumerate(rows.tolist()):
        chosen[row] = column = np.where(free, abs(rest[step]), -1).argmax()
        free[column], later = False, rest[step + 1 :]
        if abs(rest[step, column]) > TINY**0.5:
            later -= later[:, column, None] * (rest[step] / rest[step, column])
    return chosen


def nearest_pairing(values: HostArray, others: HostArray) -> HostArray:
    """For each of `values` in turn, the position of the nearest of `others` that is still free."""
    distances = abs(values[:, None] - others)
    chosen = distances.argmin(axis=1)
    if len(set(chosen.tolist())) < len(chosen):
        for j, row in enumerate(distances):
            chosen[j] = row.argmin()
            distances[:, chosen[j]] = np.inf
    return chosen


def beyond_a_wall(matrix: HostArray) -> HostArray | None:
    """The rows whose diagonal dwarfs the rest, if any. LAPACK's rounding would follow them."""
    diagonal = matrix.diagonal()
    sizes = abs(diagonal - diagonal[abs(diagonal).argmin()])
    if sizes.max() / _WALL <= abs(matrix[0, 1:]).max(initial=0):  # which spares the pass below
        return None
    steps, couplings = np.sort(sizes), abs(matrix - np.diag(diagonal)).max()
    (walls,) = np.nonzero(steps[1:] / _WALL > steps[:-1] + couplings)
    return np.asarray(sizes > steps[walls[0]]) if len(walls) and couplings else None


def gap_to_others(values: HostArray, spectrum: HostArray) -> float:
    """How far from the first of `values` a `spectrum` has one more eigenvalue than they are."""
    if not 0 < len(values) < len(spectrum):
        return 0.0
    return float(np.partition(abs(spectrum - values[0]), len(values))[len(values)])


def close_groups(values: HostArray, gap: float, joined: HostArray | None = None) -> list[HostArray]:
    """The sets of two or more values that steps of at most `gap` connect.

    Each of the positions `joined` counts as connected to the next.
    """
    if values.dtype.kind == "c" or joined is not None:
        links = abs(values[:, None] - values) <= gap
        if joined is not None:
            links[joined, joined + 1] = True
        return shared_components(components(links)) if np.count_nonzero(links) > len(values) else []
    ranking = values.argsort(kind="stable")
    ordered = values[ranking]
    close = ordered[1:] - ordered[:-1] <= gap
    if not close.any():
        return []
    ends = [0, *(np.flatnonzero(~close) + 1).tolist(), len(values)]
    return [np.sort(ranking[first:end]) for first, end in pairwise(ends) if end > first + 1]


def components(links: HostArray) -> HostArray:
    """Number each node by the first node of its connected component."""
    links = links | links.T
    names = np.arange(len(links))
    while True:
        merged = np.where(links, names, names[:, None]).min(axis=1, initial=len(links))
        if (merged == names).all():
            return names
        names = merged[merged]


def shared_components(names: HostArray) -> list[HostArray]:
    """The members of each component that has more than one."""
    return [np.flatnonzero(names == name) for name in np.flatnonzero(np.bincount(names) > 1)]
