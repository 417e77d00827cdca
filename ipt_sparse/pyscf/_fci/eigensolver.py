"""The eigensolver as FCI uses it: on one symmetry sector at a time, with one tally for them all.

A *space* is a sector's operator, or any other with `embed` and `project` to and from CI vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._services import (
    Clearance,
    Costs,
    Root,
    Sweep,
    converge,
    diagonalise,
    require_memory,
    roots_of,
    search_below,
)
from .distribution import ALONE, RowDistribution
from .limits import WAY_OUT

_LEAST_VECTORS = 7  # for each column of the iteration, with the shortest history
_WORKSPACE = 8  # vectors that a product takes, with its input and output
# A step of the search is one product, and it may have to resolve a much smaller gap than a solve.
_SEARCH_STEPS_PER_CYCLE = 10
_DENSE_UP_TO = 250  # states, whose whole block costs less than the products of a solve or search
_ESTIMATE_SIZE = 60  # determinants whose block tells which sectors lie lowest


def is_small(space: Any) -> bool:
    """Whether LAPACK gets the space's whole matrix."""
    return space.shape[0] <= _DENSE_UP_TO and space.submatrix is not None


@dataclass
class Eigensolver:
    """The settings of one FCI solve, and what it has spent.

    `on_sweep` is called with the space and the eigensolver's record of each sweep.
    """

    tol: float
    max_cycle: int
    max_bytes: float
    log: Any
    on_sweep: Callable[[Any, Sweep], None]
    distribution: RowDistribution = ALONE
    costs: Costs = field(default_factory=Costs)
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
        callback = partial(self.on_sweep, space)
        if is_small(space) and not follow:
            self.costs.add("dense")
            return self._of_matrix(space, self._matrix(space), k, callback)
        result = converge(
            space,
            k,
            start=start,
            tol=self.tol,
            maxiter=self.max_cycle,
            follow=follow,
            max_bytes=self._bytes_for(space, k),
            callback=callback,
            watch=watch,
            team=self.distribution.team,
        )
        self.costs.add(result.method, result.matvecs, result.iterations)
        return roots_of(result, space)

    def in_double(self, root: Root) -> Root:
        """The root with the exact Rayleigh quotient of its vector, if that takes a product.

        Corrections in single precision harm no residual, but enter the value at first order.
        """
        if is_small(root.space) or not hasattr(root.space, "matmat_single"):
            return root
        self.costs.matvecs += 1
        excess = root.space.matmat(root.vector[:, None])[:, 0] - root.value * root.vector
        return root._replace(
            value=root.value + float(self.distribution.total(root.vector @ excess))
        )

    def search(self, space: Any, edge: float, known: list[Root]) -> Clearance:
        """Test whether H − edge is positive definite beside the `known` roots."""
        if is_small(space):
            finding, matvecs = self._search_matrix(space, edge, known), 0
        else:
            steps, team = _SEARCH_STEPS_PER_CYCLE * self.max_cycle, self.distribution.team
            finding, matvecs = search_below(space, edge, known, max_steps=steps, team=team)
        self.costs.matvecs += matvecs
        self.costs.search_matvecs += matvecs
        outcome = "none" if finding.passed else "no end" if finding.lead is None else "a root"
        details = (space, edge, outcome, matvecs)
        self.log.debug("IPT %s: search under e = %.10g, %s in %d products", *details)
        return finding

    def _search_matrix(self, space: Any, edge: float, known: list[Root]) -> Clearance:
        matrix = self._matrix(space) - edge * np.eye(space.shape[0])
        lift = 2 * np.linalg.norm(matrix, 1)
        for vector in (self._whole(root.vector) for root in known):
            matrix += lift * np.outer(vector, vector.conj())
        if self.distribution.first(_is_positive_definite(matrix)):
            return Clearance(True)
        (root,) = self._of_matrix(space, matrix, 1)
        return Clearance(True) if root.value >= 0 else Clearance(False, root.vector)

    def _part(self, space: Any) -> slice:
        """The states of this process."""
        if self.distribution.team is None:
            return slice(0, None)
        return slice(*space.edges[self.distribution.rank :][:2])

    def _whole(self, part: np.ndarray) -> np.ndarray:
        return np.concatenate(self.distribution.everyone(part))

    def _matrix(self, space: Any) -> np.ndarray:
        if space not in self._matrices:
            self._matrices[space] = space.submatrix(np.arange(space.shape[0]))
        return self._matrices[space]

    def _of_matrix(
        self, space: Any, matrix: np.ndarray, k: int, callback: Any = None
    ) -> list[Root]:
        """The first process's, as LAPACK may give another basis of a level on each."""
        roots = self.distribution.first(
            roots_of(diagonalise(matrix, k, self.tol, True, callback), None)
        )
        return [root._replace(vector=root.vector[self._part(space)], space=space) for root in roots]

    def _bytes_for(self, space: Any, k: int) -> float:
        vector = space.shape[0] * space.dtype.itemsize
        require_memory(
            (_WORKSPACE + _LEAST_VECTORS * (k + 1)) * vector // self.distribution.size,
            f"finding {k} root{'s' * (k > 1)} among the {space.shape[0]:,} states of a sector",
            WAY_OUT,
        )
        left = self.max_bytes - _WORKSPACE * vector
        lacking = _LEAST_VECTORS * (k + 1) * vector - left
        if lacking > 0 and not self.short_of_memory:
            self.short_of_memory = True
            self.log.warn(
                "IPT needs about %.0f MB more than max_memory, even with its shortest history",
                lacking / 1e6 / self.distribution.size,
            )
        return max(0.0, left)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
