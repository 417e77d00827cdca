"""Time one solver in a child process, so that a time limit stops compiled code too."""

from __future__ import annotations

import ctypes
import multiprocessing
import re
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from ._contest import Entrant, Solve, Task, check

IPT = "IPT"
# A peer's stopping rule uses its own estimate of the residual. A near miss is not held against it.
PEER_SLACK = 2.0
# The first call may have to import modules, whatever the size of the problem.
_IMPORT_SECONDS = 10.0
# Runs that are shorter than this are repeated until they fill it, as their times are noisy.
_FILL_SECONDS = 0.15
_MOST_RUNS = 31
# Short enough for a machine's speed to stay the same through a round of `time_in_turns`.
_TURN_SECONDS = 0.015


@dataclass(frozen=True)
class Runs:
    """How often to time a solver: ``least`` times, or for ``enough`` seconds in all."""

    least: int = 1
    enough: float = np.inf
    fill: float | None = None  # in place of `_FILL_SECONDS`

    def suffice(self, times: list[float]) -> bool:
        return len(times) >= self.least or sum(times) > self.enough


@dataclass
class Outcome:
    """The record of one solver on one task. ``status`` is "ok" or says what went wrong."""

    entrant: Entrant
    status: str = "ok"
    times: list[float] = field(default_factory=list)
    first_call: float | None = None
    peak_bytes: int | None = None
    values: np.ndarray | None = None
    residual: float | None = None
    products: int | None = None
    method: str | None = None
    checked: str | None = None
    stopped_at: float | None = None

    @property
    def seconds(self) -> float:
        """The median time; infinite unless the answer was right."""
        return float(np.median(self.times)) if self.status == "ok" else np.inf

    def row(self) -> dict[str, Any]:
        """The record as plain values, for tables and JSON."""
        return {
            "solver": self.entrant.name,
            "status": self.status,
            "seconds": float(np.median(self.times)) if self.times else None,
            "spread_s": float(np.ptp(self.times)) if len(self.times) > 1 else None,
            "runs": len(self.times),
            "products": self.products,
            "residual": self.residual,
            "peak_MB": None if self.peak_bytes is None else self.peak_bytes / 1e6,
            "first_call_s": self.first_call,
            "method": self.method,
            "checked": self.checked,
        }


def measure(task: Task, entrant: Entrant, limit: float, runs: Runs | None = None) -> Outcome:
    """Time a solver, by default once; kill it if one run passes ``limit`` seconds."""
    # Forking shares the matrix with the child, but is safe only on Linux.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(sender, task, entrant, limit, runs or Runs()))
    child.start()
    sender.close()
    try:
        return _listen(receiver, Outcome(entrant))
    finally:
        child.kill()
        child.join()
        receiver.close()


def time_in_turns(task: Task, entrants: list[Entrant], rounds: int) -> np.ndarray:
    """The best time of each entrant (a column) in each round, for calls of about a millisecond.

    Changes in the machine's speed then hit all alike. The calls run in this process, with no
    messages between them and no time limit, so they must have passed `measure`.
    """
    seconds, pools = np.empty((rounds, len(entrants))), ThreadpoolController()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for turn, place in np.ndindex(seconds.shape):
            with pools.limit(limits=entrants[place].blas_threads, user_api="blas"):
                seconds[turn, place] = _one_turn(task, entrants[place])
    return seconds


def _one_turn(task: Task, entrant: Entrant) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) < _TURN_SECONDS:
        solve = entrant.prepare(task)
        start = time.perf_counter()
        solve()
        times.append(time.perf_counter() - start)
    return min(times)  # other processes, and cold caches, can only add time


def _listen(receiver: Any, outcome: Outcome) -> Outcome:
    """Each message is (seconds allowed until the next one, changes to the outcome)."""
    allowed = None
    while receiver.poll(allowed):
        try:
            message = receiver.recv()
        except EOFError:
            outcome.status = "failed: the process died"
            return outcome
        if message is None:
            return outcome
        allowed, changes = message
        vars(outcome).update(changes)
    outcome.status, outcome.stopped_at = f"stopped at {allowed:.3g} s", allowed
    return outcome


def _child(sender: Any, task: Task, *settings: Any) -> None:
    if task.is_stored:
        _serve(sender, task, *settings)
    else:
        # PySCF's OpenMP workers do not survive a fork, but a new thread starts its own.
        ThreadPoolExecutor().submit(_serve, sender, task, *settings).result()


def _serve(sender: Any, task: Task, entrant: Entrant, limit: float, runs: Runs) -> None:
    warnings.simplefilter("ignore")  # answers are checked here, whatever the solver thinks of them
    try:
        with threadpool_limits(entrant.blas_threads, "blas"):
            if entrant.warm_up:
                seconds = _timed_call(sender, task, entrant.warm_up, limit + _IMPORT_SECONDS)[0]
                sender.send((None, {"first_call": seconds}))
            _repeat(sender, task, entrant, limit, runs)
    except Exception as error:
        reason = str(error).partition("\n")[0][:60]
        sender.send((None, {"status": f"failed: {type(error).__name__}: {reason}"}))
    sender.send(None)


def _repeat(sender: Any, task: Task, entrant: Entrant, limit: float, runs: Runs) -> None:
    times: list[float] = []
    values, fill = np.empty(0), _FILL_SECONDS if runs.fill is None else runs.fill
    while not runs.suffice(times) or (sum(times) < fill and len(times) < _MOST_RUNS):
        baseline = None if times else _reset_peak_memory()
        seconds, answer = _timed_call(sender, task, entrant.prepare, limit)
        times.append(seconds)
        changes = {"times": times, "products": answer.products, "method": answer.method}
        changes["checked"] = answer.checked
        if baseline is not None:
            changes["peak_bytes"] = _memory("VmHWM") - baseline
        if len(times) == 1 or not np.array_equal(answer.values, values):
            values = answer.values
            status, residual = check(task, answer, 1.0 if entrant.family == IPT else PEER_SLACK)
            changes |= {"status": status, "residual": residual, "values": values}
        sender.send((None, changes))
        if status != "ok":
            return
        del answer


def _timed_call(
    sender: Any, task: Task, prepare: Callable[[Task], Solve], limit: float
) -> tuple[float, Any]:
    solve = prepare(task)
    sender.send((limit, {}))
    start = time.perf_counter()
    answer = solve()
    seconds = time.perf_counter() - start
    sender.send((None, {}))
    return seconds, answer


def _reset_peak_memory() -> int | None:
    """Restart the system's record of peak resident memory; None where there is no such record."""
    try:
        with suppress(AttributeError):
            ctypes.CDLL("libc.so.6").malloc_trim(0)  # or reuse of freed memory would go unseen
        Path("/proc/self/clear_refs").write_text("5")
        return _memory("VmRSS")
    except OSError:
        return None


def _memory(name: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{name}:\s*(\d+) kB", status)[0])
