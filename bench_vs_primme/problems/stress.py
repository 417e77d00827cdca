"""Awkward Hermitian problems, each made from one seed, with their answers from dense LAPACK.

Consecutive seeds share a base matrix. They ask different things of it, in other units, orders and
phases, whose effect on the spectrum is known: so one diagonalisation serves them all.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from .operators import opaque

SEEDS_PER_MATRIX = 16
TARGETS = ("SA", "LA", "sigma", "indices")
ACCESSES = ("stored", "opaque with diag", "stored", "opaque")
# Their lengths are coprime, so that successive matrices run through every combination.
STRUCTURES = ("scattered", "banded", "block", "dense", "scattered", "banded", "block")
LEVELS = ("ladder", "plateaus", "random", "repeated", "buried")
# A weight this close to a half does not settle a label at a finite tolerance.
_MAJORITY = 0.501


@dataclass(frozen=True)
class Reference:
    """All eigenvalues, and for each basis state the one that it labels (NaN if none)."""

    eigenvalues: np.ndarray
    labelled: np.ndarray


@dataclass(frozen=True)
class Problem:
    """``eigsh_near(problem.operator(), **problem.arguments)`` is the call to be judged."""

    matrix: Any
    arguments: dict[str, Any]
    reference: Reference
    traits: dict[str, Any]

    def operator(self) -> Any:
        """The matrix as the solver gets to see it."""
        return self.matrix if self.traits["access"] == "stored" else opaque(self.matrix)


def problem(seed: int, cache: Path | None = None) -> Problem:
    """The problem of this seed. ``cache`` is a folder in which to keep the dense answers."""
    family, variant = divmod(seed, SEEDS_PER_MATRIX)
    base, reference, traits = _solved_base(family, cache)
    rng = np.random.default_rng([1, seed])
    n = base.shape[0]
    unit = 10.0 ** rng.choice([0, 0, 0, -12, -3, 9])
    offset = rng.choice([0, 0, -0.5 * n, -n - 1.0, 10.0 * n])
    order = rng.permutation(n) if rng.random() < 0.7 else np.arange(n)
    phases = np.exp(2j * np.pi * rng.random(n)) if rng.random() < 0.1 else np.ones(n)
    matrix = _disguise(base, unit, offset, order, phases)

    target, access = TARGETS[variant % 4], ACCESSES[variant // 4]
    k = int(rng.choice([1, 1, 2, 3, 5, 8, 12, 20, 40]))
    arguments: dict[str, Any] = {"k": k}
    if target == "sigma":
        arguments["sigma"] = unit * (offset + _choose_sigma(rng, base, reference))
    elif target == "indices":
        arguments["indices"] = _choose_indices(rng, base.diagonal().real[order], k)
    else:
        arguments["which"] = target
    if rng.random() < 0.7:
        arguments["tol"] = 1e-8 * unit
    if access != "stored":
        arguments["verify"] = True
    if access == "opaque with diag":
        arguments["diag"] = matrix.diagonal().real.copy()
    moved = Reference(
        unit * (reference.eigenvalues + offset), unit * (reference.labelled[order] + offset)
    )
    traits = traits | {"complex": np.iscomplexobj(matrix), "target": target, "access": access}
    return Problem(matrix, arguments, moved, traits | {"k": k})


def _disguise(base: Any, unit: float, offset: float, order: np.ndarray, phases: np.ndarray) -> Any:
    turn = sp.diags_array(phases)
    matrix = turn @ base[order][:, order] @ turn.conj()
    matrix = (matrix + matrix.conj().T) / 2  # Hermitian to the last bit
    return unit * (matrix + offset * sp.eye_array(order.size, format="csr"))


def _choose_sigma(rng: np.random.Generator, base: Any, reference: Reference) -> float:
    """Anywhere, the middle (near a buried root), on a diagonal entry, or on an eigenvalue."""
    n = base.shape[0]
    anywhere, middle = rng.uniform(-5, n + 5), n / 2 + rng.normal()
    on_entry, on_eigenvalue = rng.choice(base.diagonal().real), rng.choice(reference.eigenvalues)
    return float(rng.choice([anywhere, middle, on_entry, on_eigenvalue]))


def _choose_indices(rng: np.random.Generator, diagonal: np.ndarray, k: int) -> np.ndarray:
    """Any states, or neighbours in energy, which compete for the same eigenvectors."""
    if rng.random() < 0.5:
        return rng.choice(diagonal.size, k, replace=False)
    first = rng.integers(diagonal.size - k)
    return rng.permutation(np.argsort(diagonal, kind="stable")[first : first + k])


@lru_cache(maxsize=1)
def _solved_base(family: int, cache: Path | None) -> tuple[Any, Reference, dict[str, Any]]:
    matrix, traits = _base(family)
    full = matrix.toarray() if sp.issparse(matrix) else matrix
    if cache is None:
        return matrix, diagonalise(full), traits
    path = cache / f"{hashlib.sha256(full.tobytes()).hexdigest()[:20]}.npy"
    if not path.exists():
        reference = diagonalise(full)
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, [reference.eigenvalues, reference.labelled])
    return matrix, Reference(*np.load(path)), traits


def diagonalise(matrix: np.ndarray) -> Reference:
    """A state labels the eigenvalue whose eigenspace holds more than half of its weight."""
    values, vectors = eigh(matrix, driver="evr" if np.iscomplexobj(matrix) else "evd")
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values).max())
    weights = np.add.reduceat(np.abs(vectors) ** 2, firsts, axis=1)
    claims = weights > _MAJORITY
    # More states can claim an eigenspace than it has dimensions; then none is owed a vector.
    claims &= claims.sum(axis=0) <= np.diff(firsts, append=values.size)
    return Reference(values, np.where(claims.any(axis=1), values[firsts[claims.argmax(1)]], np.nan))


def _base(family: int) -> tuple[Any, dict[str, Any]]:
    """A matrix whose mean level spacing is 1, and its description."""
    rng = np.random.default_rng([0, family])
    structure, levels = STRUCTURES[family % len(STRUCTURES)], LEVELS[family % len(LEVELS)]
    size_draw, coupling, is_complex = rng.random(), 0.01 * 300 ** rng.random(), rng.random() < 0.2
    # Small sizes are favoured: the reference costs n³, several times more if it is complex.
    n = 12 * int(84 * (1.3 if structure == "dense" or is_complex else 2.98) ** size_draw**2)
    copies = int(rng.choice([2, 3, 4])) if levels == "repeated" else 1
    size = n // copies - 4 * (levels == "buried")
    matrix = coupling * _couplings(rng, structure, size, is_complex)
    matrix += sp.diags_array(copies * _levels(rng, levels, size))
    blocks = [matrix] * copies + (_buried_blocks(rng, n) if levels == "buried" else [])
    matrix = sp.csr_array(sp.block_diag(blocks, format="csr"))
    if len(blocks) > 1 and rng.random() < 0.4:  # the blocks are only nearly decoupled
        matrix += 10 ** rng.uniform(-7, -2) * _couplings(rng, "scattered", n, False)
    traits = {"n": n, "structure": structure, "levels": levels, "coupling": coupling}
    return (matrix.toarray() if structure == "dense" else matrix), traits


def _levels(rng: np.random.Generator, kind: str, n: int) -> np.ndarray:
    if kind == "plateaus":
        width = rng.choice([2, 3, 7, 20, 50])
        return 1.0 * width * (np.arange(n) // width)
    return np.sort(rng.uniform(0, n, n)) if kind == "random" else np.arange(1.0, n + 1)


def _buried_blocks(rng: np.random.Generator, n: int) -> list[Any]:
    """Two pairs of states whose eigenvalues are far from their diagonal: at the ends and middle."""
    low, high = rng.uniform(-3, 3), n + rng.uniform(-8, 2)
    pairs = [(low, n / 2 + rng.normal()), (0.3 * n, high)]
    return [sp.csr_array([[a + b, b - a], [b - a, a + b]]) / 2 for a, b in pairs]


def _couplings(rng: np.random.Generator, structure: str, n: int, is_complex: bool) -> sp.csr_array:
    """A Hermitian matrix with no diagonal, whose entries have mean square 1."""
    if structure == "scattered":
        rows, columns = np.sort(rng.integers(n, size=(2, n * rng.choice([1, 3, 10]))), axis=0)
    elif structure == "banded":
        width = rng.choice([1, 2, 5, 15])
        rows = np.repeat(np.arange(n), width)
        columns = rows + np.tile(np.arange(1, width + 1), n)
    else:
        rows, columns = np.triu_indices(n, 1)
    keep = (rows < columns) & (columns < n)
    if structure == "block":
        # Decoupled blocks, of neighbours in energy or of states from all over the spectrum.
        member = np.arange(n) // rng.choice([2, 6, 30])
        member = rng.permutation(member) if rng.random() < 0.5 else member
        keep &= member[rows] == member[columns]
    values: np.ndarray = rng.normal(size=keep.sum())
    if is_complex:
        values = values * np.exp(2j * np.pi * rng.random(values.size))
    upper = sp.csr_array((values, (rows[keep], columns[keep])), shape=(n, n))
    return upper + upper.conj().T
