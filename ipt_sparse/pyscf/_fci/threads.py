"""How many threads PySCF's settings allow the compiled kernels."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from pyscf import lib

from ..._services import allowed_threads

_of_solver: ContextVar[int | None] = ContextVar("of_solver", default=None)


def thread_limit() -> int:
    """A PySCF without OpenMP always reports one thread, which is then nobody's wish."""
    wish = lib.num_threads() if _has_openmp(lib.num_threads) else _of_solver.get()
    return int(min(allowed_threads(), wish or allowed_threads()))


@contextmanager
def solver_threads(count: int | None) -> Iterator[None]:
    """Obey a solver's `threads`, which PySCF itself can do only through OpenMP."""
    token = _of_solver.set(count and max(count, 0))
    try:
        with lib.with_omp_threads(count if _has_openmp(lib.num_threads) else None):
            yield
    finally:
        _of_solver.reset(token)


@cache
def _has_openmp(num_threads: Callable[..., int]) -> bool:
    """Without it, setting the number warns and returns zero."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bool(num_threads(num_threads()))
