"""Calls of `refine` and `follow`, which owe the very pairs that they were given.

Only pairs whose identity is beyond doubt are asked for. A vector is then far nearer to its own
eigenvector than to any other, both in angle and in its expansion in eigenvectors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import tidy
from .calls import Problem
from .general import conjugate_pairs
from .references import Reference, general_pairs, of_hermitian_pairs
from .scales import choose_units, in_units, penalty
from .synthetic import log_uniform, near_diagonal

# In a step, a clear state moves by at most this share of the way to another.
_CLEAR = 0.1


class Solved(NamedTuple):
    """A matrix with its unit eigenvectors."""

    matrix: Any
    reference: Reference
    vectors: np.ndarray
    hermitian: bool

    def separations(self) -> np.ndarray:
        """For each eigenvector, the sine of its angle to the nearest other one."""
        overlaps = np.abs(self.vectors.conj().T @ self.vectors) ** 2
        np.fill_diagonal(overlaps, 0)
        return np.sqrt((1 - overlaps.max(axis=0)).clip(min=0))


def one_matrix(rng: Generator) -> Solved:
    """Hermitian, with clusters or a penalty; or general, at times in unequal units."""
    n = 2 * int(log_uniform(rng, 20, 100))
    if rng.random() < 0.15:
        return _solved(penalty(rng, n), None)
    return _solved(*_matrix_and_units(rng, n))


def sweep(rng: Generator) -> list[Solved]:
    """Three matrices whose levels drift by up to a twentieth of their spacing, or not at all."""
    n = int(log_uniform(rng, 40, 150))
    matrix, units = _matrix_and_units(rng, n)
    drift = sp.diags_array(rng.choice([0, 1e-3, 0.05]) * rng.uniform(-1, 1, n))
    return [_solved(tidy(matrix + step * drift), units) for step in range(3)]


def _matrix_and_units(rng: Generator, n: int) -> tuple[Any, np.ndarray | None]:
    """A Hermitian matrix has no units."""
    if rng.random() < 0.3:
        return near_diagonal(rng, n), None
    matrix = (_lopsided, _lopsided, conjugate_pairs)[rng.integers(3)](rng, n)
    return matrix, choose_units(rng, n) if rng.random() < 0.3 else np.ones(n)


def _lopsided(rng: Generator, n: int) -> sp.csr_array:
    """Some couplings are far stronger one way, so that eigenvectors peak on the same state."""
    strong = rng.random(n - 1) < rng.choice([0.05, 0.3])
    up = np.where(strong, rng.uniform(1, 5, n - 1), 0.1 * rng.normal(size=n - 1))
    levels = np.arange(n) - rng.choice([0, 0, 1j]) * rng.random(n)
    diagonals = [0.05 * rng.normal(size=n - 1), np.real_if_close(levels), up]
    return tidy(sp.diags_array(diagonals, offsets=[-1, 0, 1]))


def _solved(matrix: Any, units: np.ndarray | None) -> Solved:
    full = matrix.toarray()
    if units is None:
        values, vectors = np.linalg.eigh(full)
        return Solved(matrix, of_hermitian_pairs(full, values, vectors), vectors, True)
    return Solved(in_units(matrix, units), *general_pairs(full, units), False)


class Tracked(Problem):
    """A call that must keep the identity of its pairs, so that doubt of it is a failure."""

    @classmethod
    def drawn(cls, rng: Generator, base: Any, access: str) -> Tracked:
        """A random call for what the family built."""
        raise NotImplementedError


class Refinement(Tracked):
    """``refine`` of some or all eigenvectors, exact or mixed with a little of the others."""

    @classmethod
    def drawn(cls, rng: Generator, base: Solved, access: str) -> Tracked:
        n, trusted = len(base.vectors), np.flatnonzero(base.reference.trusted)
        k = n if trusted.size == n and rng.random() < 0.3 else rng.choice([1, 1, 2, 5, 12])
        levels = trusted[np.argsort(base.reference.eigenvalues[trusted].real)]
        neighbours = np.roll(levels, rng.integers(n))[:k]
        given = rng.permutation(levels if rng.random() < 0.5 else neighbours)[:k]
        error = rng.choice([0, 1e-7, 1e-4, 1e-2]) * base.separations()[given]
        mixing = error * rng.normal(size=(n, given.size)) / np.sqrt(n)
        start = np.real_if_close(base.vectors[:, given] + base.vectors @ mixing)
        arguments = {"k": given.size, "V": start * rng.choice([1, -3], given.size)}
        traits = {"target": "all vectors" if k == n else "some vectors"}
        return cls(base.matrix, arguments, base.reference, traits, base.hermitian, given=given)

    def solve(self, **options: Any) -> Any:
        from ipt_sparse import refine

        return refine(self.operator(), self.arguments["V"], **options)


@dataclass(frozen=True)
class Continuation(Tracked):
    """``follow`` from this problem through ``later`` ones, which give each pair's successor."""

    later: tuple[Problem, ...] = ()

    @classmethod
    def drawn(cls, rng: Generator, base: list[Solved], access: str) -> Tracked:
        first, n = base[0], len(base[0].vectors)
        # The first step's eigenvalues must tell which pairs it chose.
        values = first.reference.eigenvalues
        is_single = (np.abs(values[:, None] - values) < 1e-5).sum(axis=1) == 1
        places, clear, later = np.arange(n), first.reference.trusted & is_single, []
        for before, after in pairwise(base):
            successors, is_clear = _successors(before, after)
            clear, places = clear & is_clear[places], successors[places]
            step = Problem(after.matrix, {}, after.reference, {"access": access}, after.hermitian)
            later.append(replace(step, given=places))
        if not clear.any():  # the steps are too large for every state
            return cls.drawn(rng, [first] * len(base), access)
        while True:
            sigma = rng.choice(values).item() + 0.1 * rng.normal()
            name = str(rng.choice(["SA", "LA", "sigma", "sigma", "sigma"]))
            target = {"sigma": sigma} if name == "sigma" else {"which": name}
            arguments = {"k": int(rng.choice([1, 1, 2, 5, 12])), **target}
            start = first.matrix, arguments, first.reference, {"target": name}, first.hermitian
            case = cls(*start, later=tuple(later))
            if clear[case.contenders()].all():
                return case

    def solve(self, **options: Any) -> Any:
        from ipt_sparse import follow

        return follow([case.operator() for case in (self, *self.later)], **self.arguments | options)

    def parts(self, result: Any) -> list[tuple[Problem, Any]]:
        """Each later step owes the successors of the pairs that the first one chose."""
        if not isinstance(result, list):
            return []  # an error's result does not say which step it is
        distances = np.abs(result[0].eigenvalues[:, None] - self.reference.eigenvalues)
        chosen, parts = distances.argmin(axis=1), super().parts(result[0])
        for case, step in zip(self.later, result[1:], strict=True):
            assert case.given is not None
            owed = replace(case, arguments={"k": chosen.size}, given=case.given[chosen])
            parts.append((owed, step))
        return parts


def _successors(before: Solved, after: Solved) -> tuple[np.ndarray, np.ndarray]:
    """For each earlier eigenvector the place of the later one, and whether that is beyond doubt."""
    shares = np.abs(np.linalg.solve(after.vectors, before.vectors))
    places, own = shares.argmax(axis=0), shares.max(axis=0)
    overlaps = np.abs((after.vectors[:, places].conj() * before.vectors).sum(axis=0))
    clear = shares.sum(axis=0) - own <= _CLEAR * own
    clear &= 1 - overlaps**2 <= (_CLEAR * after.separations()[places]) ** 2 + 1e-15
    return places, clear & after.reference.trusted[places]
