"""What every solver is asked, and how its answer is checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm

# Residuals are recomputed this many columns at a time, which bounds the memory that it takes.
_COLUMNS_AT_ONCE = 64


@dataclass
class Task:
    """The k lowest (``"SA"``) or highest (``"LA"``) eigenpairs, or the k nearest ``sigma``.

    ``metric`` is the B of Av = λBv. It must have a unit diagonal.
    """

    matrix: Any
    k: int
    which: str = "SA"
    sigma: float | None = None
    tol: float = 1e-8
    hermitian: bool = True
    metric: Any = None
    diag: np.ndarray = field(init=False)
    start_rows: np.ndarray = field(init=False)  # the k most wanted diagonal entries, in order
    spacing: float = field(init=False)  # the mean gap in the diagonal around them

    def __post_init__(self) -> None:
        diagonal = self.matrix.diagonal()
        self.diag = np.ascontiguousarray(diagonal.real if self.hermitian else diagonal)
        remoteness = self.remoteness(self.diag)
        count = min(2 * self.k + 8, remoteness.size)
        nearby = np.sort(np.argpartition(remoteness, count - 1)[:count])
        self.start_rows = nearby[np.argsort(remoteness[nearby], kind="stable")[: self.k]]
        self.spacing = float(np.ptp(self.diag[nearby].real)) / count or 1.0

    @property
    def is_stored(self) -> bool:
        """Whether there is a matrix, and not just a product with a ``diagonal()``."""
        return sp.issparse(self.matrix) or isinstance(self.matrix, np.ndarray)

    @property
    def target(self) -> dict[str, Any]:
        """The argument that tells `eigsh_near` which pairs are wanted."""
        return {"which": self.which} if self.sigma is None else {"sigma": self.sigma}

    def remoteness(self, values: np.ndarray) -> np.ndarray:
        """A number for each value that is smallest for the most wanted."""
        if self.sigma is not None:
            return np.abs(values - self.sigma)
        return values.real if self.which == "SA" else -values.real

    def start_vectors(self) -> np.ndarray:
        """The unit vectors from which IPT grows its eigenvectors, for the peers to start from."""
        vectors = np.zeros((self.diag.size, self.k), self.matrix.dtype, order="F")
        vectors[self.start_rows, np.arange(self.k)] = 1
        return vectors


@dataclass
class Answer:
    """What a solver returns. ``products`` is None where it does not work by products."""

    values: np.ndarray
    vectors: Any
    products: int | None = None
    method: str | None = None
    checked: str | None = None


Solve = Callable[[], Answer]


@dataclass(frozen=True)
class Entrant:
    """A solver at one setting. ``prepare`` is not timed; the call that it returns is.

    ``warm_up`` prepares a call that comes first and is reported apart, as it may import modules.
    """

    name: str
    family: str
    prepare: Callable[[Task], Solve]
    blas_threads: int | None = None
    needs_matrix: bool = False
    warm_up: Callable[[Task], Solve] | None = None


def residual_norms(matrix: Any, values: np.ndarray, vectors: Any, metric: Any = None) -> np.ndarray:
    """‖Av − λBv‖ / ‖v‖ of each pair, for dense or sparse vectors."""
    norms = []
    for first in range(0, values.size, _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        if sp.issparse(vectors):
            block, norm = sp.csr_array(vectors[:, part]), sparse_norm
        else:
            block, norm = np.ascontiguousarray(vectors[:, part]), np.linalg.norm
        residuals = matrix @ block - (block if metric is None else metric @ block) * values[part]
        norms.append(norm(residuals, axis=0) / norm(block, axis=0))
    return np.concatenate(norms)


def gram_matrix(vectors: Any) -> np.ndarray:
    """VᴴV as a dense array."""
    gram = vectors.conj().T @ vectors if np.iscomplexobj(vectors) else vectors.T @ vectors
    return gram.toarray() if sp.issparse(gram) else gram


def check(task: Task, answer: Answer, slack: float = 1.0) -> tuple[str, float | None]:
    """Whether an answer holds k different eigenpairs, and its largest residual."""
    if answer.values.shape != (task.k,) or answer.vectors.shape != (task.diag.size, task.k):
        return f"failed: returned {answer.values.size} of {task.k} pairs", None
    residual = float(residual_norms(task.matrix, answer.values, answer.vectors, task.metric).max())
    if not residual <= slack * task.tol:
        return "inaccurate", residual
    return (
        "ok"
        if _distinct(answer.vectors, task.hermitian and task.metric is None)
        else "repeated vector"
    ), residual


def _distinct(vectors: Any, hermitian: bool) -> bool:
    gram = gram_matrix(vectors)
    identity = np.eye(len(gram))
    if hermitian:
        return bool(np.abs(gram - identity).max() < 1e-3)
    try:
        np.linalg.cholesky(gram - 1e-6 * identity)
    except np.linalg.LinAlgError:
        return False
    return True
