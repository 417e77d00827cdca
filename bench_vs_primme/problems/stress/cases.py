"""From a seed to a call of the solver with its default options, and the answer that it owes.

Consecutive seeds share a base matrix. They ask different things of it, in other units, orders,
phases and precisions, whose effect on the spectrum is known: so one diagonalisation serves all.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import opaque
from . import general, physical, synthetic
from .references import Reference, diagonalise, diagonalise_general, symmetrise

SEEDS_PER_MATRIX = 16
ACCESSES = ("stored", "opaque with diag", "stored", "opaque")
_COUNTS = (1, 1, 1, 2, 3, 5, 8, 12, 20, 40)
# Models are mostly asked about this many of their lowest levels, or slowest modes.
_LOW_LYING = 40
# At a shift of this many couplings over eps, a residual of 100 eps still resolves 1% of them.
_LARGEST_SHIFT = 1e-4


@dataclass(frozen=True)
class Family:
    """A kind of matrix, its share of a run, and the targets that its users would choose among.

    ``edge`` is the end of the spectrum that has a physical meaning, if only one has.
    """

    build: Callable[[Generator], Any]
    share: int
    targets: tuple[str, ...] = ("SA", "SA", "SA", "SA", "sigma", "indices")
    edge: str | None = "SA"
    solve: Callable[[np.ndarray], Reference] = diagonalise


_ALL_TARGETS = ("SA", "LA", "sigma", "indices")
_SLOW_MODES = ("LA", "LA", "LA", "sigma")
FAMILIES = {
    "synthetic": Family(synthetic.synthetic, 7, _ALL_TARGETS, None),
    "hidden-pairs": Family(synthetic.hidden_pairs, 1, ("SA", "LA"), None),
    "ring": Family(physical.ring, 2),
    "xxz": Family(physical.xxz, 2),
    "bosons": Family(physical.bosons, 2),
    "hubbard": Family(physical.hubbard, 1),
    "tavis-cummings": Family(physical.tavis_cummings, 2),
    "dicke": Family(physical.dicke, 2),
    "qubit-chain": Family(physical.qubit_chain, 2, ("SA", "SA", "sigma", "indices", "indices")),
    "vibrations": Family(physical.vibrations, 1),
    "nonsymmetric": Family(general.nonsymmetric, 2, _ALL_TARGETS, None, diagonalise_general),
    "liouvillian": Family(general.liouvillian, 1, _SLOW_MODES, "LA", diagonalise_general),
    "birth-death": Family(general.birth_death, 1, _SLOW_MODES, "LA", symmetrise),
    "hopping": Family(general.hopping, 1, _SLOW_MODES, "LA", symmetrise),
}


@dataclass(frozen=True)
class Problem:
    """`solve` is the call to be judged: ``eigsh_near(operator(), **arguments)``, or `eigs_near`."""

    matrix: Any
    arguments: dict[str, Any]
    reference: Reference
    traits: dict[str, Any]
    hermitian: bool = True

    def operator(self) -> Any:
        """The matrix as the solver gets to see it."""
        return self.matrix if self.traits["access"] == "stored" else opaque(self.matrix)

    def solve(self, **options: Any) -> Any:
        """The result. The stress run passes no ``options``; they are for looking into a case."""
        from ipt_sparse import eigs_near, eigsh_near

        solver = eigsh_near if self.hermitian else eigs_near
        return solver(self.operator(), **self.arguments | options)

    def wanted(self) -> np.ndarray:
        """The eigenvalues asked for; NaN for a basis state that labels none."""
        if "indices" in self.arguments:
            return self.reference.labelled[self.arguments["indices"]]
        values = self.reference.eigenvalues
        return values[np.argsort(remoteness(values, self.arguments))[: self.arguments["k"]]]


def remoteness(values: np.ndarray, arguments: dict[str, Any]) -> np.ndarray:
    """A number for each value that is smallest for the one that ``arguments`` want most."""
    if "sigma" in arguments:
        return np.abs(values - arguments["sigma"])
    return values.real if arguments["which"] == "SA" else -values.real


def coupling_size(matrix: Any) -> float:
    """The largest sum of a row's off-diagonal moduli."""
    return float(abs(matrix - sp.diags_array(matrix.diagonal())).sum(axis=1).max())


def problem(seed: int, cache: Path | None = None, family: str = "synthetic") -> Problem:
    """The problem of this seed in a family. ``cache`` is a folder that keeps the dense answers."""
    kind = FAMILIES[family]
    base, reference = _solved_base(family, seed // SEEDS_PER_MATRIX, cache)
    rng, n = _generator(family, 1, seed), base.shape[0]
    hermitian, single = kind.solve is diagonalise, rng.random() < 0.12
    request = _choose_request(rng, kind, base, reference)

    # Squares of the smallest unit would underflow in single precision.
    unit = rng.choice([1, 1, 1, -1]) * 10.0 ** rng.choice([0, 0, 0, -3, 9, -6 if single else -12])
    shift_kind, shift = _choose_shift(rng, base, reference, single)
    order = rng.permutation(n) if rng.random() < 0.5 else np.arange(n)
    phases = np.exp(2j * np.pi * rng.random(n)) if rng.random() < 0.1 else np.ones(n)
    matrix = _rephased(base[order][:, order], phases, hermitian)
    matrix = unit * (matrix + shift * sp.eye_array(n, format="csr"))
    if single:
        matrix = matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)

    arguments, access = _moved(request, unit, shift, order), ACCESSES[seed % len(ACCESSES)]
    traits = {
        "family": family,
        "n": n,
        "k": request["k"],
        "target": arguments.get("which") or ("sigma" if "sigma" in arguments else "indices"),
        "access": access,
        "dtype": matrix.dtype.name,
        "shift": shift_kind,
    }
    if access == "opaque with diag":
        arguments["diag"] = (matrix.diagonal().real if hermitian else matrix.diagonal()).copy()
    return Problem(matrix, arguments, reference.moved(unit, shift, order), traits, hermitian)


def _generator(family: str, purpose: int, number: int) -> Generator:
    return np.random.default_rng([zlib.crc32(family.encode()), purpose, number])


def _choose_request(
    rng: Generator, kind: Family, base: Any, reference: Reference
) -> dict[str, Any]:
    """k and a target, of which the reference knows the answer."""
    values, diagonal = reference.eigenvalues, base.diagonal()
    while True:
        k, target = int(rng.choice(_COUNTS)), str(rng.choice(kind.targets))
        reach = _LOW_LYING if kind.edge and rng.random() < 0.9 else values.size
        edge = {"which": kind.edge or "SA"}
        levels = values[np.argsort(remoteness(values, edge))[:reach]]
        states = np.argsort(remoteness(diagonal, edge), kind="stable")[:reach]
        if target == "indices":
            # Users of a model name states that they know to survive the coupling.
            states = states[~np.isnan(reference.labelled[states])] if kind.edge else states
            if states.size:
                return {"k": min(k, states.size), "indices": _choose_indices(rng, states, k)}
            continue
        request: dict[str, Any] = {"k": k, "which": target}
        if target == "sigma":
            request = {"k": k, "sigma": _choose_sigma(rng, levels, diagonal[states])}
        if reference.trusted[np.argsort(remoteness(values, request))[: k + 1]].all():
            return request


def _choose_sigma(rng: Generator, levels: np.ndarray, entries: np.ndarray) -> Any:
    """Anywhere, the middle (near a buried root), on a diagonal entry, or on an eigenvalue."""
    anywhere = levels[0] + (levels[-1] - levels[0]) * rng.uniform(-0.02, 1.02)
    middle = levels[levels.size // 2] + (levels[-1] - levels[0]) / levels.size * rng.normal()
    sigma = rng.choice([anywhere, middle, rng.choice(entries), rng.choice(levels)]).item()
    return sigma if np.iscomplexobj(levels) else sigma.real


def _choose_indices(rng: Generator, states: np.ndarray, k: int) -> np.ndarray:
    """Any of the states, or neighbours in energy, which compete for the same eigenvectors."""
    first = rng.integers(max(states.size - k, 0) + 1)
    return rng.permutation(states if rng.random() < 0.5 else states[first : first + k])[:k]


def _choose_shift(
    rng: Generator, base: Any, reference: Reference, single: bool
) -> tuple[str, float]:
    """None; one that puts an end or the middle of the spectrum at zero; or a large one."""
    kind = str(rng.choice(["none", "to zero", "large"], p=[0.55, 0.25, 0.2]))
    if kind == "to zero":
        return kind, -float(np.quantile(reference.eigenvalues.real, rng.choice([0, 0.5, 1])))
    largest = _LARGEST_SHIFT / float(np.finfo(np.float32 if single else float).eps)
    ratio = rng.choice([-1, 1]) * synthetic.log_uniform(rng, largest ** (1 / 3), largest)
    return kind, ratio * coupling_size(base) if kind == "large" else 0.0


def _rephased(matrix: Any, phases: np.ndarray, hermitian: bool) -> Any:
    turn = sp.diags_array(phases)
    matrix = turn @ matrix @ turn.conj()
    return (matrix + matrix.conj().T) / 2 if hermitian else matrix  # Hermitian to the last bit


def _moved(request: dict[str, Any], unit: float, shift: float, order: np.ndarray) -> dict[str, Any]:
    """The same request of the disguised matrix. A negative unit swaps the ends of the spectrum."""
    if "indices" in request:
        return request | {"indices": np.argsort(order)[request["indices"]]}
    if "sigma" in request:
        return request | {"sigma": unit * (request["sigma"] + shift)}
    return request | {"which": "SA" if (request["which"] == "SA") == (unit > 0) else "LA"}


@lru_cache(maxsize=1)
def _solved_base(family: str, number: int, cache: Path | None) -> tuple[Any, Reference]:
    kind = FAMILIES[family]
    matrix = kind.build(_generator(family, 0, number))
    full = matrix.toarray() if sp.issparse(matrix) else matrix
    if cache is None:
        return matrix, kind.solve(full)
    path = cache / f"{hashlib.sha256(full.tobytes()).hexdigest()[:20]}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **kind.solve(full)._asdict())
    with np.load(path) as saved:
        return matrix, Reference(**saved)
