"""What MPI ranks and executor tasks have in common: shared cores, and errors that travel."""

import copy
import pickle
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from ._backends.threads import thread_limit, usable_cores


@contextmanager
def sharing_cores(sharers: int) -> Iterator[None]:
    """Use at most one in `sharers` of the cores, for kernels and for BLAS."""
    if sharers == 1:
        yield
        return
    share = max(1, len(usable_cores()) // sharers)
    greedy = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] > share]
    token = thread_limit.set(share)
    try:
        with _blas().select(filepath=greedy).limit(limits=share):
            yield
    finally:
        thread_limit.reset(token)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class RemoteTraceback(Exception):
    """The cause of an exception that was raised in another process."""


class Parcel:
    """An exception that arrives in another process even if it cannot be pickled itself."""

    def __init__(self, error: BaseException, origin: str) -> None:
        self.error, self._origin = error, origin

    def __getstate__(self) -> tuple[BaseException, str]:
        error = self.error
        story = f"on {self._origin}:\n{''.join(traceback.format_exception(error)).rstrip()}"
        try:
            bare = copy.copy(error)
            vars(bare).pop("result", None)
            return pickle.loads(pickle.dumps(bare)), story
        except Exception:
            return RuntimeError(f"{type(error).__name__}: {error}"), story

    def __setstate__(self, state: tuple[BaseException, str]) -> None:
        self.error, self._origin = state[0], "another process"
        self.error.__cause__ = RemoteTraceback(state[1])
