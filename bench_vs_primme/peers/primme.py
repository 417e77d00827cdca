"""PRIMME at its best: shifted Jacobi preconditioner, IPT's start vectors, tuned settings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._contest import Answer, Entrant, Task
from ..problems import opaque

PRIMME = "PRIMME"
METHODS = (
    "GD_plusK",
    "GD",
    "GD_Olsen_plusK",
    "JD_Olsen_plusK",
    "JDQR",
    "JDQMR",
    "JDQMR_ETol",
    "RQI",
    "LOBPCG_OrthoBasis",
    "LOBPCG_OrthoBasis_Window",
    "DYNAMIC",
)
# In level spacings. Too low a floor can cost several times the products where levels are dense.
FLOORS = (1e-8, 0.3, 3.0, 10.0, 30.0, 100.0)
# PRIMME 3.2's JDQR preset fails with any preconditioner, in the skew projector on converged
# vectors. These are the preset's options without that projector.
_JDQR = {
    "method": None,
    "locking": 1,
    "maxPrevRetain": 1,
    "correction_maxInnerIterations": 10,
    "correction_relTolBase": 1.5,
    "correction_convTest": "primme_full_LTolerance",
    "correction_precondition": 1,
    **{f"correction_projectors_{name}": 1 for name in ("LeftX", "RightQ", "RightX", "SkewX")},
}


class ShiftedJacobi(LinearOperator):
    """Divides column j by D − shift j, in two passes and with no temporary array.

    Denominators within ``floor`` of zero are replaced by ``floor``.
    """

    def __init__(self, task: Task, floor: float, shifts: Callable[[], Any]) -> None:
        diag, dtype = task.diag, task.matrix.dtype
        super().__init__(dtype, (diag.size, diag.size))
        self._diag = diag
        self._shifts = shifts
        self._order = np.argsort(diag)
        self._sorted = diag[self._order]
        self._floor = floor
        self._buffer = np.empty((diag.size, 0), dtype)

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        width = block.shape[1]
        if self._buffer.shape[1] < width:
            self._buffer = np.empty(block.shape, self.dtype, order="F")
        for j, shift in enumerate(np.asarray(self._shifts())[:width]):
            column = np.subtract(self._diag, shift, out=self._buffer[:, j])
            first, last = self._sorted.searchsorted((shift - self._floor, shift + self._floor))
            column[self._order[first:last]] = self._floor
            np.divide(block[:, j], column, out=column)
        return self._buffer[:, :width]


@dataclass(frozen=True)
class Setting:
    """One way to run PRIMME. None leaves a choice to PRIMME; ``floor`` is in level spacings."""

    method: str = "GD_plusK"
    block: int = 1
    basis: int | None = None
    locking: bool | None = None
    refined: bool = False
    floor: float = 0.3
    blas_threads: int | None = None

    def entrant(self) -> Entrant:
        """This setting under a name that spells it out."""
        words = [PRIMME, self.method, f"block={self.block}"]
        for name in ("basis", "locking", "refined", "floor", "blas_threads"):
            if getattr(self, name) != getattr(Setting, name):
                words.append(f"{name}={getattr(self, name)}")
        return Entrant(" ".join(words), PRIMME, self.prepare, self.blas_threads)

    def prepare(self, task: Task) -> Callable[[], Answer]:
        """The diagonal, the start vectors and the preconditioner are made outside the timing."""
        import primme

        operator = opaque(task.matrix)
        shifts = partial(primme.get_eigsh_param, "ShiftsForPreconditioner")
        options = self._options(task.k) | {
            "which": task.which if task.sigma is None else task.sigma,
            "v0": task.start_vectors(),
            "OPinv": ShiftedJacobi(task, self.floor * task.spacing, shifts),
        }

        if task.metric is not None:
            options |= {"M": opaque(task.metric), "invBNorm": 1.0}  # the latter as for aNorm

        def solve() -> Answer:
            # aNorm=1 makes PRIMME's tolerance an absolute one, like ours.
            values, vectors = primme.eigsh(operator, task.k, tol=task.tol, aNorm=1.0, **options)
            return Answer(values, vectors, operator.columns)

        return solve

    def _options(self, k: int) -> dict[str, Any]:
        options: dict[str, Any] = {
            "method": f"PRIMME_{self.method}",
            "maxBlockSize": self.block,
            "initBasisMode": "primme_init_user",  # no padding of the start with Krylov vectors
            "ncv": self.basis,
            "locking": self.locking,
            # Without locking, a restart must keep all k vectors.
            "minRestartSize": k + self.block if self.locking is False else None,
            "projection_projection": "primme_proj_refined" if self.refined else None,
        }
        if self.method == "JDQR":
            options |= _JDQR
        return {name: value for name, value in options.items() if value is not None}


def tune(task: Task, seconds: Callable[[Entrant], float], start: Setting | None = None) -> None:
    """Search PRIMME's settings one choice at a time, each from the fastest setting so far.

    ``seconds`` runs an entrant and returns its time, which is infinite if it was not right.
    """
    best = start or first_guess(task)
    times = {best: seconds(best.entrant())}
    # The choices that matter most come first, in case the search is cut short.
    stages = (
        nearby_floors,
        _block_sizes,
        _threads,
        nearby_floors,
        _options,
        _methods,
        _block_sizes,
        _threads,
    )
    for variations in stages:
        for setting in variations(best, task):
            if setting not in times:
                times[setting] = seconds(setting.entrant())
        best = min(times, key=times.__getitem__)


def first_guess(task: Task) -> Setting:
    """A setting that is usually near the best, so that the others get a short time limit."""
    if task.sigma is None:
        return Setting(block=min(task.k, 64))
    block = min(task.k, 8)
    return Setting(block=block, basis=_small_basis(block), refined=task.metric is None)


def nearby_floors(best: Setting, task: Task) -> Iterator[Setting]:
    """This setting, with its own floor and with the next on either side."""
    place = FLOORS.index(best.floor)
    for floor in FLOORS[max(place - 1, 0) : place + 2]:
        yield replace(best, floor=floor)


def _block_sizes(best: Setting, task: Task) -> Iterator[Setting]:
    for block in (4, 8, 16, task.k, 2, 1):
        if block <= task.k:
            yield replace(best, block=block, basis=best.basis and _small_basis(block))


def _small_basis(block: int) -> int:
    return max(8, 3 * block)


def _options(best: Setting, task: Task) -> Iterator[Setting]:
    yield replace(best, basis=None if best.basis else _small_basis(best.block))
    if task.sigma is not None:
        yield replace(best, refined=not best.refined)
    elif task.k > 1:
        yield replace(best, locking=False, basis=2 * task.k + 3 * best.block)


def _methods(best: Setting, task: Task) -> Iterator[Setting]:
    blocks = {"LOBPCG_OrthoBasis": task.k, "RQI": 1}  # RQI can stall on larger blocks
    for method in METHODS:
        yield replace(best, method=method, block=blocks.get(method, best.block))


def _threads(best: Setting, task: Task) -> Iterator[Setting]:
    yield replace(best, blas_threads=None if best.blas_threads else 1)
