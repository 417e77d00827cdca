"""The eigensolver as FCI uses it: on one symmetry sector at a time, with one tally for them all.

A *space* is a sector's operator, or any other with `embed` and `project` to and from CI vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh

from ..._services import Finding, Sweep, converge, require_memory, search_below, serial_blas
from .holder import ALONE, Holder
from .limits import WAY_OUT

_LEAST_VECTORS = 7  # for each column of the iteration, with the shortest history
_WORKSPACE = 8  # vectors that a product takes, with its input and output
# A step of the search is one product, and it may have to resolve a much smaller gap than a solve.
_SEARCH_STEPS_PER_CYCLE = 10
_DENSE_UP_TO = 250  # states, whose whole block costs less than the products of a solve or search
_ESTIMATE_SIZE = 60  # determinants whose block tells which sectors lie lowest


class Root(NamedTuple):
    value: float
    residual: float
    vector: np.ndarray
    space: Any


def is_small(space: Any) -> bool:
    """Whether LAPACK gets the space's whole matrix."""
    return space.shape[0] <= _DENSE_UP_TO and space.submatrix is not None


def columns(roots: list[Root]) -> np.ndarray:
    return np.array([root.vector for root in roots]).T


def ascending(roots: list[Root]) -> list[Root]:
    return sorted(roots, key=lambda root: root.value)


@dataclass
class Eigensolver:
    """The settings of one FCI solve, and what it has spent.

    Attributes
    ----------
    on_sweep
        Called with the space and the eigensolver's record of each sweep.
    reserved_bytes
        The part of `max_bytes` that is taken by other things than the iteration.
    """

    tol: float
    max_cycle: int
    max_bytes: float
    log: Any
    on_sweep: Callable[[Any, Any], None]
    holder: Holder = ALONE
    reserved_bytes: float = 0.0
    matvecs: int = 0
    search_matvecs: int = 0
    iterations: int = 0
    methods: list[str] = field(default_factory=list)
    short_of_memory: bool = False
    _matrices: dict[Any, np.ndarray] = field(default_factory=dict)

    def estimates(self, space: Any, k: int) -> np.ndarray:
        """Rough values of a space's lowest k roots."""
        size = _ESTIMATE_SIZE + 2 * k
        if space.shape[0] <= size:
            return np.linalg.eigvalsh(self._matrix(space))[:k]
        diagonal = space.diagonal()
        own = np.argpartition(diagonal, min(size, len(diagonal)) - 1)[:size]
        rows = self._whole(self._part(space).start + own)
        rows = rows[np.argsort(self._whole(diagonal[own]), kind="stable")[:size]]
        return np.linalg.eigvalsh(space.submatrix(rows))[:k]

    def solve(
        self, space: Any, k: int, start: Any, follow: bool = False, watch: Any = None
    ) -> list[Root]:
        """k low roots, or with `follow` those like `start`. They may be unconverged.

        `watch` gets the values and the iterates after each sweep.
        """
        if is_small(space) and not follow:
            return self._diagonalise(space, k)
        result = converge(
            space,
            k,
            start=start,
            tol=self.tol,
            maxiter=self.max_cycle,
            follow=follow,
            max_bytes=self._bytes_for(space, k),
            callback=lambda sweep: self.on_sweep(space, sweep),
            watch=watch,
            team=self.holder.team,
        )
        self.matvecs += result.matvecs
        self.iterations = max(self.iterations, result.iterations)
        self.methods += [name for name in result.method.split("+") if name not in self.methods]
        pairs = zip(result.eigenvalues, result.residual_norms, result.eigenvectors.T, strict=True)
        return ascending([Root(float(value), float(norm), x, space) for value, norm, x in pairs])

    def in_double(self, root: Root) -> Root:
        """The root with the exact Rayleigh quotient of its vector, if that takes a product.

        Corrections in single precision harm no residual, but enter the value at first order.
        """
        if is_small(root.space) or not hasattr(root.space, "matmat_single"):
            return root
        self.matvecs += 1
        excess = root.space.matmat(root.vector[:, None])[:, 0] - root.value * root.vector
        return root._replace(value=root.value + float(self.holder.total(root.vector @ excess)))

    def search(self, space: Any, edge: float, known: list[Root]) -> Finding:
        """Test whether H − edge is positive definite beside the `known` roots."""
        if is_small(space):
            known = [root._replace(vector=self._whole(root.vector)) for root in known]
            finding = self.holder.first(_factorise(self._matrix(space), edge, known))
            if finding.lead is not None:
                finding = finding._replace(lead=finding.lead[self._part(space)])
        else:
            finding = search_below(
                space,
                edge,
                columns(known) if known else None,
                values=np.array([root.value for root in known]),
                seed=len(known),
                max_steps=_SEARCH_STEPS_PER_CYCLE * self.max_cycle,
                team=self.holder.team,
            )
        self.matvecs += finding.matvecs
        self.search_matvecs += finding.matvecs
        outcome = "a root" if finding.lead is not None else "none" if finding.finished else "no end"
        self.log.debug(
            "IPT %s: search under e = %.10g, %s in %d products",
            *(space, edge, outcome, finding.matvecs),
        )
        return finding

    def _part(self, space: Any) -> slice:
        """The states of this process."""
        if self.holder.team is None:
            return slice(0, None)
        return slice(*space.edges[self.holder.rank :][:2])

    def _whole(self, part: np.ndarray) -> np.ndarray:
        return np.concatenate(self.holder.everyone(part))

    def _matrix(self, space: Any) -> np.ndarray:
        if space not in self._matrices:
            self._matrices[space] = space.submatrix(np.arange(space.shape[0]))
        return self._matrices[space]

    @serial_blas()
    def _diagonalise(self, space: Any, k: int) -> list[Root]:
        matrix = self._matrix(space)
        values, vectors = self.holder.first(eigh(matrix, subset_by_index=(0, k - 1)))
        norms = np.linalg.norm(matrix @ vectors - values * vectors, axis=0)
        self.methods += ["dense"] * ("dense" not in self.methods)
        self.on_sweep(space, Sweep(1, 0, values, norms, norms <= self.tol, "dense", 0))
        own = vectors[self._part(space)].T
        return [Root(*root, space) for root in zip(values, norms, own, strict=True)]

    def _bytes_for(self, space: Any, k: int) -> float:
        vector = space.shape[0] * space.dtype.itemsize
        require_memory(
            (_WORKSPACE + _LEAST_VECTORS * (k + 1)) * vector // self.holder.size,
            f"finding {k} root{'s' * (k > 1)} among the {space.shape[0]:,} states of a sector",
            WAY_OUT,
        )
        left = self.max_bytes - self.reserved_bytes - _WORKSPACE * vector
        lacking = _LEAST_VECTORS * (k + 1) * vector - left
        if lacking > 0 and not self.short_of_memory:
            self.short_of_memory = True
            self.log.warn(
                "IPT needs about %.0f MB more than max_memory, even with its shortest history",
                lacking / 1e6 / self.holder.size,
            )
        return max(0.0, left)


@serial_blas()
def _factorise(matrix: np.ndarray, edge: float, known: list[Root]) -> Finding:
    """The test of `search_below` by Cholesky's factorisation, with the known roots moved up."""
    shifted = matrix - edge * np.eye(len(matrix))
    if known:
        vectors = columns(known)
        shifted = shifted + 2 * np.linalg.norm(shifted, 1) * vectors @ vectors.conj().T
    try:
        cholesky(shifted)
    except LinAlgError:
        return Finding(eigh(shifted, subset_by_index=(0, 0))[1][:, 0], True, 0)
    return Finding(None, True, 0)
