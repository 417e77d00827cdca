"""The ranks of one solve: every message between them, and how they fail together.

Each exchange starts with a roll call, a reduction of fixed size in which a rank says where in the
program it is and whether it has failed. A rank that has raised can always answer one, whatever
the others meant to send next, so nobody is left waiting.
"""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .._types import HostArray
from .remote import Parcel, sharing_cores
from .threads import usable_cores

T = TypeVar("T")

_PACKAGE = __name__.partition(".")[0]


class OutOfStep(RuntimeError):
    """The ranks are at different places. Usually that is because one of them has raised."""

    def __str__(self) -> str:
        return (
            "the MPI ranks took different paths through the solver; give them operators of one "
            "kind, and run them with the same libraries on the same kind of processor"
        )


class Team:
    """A context in which an exception on one rank is raised on all.

    Attributes
    ----------
    neighbours
        The number of ranks that share this machine, this one included.
    """

    def __init__(self, comm: Any) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(
                "comm must be an mpi4py communicator that this process belongs to, such as "
                f"MPI.COMM_WORLD, but is {comm!r}"
            )
        self._parent = comm
        self.rank, self.size = comm.rank, comm.size
        self._in_step = True
        self._interrupted = self._interrupt_shared = False

    def __enter__(self) -> "Team":
        self._unrelated = sys.exc_info()[1]
        with ExitStack() as stack:
            # A copy, so that our messages cannot meet those of the user's operator.
            self._comm = self._parent.Dup()
            stack.callback(self._comm.Free)
            machine, cores = MPI.Get_processor_name(), usable_cores()
            seats = self._comm.allgather((machine, cores))
            local = [theirs for name, theirs in seats if name == machine]
            self.neighbours = len(local)
            stack.enter_context(sharing_cores(sum(bool(theirs & cores) for theirs in local)))
            self._defer_interrupts(stack)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        with self._cleanup:
            if self._in_step:
                self._call_roll(int(error is None), False)
            if self._in_step:
                return
            cause = error
            while isinstance(cause, OutOfStep):
                cause = None if cause.__context__ is self._unrelated else cause.__context__
            error = self._first_of(cause) or error or OutOfStep()
        raise error from error.__cause__

    def _defer_interrupts(self, stack: ExitStack) -> None:
        """Keep Ctrl-C for the next roll call: in mid-exchange it would strand the others."""
        if threading.current_thread() is not threading.main_thread():
            return
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return

        def note(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)

    def _call_roll(self, place: int, failed: bool) -> bool:
        """Note whether all ranks are at `place`; return whether any has failed."""
        answers = np.array([place, -place, failed], np.int64)
        self._wait([self._comm.Iallreduce(MPI.IN_PLACE, answers, MPI.MAX)])
        self._in_step = answers[0] == -answers[1]
        return bool(answers[2])

    def _wait(self, requests: list[Any]) -> None:
        # MPI's own wait spins, which starves the rank that it waits for if they share a core.
        while not MPI.Request.Testall(requests):
            if hasattr(os, "sched_yield"):
                os.sched_yield()

    def _first_of(self, error: BaseException | None) -> BaseException | None:
        """Our own error, or else a copy of that of the lowest rank which has one."""
        parcel = None if error is None else Parcel(error, f"rank {self.rank}")
        first = self._comm.allreduce(parcel, lambda lower, higher: lower or higher)
        return error or (first and first.error)

    def _meet(self, n_bytes: int = 0, error: BaseException | None = None) -> None:
        """Return only if all ranks are here, without an error, to exchange `n_bytes` each."""
        if error is None and self._interrupted and not self._interrupt_shared:
            error = KeyboardInterrupt()
        failed = self._in_step and self._call_roll(_place(n_bytes), error is not None)
        if not self._in_step:
            raise error or OutOfStep()
        if failed and (error := self._first_of(error)) is not None:
            self._interrupt_shared |= isinstance(error, KeyboardInterrupt)
            raise error

    def jointly(self, function: Callable[..., T], *args: Any) -> T:
        """Call a function that may fail on some ranks alone, or send messages of its own.

        If it fails, all ranks raise here, so they can still gather the work done so far.
        """
        self._meet()
        error = None
        try:
            value = function(*args)
        except BaseException as caught:
            error = caught
        self._meet(error=error)
        return value

    def total(self, array: Any, operation: Any = MPI.SUM) -> HostArray:
        result = np.array(array, order="C")
        self._meet(result.nbytes)
        self._wait([self._comm.Iallreduce(MPI.IN_PLACE, result, operation)])
        return result

    def maximum(self, array: Any) -> HostArray:
        return self.total(array, MPI.MAX)

    def from_first(self, array: HostArray) -> HostArray:
        """Rank 0's version of `array`."""
        result = np.array(array, order="C")
        self._meet(result.nbytes)
        self._wait([self._comm.Ibcast(result)])
        return result

    def first(self, value: T) -> T:
        """Rank 0's value, of any type and size."""
        self._meet()
        return self._comm.bcast(None if self.rank else value)

    def merged(self, value: T, merge: Callable[[T, T], T]) -> T:
        """All ranks' values, merged two at a time; the first argument is of the lower ranks."""
        self._meet()
        return self._comm.allreduce(value, merge)

    def everyone(self, value: T) -> list[T]:
        self._meet()
        return self._comm.allgather(value)

    def deliver(self, values: Sequence[T]) -> list[T]:
        """Send `values[r]` to rank r, and return what each rank sent here."""
        self._meet()
        return self._comm.alltoall(values)

    def swap(self, outgoing: dict[int, Any], incoming: dict[int, Any]) -> None:
        """Send arrays to some ranks, and fill arrays from some. A rank may have a list of them."""
        self._meet()
        requests = [self._comm.Irecv(*message) for message in _messages(incoming)]
        self._wait(requests + [self._comm.Isend(*message) for message in _messages(outgoing)])


def _messages(by_rank: dict[int, Any]) -> list[tuple[Any, int]]:
    lists = {rank: own if isinstance(own, list) else [own] for rank, own in by_rank.items()}
    return [(array, rank) for rank, arrays in lists.items() for array in arrays if array.size]


def _place(n_bytes: int) -> int:
    """A number that stands for our part of the call stack, and the size of the next message."""
    lines = [
        line
        for frame, line in traceback.walk_stack(sys._getframe())
        if frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE
    ]
    return hash((n_bytes, *lines)) >> 1
