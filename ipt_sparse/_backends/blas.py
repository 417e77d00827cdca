"""Keeping BLAS on one thread while the solver runs.

NumPy and SciPy each bring a BLAS whose idle workers spin. They would slow each other and our own
threads several times over, so the solver splits its large dense products itself.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_solving: set[int] = set()
# The libraries that are held, each with the number of threads that it had.
_held: dict[str, tuple[Any, int]] = {}


@cache
def _libraries(with_scipys: bool) -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def _in_solver(inside: bool) -> Iterator[None]:
    thread = threading.get_ident()
    before = thread in _solving
    _move(thread, inside)
    try:
        yield
    finally:
        _move(thread, before)


def _move(thread: int, inside: bool) -> None:
    """The setting belongs to the process, so it lasts while any thread is in the solver."""
    with _lock:
        for library in _libraries(has_scipy_linalg()) if inside else ():
            if library.filepath not in _held:
                _held[library.filepath] = library, (threads := library.num_threads)
                if threads != 1:
                    library.set_num_threads(1)
        (_solving.add if inside else _solving.discard)(thread)
        while _held and not _solving:
            library, threads = _held.popitem()[1]
            if threads != 1:
                library.set_num_threads(threads)


def has_scipy_linalg() -> bool:
    return hasattr(sys.modules.get("scipy.linalg"), "lapack")


def scipy_linalg() -> Any:
    """`scipy.linalg`, whose import takes longer than most solves. Its BLAS is then held too."""
    import scipy.linalg

    _move(thread := threading.get_ident(), thread in _solving)
    return scipy.linalg


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.RLock()
    _solving.intersection_update({threading.get_ident()})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def serial_blas() -> Any:
    """A context, or a decorator, for the solver's own work."""
    return _in_solver(True)


def users_blas() -> Any:
    """A context, or a decorator, in which the user's code finds BLAS as the user left it."""
    return _in_solver(False)
