"""Long calls into LAPACK and SuperLU, which nothing can stop short of ending their process.

So they get a process of their own. Ctrl-C is then heard at once, and frees their core and memory.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

# Work of fewer multiply-adds than this is over within seconds, and starting a process takes one.
_LONG_WORK = 4e9
_SERIAL = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def interruptibly(work: Callable[[], T], price: float) -> T:
    """The result of `work`, which has to pickle. One that is a function stays where it was made."""
    if price < _LONG_WORK or not sys.executable or getattr(sys, "frozen", False):
        return work()
    try:
        worker = _Worker()
    except OSError:
        return work()
    is_function, result = worker(work)
    return worker if is_function else result  # type: ignore[return-value]


class _Worker:
    """It ends when this object does, or at any exception."""

    def __init__(self) -> None:
        self._process = process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _SERIAL,
        )
        self._end = weakref.finalize(self, _end, process, os.getpid())

    def __call__(self, request: Any) -> Any:
        process = self._process
        assert process.stdin and process.stdout
        try:
            pickle.dump(request, process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            reply = pickle.load(process.stdout)
        except BaseException as error:
            self._end()
            if isinstance(error, EOFError | BrokenPipeError | pickle.UnpicklingError):
                raise MemoryError(
                    f"the process that factorised the matrix ended with status {process.returncode}"
                    ", most likely for lack of memory; ask for an end of the spectrum instead"
                ) from None
            raise
        if isinstance(reply, Exception):
            raise reply
        return reply


def _end(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        process.kill()
        with suppress(OSError), process:
            pass


def serve() -> None:
    """The worker's side: do the work, and then answer calls of its result."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # SuperLU prints
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller decides
    function, reply = None, object()
    while True:
        request = pickle.load(requests)
        try:
            if function is not None:
                reply = function(request)
            elif callable(result := request()):
                function, reply = result, (True, None)
            else:
                reply = False, result
        except Exception as error:
            reply = error
        del request
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
