"""The lowest roots that a method accepts, among those of one or more operators."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from ..._services import (
    Asymmetric,
    Clearance,
    Costs,
    Root,
    Sector,
    ascending,
    diagonalise,
    find_lowest,
    roots_of,
    solve,
)
from .._amplitudes import Amplitudes
from .._report import logged_report, sweep_listener

# A solve that falls short may be followed by this many times the products that it was allowed.
_PRODUCTS_AFTER_A_STALL = 10
_WHOLE_COPIES = 10  # of a matrix, at LAPACK's peak
_THRESHOLD_SHARE = (
    0.25  # of the threshold, for the iteration and for each step that makes roots orthogonal
)


class RootFinder:
    """The settings of one call of `method.kernel`, and what it has spent.

    It iterates to `margin` times the `threshold`, the residual up to which PySCF calls a root
    converged. Eigenvalues that it does not `accept` are passed over.
    """

    def __init__(
        self,
        method: Any,
        threshold: float,
        margin: float,
        hermitian: bool,
        accepts: Callable[[complex], bool] = lambda value: True,
    ) -> None:
        if not threshold > 0:
            raise ValueError(f"conv_tol must be positive, but is {method.conv_tol}")
        self.threshold, self.tol = threshold, margin * threshold
        self.hermitian, self.accepts, self.verify = hermitian, accepts, bool(method.ipt_verify)
        self.max_cycle = max(1, int(method.max_cycle))
        self.max_bytes = 1e6 * max(0, method.max_memory - lib.current_memory()[0])
        self._method, self.log, self.costs = method, logger.new_logger(method), Costs()

    def conclude(
        self, parts: list["Part"], roots: list[Root], followed: bool = False
    ) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """PySCF's flags of convergence, values and vectors. The method gets its report."""
        residuals = np.array([root.residual for root in roots])
        searched = "searched" if all(part.searched for part in parts) else "unfinished"
        check = "followed" if followed else searched if self.verify else "skipped"
        if missed := any(part.missed for part in parts):
            self.log.warn("IPT found that it had missed a root, and could not converge it")
        self.costs.matvecs = sum(part.operator.products for part in parts)
        self._method.ipt_report = logged_report(
            self.log, self.costs, self.max_cycle, "pyscf", len(parts), residuals, check
        )
        converged = (residuals <= self.threshold) & (not missed and check != "unfinished")
        vectors = [x if x is None else space.embed(x) for _, _, x, space in roots]
        return converged, np.array([root.value for root in roots]), vectors


class Part(Sector):
    """An operator, each of whose roots counts `copies` times, and the work on it.

    Each solve makes its own search, so a part is cleared as far as it has been solved.

    Attributes
    ----------
    roots
        The accepted ones. A second copy has None for its vector.
    converged, searched, missed
        Whether the last solve converged, showed that it had left no root out, or found that it had.
    """

    def __init__(
        self, finder: RootFinder, operator: Amplitudes, start: Any, copies: int = 1
    ) -> None:
        super().__init__(operator.shape[0])
        self._finder, self._copies = finder, copies
        self.operator, self.start = operator, start
        self.roots: list[Root] = []
        self.converged, self.searched, self.missed = True, True, False
        self._hermitian, self._tol, self._tested = finder.hermitian, finder.tol, False
        self._matrix: np.ndarray | None = None

    def estimates(self, count: int) -> np.ndarray:
        return np.repeat(np.sort(self.operator.diagonal().real)[:count], self._copies)

    def first_count(self, share: int) -> int:
        return -(-share // self._copies)

    def test(self, last: float) -> Clearance:
        self._tested = True
        return Clearance(not self._finder.verify or self.next_value >= last - self._tol)

    def next_count(self, lead: None, last: float, lacking: int) -> int:
        return self.asked + max(1, lacking) if self.converged else 0

    def solve(self, count: int, lead: None = None, follow: bool = False) -> None:
        finder, costs, before = self._finder, self._finder.costs, self.operator.products
        self.asked, checks = min(count, self.size), costs.search_matvecs
        if self._matrix is None:
            found = self._iterate(follow)
            fell_short = not (self.converged and (self.searched or not finder.verify))
            if fell_short and not follow and self._affords_matrix():
                finder.log.info("IPT fell short on %s, and diagonalises all of it", self.operator)
                self._matrix = self.operator.matrix()
        if self._matrix is not None:
            found = self._diagonalise(self._matrix)
        self.next_value = found[-1].value.real
        if others := [root.value for root in found if not (follow or finder.accepts(root.value))]:
            finder.log.warn(
                "IPT passes over the roots %s, as PySCF does: they are complex, or under "
                "positive_eig_threshold",
                np.array(others),
            )
        roots = [root._replace(value=root.value.real) for root in found if root.value not in others]
        if self.operator.dtype.kind != "c":
            roots = self._made_real(roots)
        if finder.hermitian and not self._hermitian:
            roots = self._made_orthogonal(roots)
        self.roots = roots + [root._replace(vector=None) for root in roots] * (self._copies - 1)
        self.values = [root.value for root in self.roots]
        if self._tested:  # then all of this is work for the search
            costs.search_matvecs = checks + self.operator.products - before

    def _iterate(self, follow: bool) -> list[Root]:
        finder, listen = self._finder, sweep_listener(self._finder.log, None)
        try:
            result, self.missed, check_matvecs = solve(
                self.operator,
                self.asked,
                hermitian=self._hermitian,
                start=self.start,
                tol=self._tol,
                maxiter=finder.max_cycle,
                verify=finder.verify,
                follow=follow,
                max_bytes=finder.max_bytes,
                callback=lambda sweep: listen(self.operator, sweep),
            )
        except Asymmetric:  # as exchange on a grid and some solvent models are, by a little
            finder.log.note(
                "The product of %s is not symmetric; IPT solves it as it is", self.operator
            )
            self._hermitian, self._tol = False, min(self._tol, _THRESHOLD_SHARE * finder.threshold)
            return self._iterate(follow)
        self.start, self.converged = result.eigenvectors, bool(result.converged.all())
        self.searched = result.checked != "unchecked"
        finder.costs.add(result.method, iterations=result.iterations)
        finder.costs.search_matvecs += check_matvecs
        return roots_of(result, self.operator)

    def _affords_matrix(self) -> bool:
        """Far from the diagonal the iteration can stall, but a small matrix need not defeat it."""
        needed = _WHOLE_COPIES * self.size**2 * self.operator.dtype.itemsize
        allowed = _PRODUCTS_AFTER_A_STALL * self._finder.max_cycle * self.asked
        return bool(self.size <= allowed and needed <= self._finder.max_bytes)

    def _diagonalise(self, matrix: np.ndarray) -> list[Root]:
        # A product that passes for Hermitian may still be skew by more than rounding.
        nearest = (matrix + matrix.conj().T) / 2 if self._hermitian else matrix
        result = diagonalise(nearest, self.asked, self._tol, self._hermitian)
        self.converged, self.searched, self.missed = True, True, False
        self._finder.costs.add("dense")
        return [
            Root(value, float(np.linalg.norm(matrix @ x - value * x)), x, space)
            for value, _, x, space in roots_of(result, self.operator)
        ]

    def _made_real(self, roots: list[Root]) -> list[Root]:
        """Errors can split a degenerate level into a conjugate pair, whose span is still real."""
        real = [root._replace(vector=root.vector.real) for root in roots]
        places = np.flatnonzero([root.vector.imag.any() for root in roots])
        gaps = np.diff([roots[place].value for place in places])
        for level in np.split(places, np.flatnonzero(gaps > self._tol) + 1) if len(places) else ():
            vectors = np.array([roots[place].vector for place in level])
            span = np.linalg.svd(np.vstack([vectors.real, vectors.imag]), full_matrices=False)[2]
            for place, vector in zip(level, span, strict=False):
                real[place] = remeasured(roots[place], vector)
        return real

    def _made_orthogonal(self, roots: list[Root]) -> list[Root]:
        """As far as that costs little of the tolerance: always within a degenerate level."""
        done: list[Root] = []
        for root in roots:
            vector = root.vector
            for earlier in done:
                overlap = np.vdot(earlier.vector, vector)
                if (
                    abs(overlap * (root.value - earlier.value))
                    <= _THRESHOLD_SHARE * self._finder.threshold
                ):
                    vector = vector - overlap * earlier.vector
            done.append(root if vector is root.vector else remeasured(root, vector))
        return done


def remeasured(root: Root, vector: np.ndarray) -> Root:
    """The root with another vector, normalised. Its residual costs a product."""
    vector = vector / np.linalg.norm(vector)
    image = root.space.matmat(vector[:, None])[:, 0]
    return root._replace(vector=vector, residual=float(np.linalg.norm(image - root.value * vector)))


def lowest(parts: list[Part], k: int) -> list[Root]:
    """k roots, or all that there are."""
    find_lowest(parts, k)
    return _lowest_in_hand(parts, k)


def followed(parts: list[Part], k: int) -> list[Root]:
    """The lowest k of the roots that are most like the start of each part."""
    for part in parts:
        if part.start is not None:
            part.solve(part.start.shape[1], follow=True)
    return _lowest_in_hand(parts, k)


def _lowest_in_hand(parts: list[Part], k: int) -> list[Root]:
    return ascending(root for part in parts for root in part.roots)[:k]


def root_count(count: Any, name: str) -> int:
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, but is {count!r}")
    return int(count)
