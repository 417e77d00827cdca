"""Sharing the wanted roots out among symmetry sectors. The eigensolver does the rest."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._options import Options
from .._run import run
from ._quantum_numbers import QuantumNumber

_SCOUT_SIZE = 60  # determinants whose block tells which sectors lie lowest
_IMPURITY = 0.05  # in S² or Lz², whose eigenvalues within a sector are at least 2 apart
_SCATTERED = 0.15  # a guess with no more weight than this in any sector names no state
_LEAST_VECTORS = 7  # for each column of the iteration, with the shortest history
_WORKSPACE = 8  # vectors that a product takes, with its input and output


class Root(NamedTuple):
    value: float
    residual: float
    vector: np.ndarray
    space: Any


@dataclass
class _Progress:
    """`roots` are all that a space has under `floor`; `wanted` those of the right symmetry."""

    space: Any
    levels: np.ndarray
    floor: float = -np.inf
    asked: int = 0
    roots: list[Root] = field(default_factory=list)
    wanted: list[Root] = field(default_factory=list)

    def next_level(self) -> float:
        return float(self.levels[min(self.asked, len(self.levels) - 1)])


@dataclass
class Search:
    """The settings of one solve, and its tally.

    Attributes
    ----------
    reserved_bytes
        The part of `max_bytes` that is taken by other things than the iteration.
    doubt
        The lowest energy at which a root may have been missed because the sweeps ran out.
    """

    tol: float
    max_cycle: int
    max_bytes: float
    log: Any
    reserved_bytes: float = 0.0
    matvecs: int = 0
    iterations: int = 0
    methods: list[str] = field(default_factory=list)
    doubt: float = np.inf
    short_of_memory: bool = False

    def lowest(
        self, spaces: list[Any], k: int, numbers: list[QuantumNumber], margin: float = 0.0
    ) -> list[Root]:
        """The k lowest roots with these quantum numbers, and a few more if within `margin`.

        There are fewer if the spaces have no more, and none if they lie under too many others.
        """
        enough = 2 * k + 4 if margin else k
        most = 8 * k + 40 if numbers else enough
        likely = k if all(number.penalised for number in numbers) else k + k // 2
        states = [_Progress(space, _scout(space, likely + 1, len(spaces))) for space in spaces]
        expected = _kth(np.concatenate([state.levels for state in states]), likely)
        for state in sorted(states, key=lambda state: state.levels[0]):
            if count := int(np.sum(state.levels[:likely] <= expected)):
                self._extend(state, count, _ceiling(states, k) + margin, numbers)
        while True:
            ceiling = _ceiling(states, k) + margin
            unfinished = [s for s in states if s.floor < ceiling and len(s.wanted) < enough]
            if not unfinished:
                roots = [root for s in states for root in s.wanted if root.value <= ceiling]
                return _lowest(roots, enough)
            state = min(unfinished, key=_Progress.next_level)
            if state.asked >= most:
                return []
            self._extend(state, min(state.asked + 1 + state.asked // 4, most), ceiling, numbers)

    def follow(
        self,
        spaces: list[Any],
        guesses: list[np.ndarray],
        k: int,
        numbers: list[QuantumNumber],
        downhill: bool = False,
    ) -> list[Root]:
        """The roots that these full vectors lead to; fewer than k if they do not span enough.

        Guesses that resemble no root, and all if `downhill`, lead to their sectors' lowest.
        """
        roots = []
        for space, start in zip(spaces, _split(spaces, guesses, k), strict=True):
            if count := start.shape[1]:
                found, exhausted = self._solve(space, count, start, follow=not downhill)
                if not (downhill or exhausted or _resembles(start, found)):
                    found, exhausted = self._solve(space, count, _columns(found))
                roots += found if exhausted else self._select(found, numbers)
        return _lowest(roots, k)

    def _extend(
        self, state: _Progress, count: int, ceiling: float, numbers: list[QuantumNumber]
    ) -> None:
        size = state.space.shape[0]
        start = _columns(state.roots) if state.roots else None
        found, exhausted = self._solve(state.space, min(count, size), start, ceiling=ceiling)
        state.asked = count
        state.roots = [root for root in found if root.value <= ceiling or root.residual <= self.tol]
        state.wanted = state.roots if exhausted else self._select(state.roots, numbers)
        # The ceiling only comes down, so a space with a root clear of it is done.
        done = len(state.roots) < len(found) or len(found) == size
        state.floor = np.inf if done else found[-1].value
        if exhausted:
            unsettled = [root.value - root.residual for root in found if root.residual > self.tol]
            self.doubt = min(self.doubt, *unsettled)

    def _solve(
        self, space: Any, k: int, start: Any, follow: bool = False, ceiling: float = np.inf
    ) -> tuple[list[Root], bool]:
        """The roots, and whether the sweeps ran out before they had converged."""

        def report(sweep: Any) -> None:
            details = (sweep.iteration, sweep.method, sweep.residual_norms.max(), sweep.eigenvalues)
            self.log.debug("IPT %s: sweep %d, %s, max|r| = %.3g, e = %s", space, *details)

        options = Options(
            k=k,
            v0=start,
            tol=self.tol,
            maxiter=self.max_cycle,
            guards=space.guards(k),
            callback=report,
            follow=follow,
            max_bytes=self._bytes_for(space, k),
            ceiling=ceiling,
        )
        result = run(space, options)
        self.matvecs += result.matvecs
        self.iterations = max(self.iterations, result.iterations)
        self.methods += [name for name in result.method.split("+") if name not in self.methods]
        pairs = zip(result.eigenvalues, result.residual_norms, result.eigenvectors.T, strict=True)
        roots = [Root(float(value), float(norm), x, space) for value, norm, x in pairs]
        stopped = result.iterations >= self.max_cycle
        exhausted = any(r.residual > self.tol and (stopped or r.value <= ceiling) for r in roots)
        return _lowest(roots, k), exhausted

    def _bytes_for(self, space: Any, k: int) -> float:
        vector = space.shape[0] * space.dtype.itemsize
        left = self.max_bytes - self.reserved_bytes - _WORKSPACE * vector
        lacking = _LEAST_VECTORS * (k + 1) * vector - left
        if lacking > 0 and not self.short_of_memory:
            self.short_of_memory = True
            self.log.warn(
                "IPT needs about %.0f MB more than max_memory, even with its shortest history",
                lacking / 1e6,
            )
        return max(0.0, left)

    def _select(self, roots: list[Root], numbers: list[QuantumNumber]) -> list[Root]:
        """The roots in the span of these that have the quantum numbers.

        Degenerate roots come mixed, so it is the span that is examined, not each root.
        """
        if not roots or not numbers:
            return roots
        space, vectors = roots[0].space, _columns(roots)
        values, residuals = np.array([root[:2] for root in roots]).T
        kept = np.eye(len(roots))
        for number in numbers:
            levels, mixtures = np.linalg.eigh(kept.T @ number.measure(space, vectors) @ kept)
            kept = kept @ mixtures[:, abs(levels - number.value) < _IMPURITY]
        if kept.shape[1] == len(roots):
            return roots
        energies, mixtures = np.linalg.eigh(kept.T * (values - values[0]) @ kept)
        energies, kept = energies + values[0], kept @ mixtures
        spreads = np.linalg.norm(kept * (values[:, None] - energies), axis=0)
        bounds, vectors = spreads + residuals @ abs(kept), vectors @ kept
        if (bounds > self.tol).any():
            return self._solve(space, len(energies), vectors, follow=True)[0]
        return [Root(*root, space) for root in zip(energies, bounds, vectors.T, strict=True)]


def _columns(roots: list[Root]) -> np.ndarray:
    return np.array([root.vector for root in roots]).T


def _resembles(start: np.ndarray, roots: list[Root]) -> bool:
    """Whether the orthonormal `start` holds more than half of every mixture of the roots."""
    return bool(np.linalg.svd(start.conj().T @ _columns(roots), compute_uv=False).min() ** 2 > 0.5)


def _lowest(roots: list[Root], k: int) -> list[Root]:
    return sorted(roots, key=lambda root: root.value)[:k]


def _kth(values: Any, k: int) -> float:
    return float(np.sort(values)[k - 1]) if len(values) >= k else np.inf


def _ceiling(states: list[_Progress], k: int) -> float:
    return _kth([root.value for state in states for root in state.wanted], k)


def _scout(space: Any, k: int, n_spaces: int) -> np.ndarray:
    """Rough values of a space's lowest k roots."""
    diagonal = space.diagonal()
    if n_spaces == 1:
        return np.zeros(min(k, len(diagonal)))
    size = min(len(diagonal), _SCOUT_SIZE + 2 * k)
    return np.linalg.eigvalsh(space.submatrix(np.argpartition(diagonal, size - 1)[:size]))[:k]


def _split(spaces: list[Any], guesses: list[np.ndarray], k: int) -> list[np.ndarray]:
    """For each space, the directions in which the span of the guesses has real weight."""
    gram = np.array([[np.vdot(x, y) for y in guesses] for x in guesses])
    if not np.isfinite(gram).all():
        raise ValueError("ci0 contains NaN or infinity; pass ci0=None to start afresh")
    lengths = np.maximum(np.sqrt(gram.diagonal().real), 1e-150)
    sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    whitening = axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]) / lengths[:, None]
    parts = [np.array([space.project(x) for x in guesses]).T @ whitening for space in spaces]
    spectra = [np.linalg.eigh(part.conj().T @ part) for part in parts]
    weights = np.concatenate([weights for weights, _ in spectra])
    last = -_kth(-weights, k)
    least = 0.1 * last if last > _SCATTERED else np.inf
    return [
        part @ (axes[:, weights > least] / np.sqrt(weights[weights > least]))
        for part, (weights, axes) in zip(parts, spectra, strict=True)
    ]
