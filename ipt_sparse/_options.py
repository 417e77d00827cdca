"""The arguments of a solve, and their checks."""

import numbers
from collections.abc import Callable
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from ._result import Sweep

METHODS = ("auto", "picard", "acx", "anderson", "ritz")
DEFAULT_MAXITER = 1000
# What `which` may be, for a Hermitian operator and for a general one.
_WHICH = {True: ("SA", "LA", "LM", "SM", "BE"), False: ("SR", "LR", "LM", "SM", "SI", "LI")}
_SYNONYMS = {"SR": "SA", "LR": "LA"}


class Settings(NamedTuple):
    """What only the package's own applications set.

    `follow` continues from `v0` without looking for other states. `max_bytes` bounds the memory
    for iterates, by shortening their history. `watch` gets the values and the live iterates after
    each sweep.
    """

    follow: bool = False
    max_bytes: float | None = None
    may_fall_back: bool = True
    watch: Callable[[Any, list[Any]], None] | None = None


class Options(NamedTuple):
    """The arguments of `eigsh_near`. `hermitian` is False for `eigs_near`."""

    k: Any = None
    which: str | None = None
    sigma: Any = None
    indices: Any = None
    diag: Any = None
    v0: Any = None
    tol: float | None = None
    maxiter: int | None = None
    method: str = "auto"
    model_space: int | None = None
    verify: bool | None = None
    sparse_output: bool = False
    callback: Callable[[Sweep], Any] | None = None
    progress: bool = False
    comm: Any = None
    executor: Any = None
    hermitian: bool = True
    M: Any = None
    OPinv: Any = None

    @property
    def bare(self) -> bool:
        return self.model_space == 0

    @property
    def automatic(self) -> bool:
        """Only then may another solver than IPT take over."""
        return self.method == "auto" and self.model_space is None

    def checked(self, n: int) -> "Options":
        """A copy with `k` and `indices` settled, or an error that names the bad argument."""
        self._check_choices()
        foreign = [name for name in _NUMBERS if type(getattr(self, name)) not in _PLAIN_TYPES]
        plain = self._replace(**{name: _plain(getattr(self, name)) for name in foreign})
        plain._check_numbers()
        indices = None if self.indices is None else _checked_indices(self.indices, n)
        k = plain.k
        if k is None:
            k = min(6, n) if indices is None else len(indices)
        if not _is_integer(k) or not 1 <= k <= n:
            raise ValueError(f"k must be a whole number from 1 to n = {n}, but is {k!r}")
        if indices is not None and k != len(indices):
            raise ValueError(f"k = {k} clashes with the {len(indices)} indices; leave k out")
        verify = None if self.verify is None else bool(self.verify)
        sigma = 0.0 if self.which == "SM" else plain.sigma
        which = _SYNONYMS.get(self.which or "", self.which) if sigma is None else None
        return plain._replace(k=int(k), indices=indices, verify=verify, which=which, sigma=sigma)

    def _check_choices(self) -> None:
        if self.indices is not None and (self.which is not None or self.sigma is not None):
            raise ValueError("indices excludes which and sigma; choose the targets in one way")
        if self.sigma is not None and self.which not in (None, "LM"):
            raise ValueError(
                f"sigma excludes which={self.which!r}: it always means the k eigenvalues nearest "
                "sigma, as with SciPy's 'LM'. For those on one side, move sigma or raise k"
            )
        if self.which not in (None, "SA", "LA", *_WHICH[self.hermitian]):
            raise ValueError(
                f"which must be one of {_WHICH[self.hermitian]}, but is {self.which!r}"
                + (", which is for eigs_near" if self.which in _WHICH[False] else "")
            )
        if self.M is not None:
            self._check_pencil()
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, but is {self.method!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, but is {self.callback!r}")
        if self.comm is not None and self.executor is not None:
            raise ValueError("comm excludes executor; split either the rows or the columns")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError("executor must be a concurrent.futures executor, with a submit method")

    def _check_pencil(self) -> None:
        if not self.hermitian:
            raise ValueError(
                "eigs_near takes no M; use eigsh_near if A is Hermitian, or else pass an operator "
                "that applies the inverse of M to A @ x"
            )
        if self.comm is not None or self.bare:
            raise ValueError("M excludes comm and model_space=0; leave one of them out")

    def _check_numbers(self) -> None:
        for name in ("sigma", "tol"):
            value = getattr(self, name)
            is_number = isinstance(value, int | float | complex | np.inexact)
            if value is not None and (isinstance(value, bool) or not is_number):
                raise TypeError(f"{name} must be a number, but is {value!r}")
        if self.sigma is not None and not isfinite(abs(self.sigma)):
            raise ValueError(f"sigma must be finite, but is {self.sigma}")
        if self.hermitian and (self.sigma or 0).imag:
            raise ValueError(f"sigma must be real, but is {self.sigma}; or use eigs_near")
        if self.tol is not None and (isinstance(self.tol, complex) or not 0 <= self.tol < np.inf):
            raise ValueError(
                f"tol must be a positive bound on the residual norm, but is {self.tol}; "
                "leave it out for about ten digits, or pass 0 for as many as rounding allows"
            )
        for name, least in (("maxiter", 1), ("model_space", 0)):
            value = getattr(self, name)
            if value is not None and (not _is_integer(value) or value < least):
                raise ValueError(f"{name} must be a whole number from {least} up, but is {value!r}")


def check_arpack_options(options: dict[str, Any]) -> None:
    """Accept those of SciPy's keywords that change only how ARPACK finds the same answer."""
    for name, value in options.items():
        if name == "mode" and value != "normal":
            raise ValueError(
                f"mode={value!r} is not offered, as it changes which eigenvalues sigma selects; "
                "leave it out to get the k nearest sigma"
            )
        if name == "OPpart" and value is not None:
            raise ValueError(
                "OPpart is not offered, as it changes which eigenvalues sigma selects; leave it "
                "out to get the k nearest sigma"
            )
        if name not in _ARPACK_OPTIONS:
            from difflib import get_close_matches

            known = [*Options._fields, "op", "strict", *_ARPACK_OPTIONS]
            likely = ["op"] if name == "A" else get_close_matches(name, known, 1)
            advice = f"; did you mean {likely[0]!r}?" if likely else ""
            raise TypeError(f"got an unexpected keyword argument {name!r}{advice}")


_ARPACK_OPTIONS = ("ncv", "rng", "Minv", "OPinv", "mode", "OPpart")
_NUMBERS = ("k", "sigma", "tol", "maxiter", "model_space")
_PLAIN_TYPES = (int, float, type(None))


def _plain(value: Any) -> Any:
    """Arrays and scalars of any library, on any device, as Python's lists and numbers."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value.item() if getattr(value, "shape", None) == () else value


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _checked_indices(indices: Any, n: int) -> Any:
    rows = np.atleast_1d(np.asarray(_plain(indices)))
    if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
        raise ValueError("indices must be a non-empty list of whole numbers: rows of the operator")
    outside = rows[(rows < 0) | (rows >= n)]
    if len(outside):
        raise ValueError(f"indices must lie in the range 0 to {n - 1}, but include {outside[0]}")
    values, counts = np.unique(rows, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"indices must be distinct, but {values[counts.argmax()]} is repeated")
    return rows.astype(np.int64)
