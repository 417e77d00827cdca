"""From a seed to a call of the solver with its default options, and the answer that it owes.

Consecutive seeds share a base matrix. They ask different things of it, in other units, orders,
phases and precisions, whose effect on the spectrum is known: so one diagonalisation serves all.
"""

from __future__ import annotations

import hashlib
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from ..operators import opaque
from . import synthetic
from .calls import Problem, coupling_size, remoteness
from .families import FAMILIES, Family
from .references import Model, Reference, diagonalise
from .tracking import Tracked

SEEDS_PER_MATRIX = 16
_COUNTS = (1, 1, 1, 2, 3, 5, 8, 12, 20, 40)
# Models are mostly asked about this many of their lowest levels, or slowest modes.
_LOW_LYING = 40
# At a shift of this many couplings over eps, a residual of 100 eps still resolves 1% of them.
_LARGEST_SHIFT = 1e-4
_OTHER_END = {"SA": "LA", "LA": "SA", "SR": "LR", "LR": "SR"}


def problem(seed: int, cache: Path | None = None, family: str = "synthetic") -> Problem:
    """The problem of this seed in a family. ``cache`` is a folder that keeps the dense answers."""
    kind = FAMILIES[family]
    base = _solved_base(family, seed // SEEDS_PER_MATRIX, cache)
    rng, access = _generator(family, 1, seed), kind.accesses[seed % len(kind.accesses)]
    if issubclass(kind.call, Tracked):
        case: Problem = kind.call.drawn(rng, base, access)
    else:
        case = _disguised(rng, kind, base, access)
        # A shift or a phase changes which eigenvalues some targets mean.
        while "indices" not in case.arguments and not _is_known(case):
            case = _disguised(rng, kind, base, access)
    case.traits.update(family=family, n=case.matrix.shape[0], k=case.arguments["k"])
    case.traits.update(access=access, dtype=case.matrix.dtype.name)
    return case


def _is_known(case: Problem) -> bool:
    rival = case.ranking()[case.arguments["k"] :][:1]
    return bool(case.reference.trusted[np.append(case.contenders(), rival)].all())


def _disguised(rng: Generator, kind: Family, base: Model, access: str) -> Problem:
    n, hermitian = base.matrix.shape[0], kind.solve is diagonalise
    single = rng.random() < 0.12 and "single" in kind.disguises
    request = _choose_request(rng, kind, base.matrix, base.reference)

    # Squares of the smallest unit would underflow in single precision.
    unit = rng.choice([1, 1, 1, -1]) * 10.0 ** rng.choice([0, 0, 0, -3, 9, -6 if single else -12])
    unit = unit if "sign" in kind.disguises else abs(unit)
    shift_kind, shift, order, phases = "none", 0.0, np.arange(n), np.ones(n)
    if "shift" in kind.disguises:
        shift_kind, shift = _choose_shift(rng, base.matrix, base.reference, single)
    if "basis" in kind.disguises:
        order = rng.permutation(n) if rng.random() < 0.5 else order
        phases = np.exp(2j * np.pi * rng.random(n)) if rng.random() < 0.1 else phases

    def moved(matrix: Any, unit: float, shift: float) -> Any:
        matrix = _rephased(matrix[order][:, order], phases, hermitian)
        matrix = unit * (matrix + shift * sp.eye_array(n, format="csr"))
        narrow = np.complex64 if np.iscomplexobj(matrix) else np.float32
        return matrix.astype(narrow) if single else matrix

    matrix, metric = moved(base.matrix, unit, shift), None
    arguments = _moved(request, unit, shift, order)
    target = arguments.get("which") or ("sigma" if "sigma" in arguments else "indices")
    if access == "opaque with diag":
        arguments["diag"] = (matrix.diagonal().real if hermitian else matrix.diagonal()).copy()
    if base.metric is not None:
        metric = moved(base.metric, 1, 0)
        arguments["M"] = opaque(metric) if rng.random() < 0.3 else metric
    reference, traits = base.reference.moved(unit, shift, order), {"target": target}
    product = base.product and base.product.moved(unit, shift)
    traits["shift"] = shift_kind
    return kind.call(matrix, arguments, reference, traits, hermitian, metric, product)


def _generator(family: str, purpose: int, number: int) -> Generator:
    return np.random.default_rng([zlib.crc32(family.encode()), purpose, number])


def _choose_request(
    rng: Generator, kind: Family, base: Any, reference: Reference
) -> dict[str, Any]:
    """k and a target, of which the reference knows the answer."""
    values, diagonal = reference.eigenvalues, base.diagonal()
    while True:
        k, target = min(int(rng.choice(_COUNTS)), values.size - 1), str(rng.choice(kind.targets))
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
        if target.endswith("sigma"):
            sigma = _choose_sigma(rng, levels, diagonal[states])
            request = {"k": k, "sigma": sigma if target == "sigma" else sigma.real}
        elif target == "just below":  # how users of shift and invert ask for a null space
            request = {"k": k, "sigma": levels[0] - synthetic.log_uniform(rng, 1e-8, 1e-2)}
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
    which = request["which"]
    return request | {"which": which if unit > 0 else _OTHER_END.get(which, which)}


@lru_cache(maxsize=1)
def _solved_base(family: str, number: int, cache: Path | None) -> Any:
    kind = FAMILIES[family]
    matrix = kind.build(_generator(family, 0, number))
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        return matrix
    full = matrix.toarray() if sp.issparse(matrix) else matrix
    if cache is None:
        return Model(matrix, kind.solve(full))
    digest = hashlib.sha256(full.tobytes() + " ".join(Reference._fields).encode()).hexdigest()
    path = cache / f"{digest[:20]}.npz"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **kind.solve(full)._asdict())
    with np.load(path) as saved:
        return Model(matrix, Reference(**saved))
