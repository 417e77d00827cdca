"""The lowest roots that a method accepts, among those of one or more operators."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..._services import Asymmetric, solve
from .._report import Report, sweep_listener
from .amplitudes import Amplitudes
from .whole import WHOLE_COPIES, Spectrum, whole_spectrum

# A solve that falls short may be followed by this many times the products that it was allowed.
_PATIENCE = 10
_SHARE = 0.25  # of the threshold, for the iteration and for each step that makes roots orthogonal


class Root(NamedTuple):
    """`vector` is a unit column of `part`, or None for a second copy of the root before it."""

    value: float
    residual: float
    vector: Any
    part: "Part"


@dataclass(eq=False)
class Part:
    """An operator, each of whose roots counts `copies` times, and the work on it.

    Attributes
    ----------
    asked, highest
        How many roots its last solve was for, and the last of them, accepted or not.
    roots
        The accepted ones.
    converged, searched, missed
        Whether that solve converged, showed that it had left no root out, or found that it had.
    whole
        All its roots, once the iteration has fallen short and LAPACK has had the matrix.
    """

    name: str
    operator: Amplitudes
    start: np.ndarray | None = None
    copies: int = 1
    asked: int = 0
    highest: float = -np.inf
    roots: list[Root] = field(default_factory=list)
    converged: bool = True
    searched: bool = True
    missed: bool = False
    whole: Spectrum | None = None


@dataclass
class RootFinder:
    """The settings of one call of `kernel`, and what it has spent.

    Attributes
    ----------
    tol, threshold
        The residual to iterate to, and that up to which PySCF calls a root converged.
    accepts
        Says which eigenvalues are roots. Others are passed over.
    nearly_hermitian
        Whether an operator that should be Hermitian turned out not to be.
    """

    hermitian: bool
    tol: float
    threshold: float
    max_cycle: int
    max_bytes: float
    verify: bool
    log: Any
    accepts: Callable[[np.ndarray], np.ndarray] = np.isfinite
    matvecs: int = 0
    check_matvecs: int = 0
    iterations: int = 0
    methods: list[str] = field(default_factory=list)
    followed: bool = False
    nearly_hermitian: bool = False

    def lowest(self, parts: list[Part], k: int) -> list[Root]:
        """k roots, or all that there are. The diagonals say which parts are solved first."""
        for part, count in zip(parts, likely_counts(parts, k), strict=True):
            if count:
                self._solve(part, count)
        while True:
            roots = _ascending(parts)[:k]
            # A part whose roots end under the last one may have another before it.
            edge = np.inf if len(roots) < k else roots[-1].value - self.tol
            unsure = [part for part in parts if part.highest < edge and self._can_go_on(part)]
            if not unsure or (len(roots) == k and not self.verify):
                return roots
            part, spent, checks = unsure[0], self.matvecs, self.check_matvecs
            self._solve(part, part.asked + max(1, k - len(roots)))
            if len(roots) == k:
                self.check_matvecs = checks + self.matvecs - spent

    def follow(self, parts: list[Part]) -> list[Root]:
        """The roots that are most like the start of each part."""
        self.followed = True
        for part in parts:
            if part.start is not None:
                self._solve(part, part.start.shape[1])
        return _ascending(parts)

    def remeasured(self, root: Root, vector: np.ndarray) -> Root:
        """The root with another unit vector, whose residual costs a product."""
        self.matvecs += 1
        image = root.part.operator.matmat(vector[:, None])[:, 0]
        residual = float(np.linalg.norm(image - root.value * vector))
        return root._replace(vector=vector, residual=residual)

    def conclude(self, parts: list[Part], roots: list[Root]) -> tuple[np.ndarray, Report]:
        """Which roots have converged, and the report. Whatever is in doubt goes to the log."""
        residuals = np.array([root.residual for root in roots])
        searched = all(part.searched for part in parts)
        check = "skipped" if not self.verify else "searched" if searched else "unfinished"
        check = "followed" if self.followed else check
        missed = any(part.missed for part in parts)
        if missed:
            self.log.warn("IPT found that it had missed a root, and could not converge it")
        elif check == "unfinished":
            self.log.warn(
                "IPT could not finish its search for lower roots, so one may have been missed; "
                "raise max_cycle from %d, or ask for more roots",
                self.max_cycle,
            )
        report = Report(
            method="+".join(self.methods),
            product="pyscf",
            sectors=len(parts),
            matvecs=self.matvecs,
            iterations=self.iterations,
            residual_norms=residuals,
            check=check,
            search_matvecs=self.check_matvecs,
        )
        self.log.debug("IPT %s", report)
        return (residuals <= self.threshold) & (not missed and check != "unfinished"), report

    def _can_go_on(self, part: Part) -> bool:
        return part.converged and part.asked < part.operator.shape[0]

    def _solve(self, part: Part, count: int) -> None:
        part.asked = min(count, part.operator.shape[0])
        if part.whole is None:
            found = self._iterate_on_any(part)
            if not (part.converged and (part.searched or not self.verify)):
                self._read_whole_if_affordable(part)
        if part.whole is not None:
            found = part.whole.lowest(part.asked)
        part.highest = float(found.values.real.max())
        kept = self.accepts(found.values) | self.followed
        if not kept.all():
            self.log.warn(
                "IPT passes over the roots %s, as PySCF does: they are complex, or under "
                "positive_eig_threshold",
                found.values[~kept],
            )
        pairs = zip(found.values, found.residuals, found.vectors.T, strict=True)
        roots = [Root(float(value.real), float(norm), x, part) for value, norm, x in pairs]
        part.roots = sorted(compress(roots, kept), key=lambda root: root.value)
        if part.operator.dtype.kind != "c":
            part.roots = self._made_real(part.roots)
        if self.nearly_hermitian:
            part.roots = self._made_orthogonal(part.roots)

    def _iterate_on_any(self, part: Part) -> Spectrum:
        """Grids for exchange, and some solvent models, spoil the symmetry of a product a little."""
        before = part.operator.products
        try:
            return self._iterate(part)
        except Asymmetric:
            self.log.note("The product of %s is not symmetric; IPT solves it as it is", part.name)
            self.matvecs += part.operator.products - before
            self.hermitian, self.nearly_hermitian = False, True
            self.tol = min(self.tol, _SHARE * self.threshold)
            return self._iterate(part)

    def _iterate(self, part: Part) -> Spectrum:
        listen = sweep_listener(self.log, None)
        result, part.missed, check_matvecs = solve(
            part.operator,
            part.asked,
            hermitian=self.hermitian,
            start=part.start,
            tol=self.tol,
            maxiter=self.max_cycle,
            verify=self.verify,
            follow=self.followed,
            max_bytes=self.max_bytes,
            callback=lambda sweep: listen(part.name, sweep),
        )
        part.start, part.converged = result.eigenvectors, bool(result.converged.all())
        part.searched = result.checked != "unchecked"
        self.matvecs += result.matvecs
        self.check_matvecs += check_matvecs
        self.iterations = max(self.iterations, result.iterations)
        self._note_methods(result.method)
        return Spectrum(result.eigenvalues, result.residual_norms, result.eigenvectors)

    def _read_whole_if_affordable(self, part: Part) -> None:
        """Far from the diagonal the iteration can stall, but a small matrix need not defeat it."""
        size = part.operator.shape[0]
        needed = WHOLE_COPIES * size**2 * part.operator.dtype.itemsize
        too_dear = size > _PATIENCE * self.max_cycle * part.asked or needed > self.max_bytes
        if self.followed or too_dear:
            return
        self.log.info("IPT fell short on %s, and diagonalises all its %d states", part.name, size)
        part.whole = whole_spectrum(part.operator, self.hermitian)
        part.converged, part.searched, part.missed = True, True, False
        self.matvecs += size
        self._note_methods("dense")

    def _note_methods(self, names: str) -> None:
        self.methods += [name for name in names.split("+") if name not in self.methods]

    def _made_real(self, roots: list[Root]) -> list[Root]:
        """Errors can split a degenerate level into a conjugate pair, whose span is still real."""
        real = [root._replace(vector=root.vector.real) for root in roots]
        places = np.flatnonzero([root.vector.imag.any() for root in roots])
        gaps = np.diff([roots[place].value for place in places])
        for level in np.split(places, np.flatnonzero(gaps > self.tol) + 1) if len(places) else ():
            vectors = np.array([roots[place].vector for place in level])
            span = np.linalg.svd(np.vstack([vectors.real, vectors.imag]), full_matrices=False)[2]
            for place, vector in zip(level, span, strict=False):
                real[place] = self.remeasured(roots[place], vector)
        return real

    def _made_orthogonal(self, roots: list[Root]) -> list[Root]:
        """As far as that costs little of the tolerance: always within a degenerate level."""
        done: list[Root] = []
        for root in roots:
            vector = root.vector
            for earlier in done:
                overlap = np.vdot(earlier.vector, vector)
                if abs(overlap * (root.value - earlier.value)) <= _SHARE * self.threshold:
                    vector = vector - overlap * earlier.vector
            changed = vector is not root.vector
            done.append(self.remeasured(root, vector / np.linalg.norm(vector)) if changed else root)
        return done


def likely_counts(parts: list[Part], k: int) -> list[int]:
    """How many of the lowest k roots each part has, going by the diagonals."""
    levels = [np.sort(part.operator.diagonal().real)[:k] for part in parts]
    copies = [np.repeat(own, part.copies) for part, own in zip(parts, levels, strict=True)]
    last = np.sort(np.concatenate(copies))[:k][-1]
    return [int(np.count_nonzero(own <= last)) for own in levels]


def _ascending(parts: list[Part]) -> list[Root]:
    roots = [
        root._replace(vector=None) if copy else root
        for part in parts
        for root in part.roots
        for copy in range(part.copies)
    ]
    return sorted(roots, key=lambda root: root.value)


def pyscf_vectors(roots: list[Root]) -> list[Any]:
    return [
        None if root.vector is None else root.part.operator.embed(root.vector[:, None])[0]
        for root in roots
    ]
