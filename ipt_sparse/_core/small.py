"""Dense algebra on small matrices. Vectors are rows here, as they are in blocks."""

import numpy as np
import scipy.linalg

from .._types import Small


def among(rows: Small, ordered: Small) -> Small:
    """Which of `rows` are in the sorted and non-empty `ordered`."""
    return ordered[np.minimum(np.searchsorted(ordered, rows), len(ordered) - 1)] == rows


def eigenpairs(matrix: Small, hermitian: bool) -> tuple[Small, Small]:
    """Eigenvalues, and unit eigenvectors as rows. Real if they all can be."""
    if hermitian:
        values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    else:
        values, vectors = np.linalg.eig(matrix)
    return values, vectors.T


def ritz_pairs(gram: Small, projected: Small, hermitian: bool) -> tuple[Small, Small]:
    """Ritz values, and the weights that make unit Ritz vectors, from <z, z> and <z, Mz>."""
    sizes, directions = eigenpairs(gram, hermitian=True)
    basis = directions / np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1]))[:, None]
    values, vectors = eigenpairs(basis.conj() @ projected @ basis.T, hermitian)
    return values, vectors @ basis


def independent_shares(gram: Small, precision: float) -> Small:
    """For each vector, the share of its squared norm outside the span of those before it."""
    sizes = np.sqrt(np.maximum(np.diag(gram).real, 1e-300))
    scaled = gram / sizes[:, None] / sizes
    lift = 10 * len(gram) * precision
    return abs(np.diag(np.linalg.cholesky(scaled + lift * np.eye(len(gram))))) ** 2 - lift


def orthonormalising(gram: Small, floor: float) -> Small:
    """Weights that make an orthonormal basis, leaving out directions of squared size < floor."""
    sizes, directions = eigenpairs(gram, hermitian=True)
    return directions[sizes > floor] / np.sqrt(sizes[sizes > floor])[:, None]


def match(overlaps: Small, least: float) -> Small:
    """For each row a different column, such that the chosen square is far from singular.

    This is elimination with pivoting, clearest rows first. A row whose pivot is under `least`
    gets -1.
    """
    chosen = np.full(len(overlaps), -1)
    if not len(overlaps):
        return chosen
    rows = np.argsort(-abs(overlaps).max(axis=1), kind="stable")[: overlaps.shape[1]]
    (getrf,) = scipy.linalg.get_lapack_funcs(("getrf",), (overlaps,))
    factors, swaps, _ = getrf(overlaps[rows].T)
    columns = list(range(overlaps.shape[1]))
    for step, other in enumerate(swaps.tolist()):
        columns[step], columns[other] = columns[other], columns[step]
    chosen[rows] = np.where(abs(np.diag(factors)) >= least, columns[: len(rows)], -1)
    return chosen


def components(links: Small) -> Small:
    """Number each node by the first node of its connected component."""
    links = links | links.T
    names = np.arange(len(links))
    while True:
        merged = np.where(links, names, names[:, None]).min(axis=1, initial=len(links))
        if (merged == names).all():
            return names
        names = merged[merged]


def shared_components(names: Small) -> list[Small]:
    """The members of each component that has more than one."""
    values, counts = np.unique(names, return_counts=True)
    return [np.flatnonzero(names == name) for name in values[counts > 1]]
