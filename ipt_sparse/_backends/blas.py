"""Keeping BLAS on one thread while the solver runs.

NumPy and SciPy each bring a BLAS whose idle workers spin. They would slow each other and our own
threads several times over, so the solver splits its large dense products itself.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_solving: set[int] = set()
_settings: list[tuple[Any, int]] = []


@cache
def _libraries() -> list[Any]:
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
        if inside and not _settings:
            found = [(library, library.num_threads) for library in _libraries()]
            _settings[:] = [(library, threads) for library, threads in found if threads != 1]
            for library, _ in _settings:
                library.set_num_threads(1)
        (_solving.add if inside else _solving.discard)(thread)
        while _settings and not _solving:
            library, threads = _settings.pop()
            library.set_num_threads(threads)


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
