"""What MPI ranks and executor tasks have in common: shared cores, and errors that travel."""

import copy
import pickle
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from .threads import thread_limit, usable_cores


@contextmanager
def sharing_cores(sharers: int, forked: bool = False) -> Iterator[None]:
    """Use at most one in `sharers` of the cores, for kernels, BLAS and OpenMP.

    In a `forked` process OpenMP gets one thread: GNU's would wait for ever for the parent's.
    """
    if sharers == 1 and not forked:
        yield
        return
    share = max(1, len(usable_cores()) // sharers)
    with ExitStack() as stack:
        stack.callback(thread_limit.reset, thread_limit.set(share))
        for pool in ThreadpoolController().lib_controllers:
            limit = 1 if forked and pool.user_api == "openmp" else share
            if pool.num_threads > limit:
                stack.callback(pool.set_num_threads, pool.num_threads)
                pool.set_num_threads(limit)
        yield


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
