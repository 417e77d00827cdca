"""What a solve returns, raises and warns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ._types import HostArray

Checked = Literal["proved", "searched", "unchecked"]

_TABLE_ROWS = 12
_CHECKED_IN_WORDS = {
    "proved": "proved complete",
    "searched": "searched for missed eigenvalues",
    "unchecked": "unchecked for missed eigenvalues",
}


@dataclass(frozen=True, eq=False)
class Sweep:
    """The state after one sweep, as `callback` gets it and `EigResult.history` keeps it.

    Attributes
    ----------
    iteration : int
        The number of this sweep, from 1.
    matvecs : int
        The products used so far.
    eigenvalues, residual_norms, converged : numpy.ndarray
        Estimates for the wanted pairs that are being worked on: all k, unless a large k is being
        solved in groups.
    method : str
        The method of this sweep.
    group : int
        The number of the group, from 0.
    """

    iteration: int
    matvecs: int
    eigenvalues: HostArray
    residual_norms: HostArray
    converged: HostArray
    method: str
    group: int


@dataclass(frozen=True, eq=False, repr=False)
class EigResult:
    """Eigenpairs, with the evidence for them. Unpacks as ``(eigenvalues, eigenvectors)``.

    Attributes
    ----------
    eigenvalues : numpy.ndarray, shape (k,)
    eigenvectors : numpy.ndarray or scipy.sparse.csc_array, shape (n, k)
        Unit columns, orthonormal for a Hermitian operator. Each is real and positive on the basis
        state that labels it.
    residual_norms : numpy.ndarray, shape (k,)
        The true ``norm(A @ v - w * v)``; infinity if an interruption left it unknown.
    converged : numpy.ndarray of bool, shape (k,)
    indices, weights : numpy.ndarray, shape (k,)
        The basis state that labels each pair, and its squared amplitude. Unless `indices` chose
        the pairs, this is the state that weighs most in the eigenvector.
    complete : True or None
        True only if it is proved that no wanted eigenvalue was missed.
    checked : {"proved", "searched", "unchecked"}
        How missed eigenvalues were ruled out: by a proof, by a search from a random vector that
        found none, or not at all.
    tol : float
        The bound that the residuals were held to.
    matvecs : int
        The vectors that the operator was applied to, for any purpose.
    iterations : int
        The number of sweeps; the largest for any group, if the pairs were solved in groups.
    history : tuple
        A record of each sweep, with the fields `iteration`, `matvecs`, `eigenvalues`,
        `residual_norms`, `converged`, `method` and `group`.
    method : str
        What ran, joined by ``+`` in order of first use: ``"picard"``, ``"acx"``, ``"anderson"``,
        ``"ritz"``, ``"dense"`` if LAPACK had the whole matrix, or ``"arpack"`` after
        a hand-over to SciPy. It is ``"model"`` if the states of the model space were already
        accurate enough.
    """

    eigenvalues: Any
    eigenvectors: Any
    residual_norms: Any
    converged: Any
    indices: Any
    weights: Any
    complete: bool | None
    tol: float
    matvecs: int
    iterations: int
    history: tuple[Sweep, ...]
    method: str
    checked: Checked = field(default="unchecked", kw_only=True)

    def __post_init__(self) -> None:
        if self.complete:
            object.__setattr__(self, "checked", "proved")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles from 0.1.0 have no `checked`."""
        vars(self).update({"checked": "unchecked"} | state)
        self.__post_init__()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.eigenvalues, self.eigenvectors))

    def __getitem__(self, index: int) -> Any:
        return (self.eigenvalues, self.eigenvectors)[index]

    def _names(self) -> tuple[str, Any]:
        return "index", self.indices

    def __repr__(self) -> str:
        title, names = self._names()
        columns = (self.eigenvalues, self.residual_norms, names, self.weights)
        room = max(9, *(len(str(name)) for name in names.tolist()))
        rows = list(zip(*(c.tolist() for c in (*columns, self.converged)), strict=True))
        digits = 12 if self.residual_norms.dtype == np.float64 else 7
        values = [f"{row[0]:.{digits}g}" for row in rows]
        width = max(10, *map(len, values))
        lines = [
            f"{j:>5}  {value:>{width}}  {residual:>8.1e}  {index:>{room}}  {weight:>6.3f}"
            + ("" if converged else "  not converged")
            for j, (value, (_, residual, index, weight, converged)) in enumerate(
                zip(values, rows, strict=True)
            )
        ]
        if len(lines) > _TABLE_ROWS:
            lines[_TABLE_ROWS - 3 : -2] = [f"{'...':>5}"]
        summary = (
            f"EigResult: {sum(row[-1] for row in rows)} of {len(rows)} pairs converged to "
            f"{self.tol:.1e}, {_CHECKED_IN_WORDS[self.checked]}\n"
            f"method {self.method}, sweeps {self.iterations}, products {self.matvecs}"
        )
        heading = f"{'pair':>5}  {'eigenvalue':>{width}}  residual  {title:>{room}}  weight"
        return "\n".join([summary, heading, *lines])


class NoConvergence(RuntimeError):
    """The wanted eigenpairs were not all found.

    Attributes
    ----------
    result : EigResult
        What was found. Pass its `eigenvectors` as `v0` to resume.
    """

    def __init__(self, message: str, result: EigResult) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result), self.__dict__


class ConvergenceWarning(RuntimeWarning):
    """The pairs may be wrong, although no error is raised.

    It is given if the routine search for missed eigenvalues cannot finish, if non-normality or
    rounding leaves eigenvalues inaccurate, and in place of `NoConvergence` when
    ``strict=False``.
    """


class AmbiguousLabelWarning(UserWarning):
    """No eigenvector holds more than half of a basis state that `indices` named."""
