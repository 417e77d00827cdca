"""The stress run: thousands of small problems with default options, judged by dense LAPACK.

To look into one of them::

    case = problem(seed, family="ring")
    print(attempt(case))

A family can also judge itself. It is a module ``problems/NAME_stress.py`` with a function
``attempt(seed)``, which returns a row with a ``verdict``, like that of `attempt` here.
"""

from __future__ import annotations

import importlib
import multiprocessing
import pkgutil
import secrets
import signal
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import problems
from .._judge import false_claim, find_fault
from .._report import Row, progress
from ..problems.stress import FAMILIES, SEEDS_PER_MATRIX, Problem, problem
from ..problems.stress.tracking import Tracked

SOLVED, HONEST_FAILURE, TOO_SLOW = "solved", "honest failure", "too slow"
SILENTLY_WRONG, CRASHED = "silently wrong", "crashed"
# Dense LAPACK solves any of these problems in a second.
PATIENCE_SECONDS = 30.0
# FCI is one such family, and its problems take ten times as long as the others.
_SELF_JUDGING_SHARE = 1
_TRAITS = ("family", "target", "access", "dtype", "shift")
_OUTCOME = ("verdict", "method", "checked", "complete", "products", "seconds", "reason")


def run(
    quick: bool,
    seeds: range | None = None,
    cache: Path | None = None,
    only: list[str] | None = None,
    jobs: int = 1,
) -> list[Row]:
    """The shares solved, in all and by kind; the methods that ran; each problem not solved.

    Without ``seeds`` it draws fresh ones, so that the problems have guided no fix.
    """
    if seeds is None:
        first = SEEDS_PER_MATRIX * secrets.randbelow(10**8)
        seeds = range(first, first + (SEEDS_PER_MATRIX * len(_turns(only)) if quick else 10_000))
    drawn = f"{seeds.start}:{seeds.stop}"
    progress(f"To repeat this run, pass --seeds {drawn}")
    trials = run_seeds(seeds, cache, only, jobs)
    groups: dict[str, list[Row]] = {"all": trials}
    for trait in _TRAITS:
        for value in sorted({trial[trait] for trial in trials} - {None}):
            groups[f"{trait}: {value}"] = [trial for trial in trials if trial[trait] == value]
    summaries = [{"problems": name, **summary(group)} for name, group in groups.items()]
    methods = Counter(trial["method"] for trial in trials)
    summaries += [{"method": method, "count": count} for method, count in methods.most_common()]
    unsolved = [trial for trial in trials if trial["verdict"] != SOLVED]
    return [*summaries, *unsolved, {"seeds": drawn}]


def run_seeds(
    seeds: Iterable[int],
    cache: Path | None = None,
    families: Iterable[str] | None = None,
    jobs: int = 1,
) -> list[Row]:
    """One row for each seed, with its ``verdict`` and, unless it was solved, the ``reason``.

    The ``families`` (by default all) take turns, each for the seeds that share a matrix.
    """
    turns = _turns(families)
    batches = [
        (turns[number % len(turns)], list(batch))
        for number, batch in groupby(seeds, lambda seed: seed // SEEDS_PER_MATRIX)
    ]
    trials: list[Row] = []
    with ExitStack() as stack:
        mapping: Callable[..., Iterator[list[Row]]] = map
        if jobs > 1:
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            stack.callback(pool.shutdown, cancel_futures=True)
            mapping = pool.map
        for done, rows in enumerate(mapping(partial(_run_batch, cache), batches), 1):
            trials += rows
            for row in rows:
                if row["verdict"] != SOLVED:
                    progress("{family} {seed}: {verdict}: {reason}".format(**row))
            if done % 50 == 0:
                progress(f"{len(trials)} problems done")
    return trials


def summary(trials: list[Row]) -> Row:
    """Counts of the verdicts, and percentages of all the trials."""
    verdicts = Counter(trial["verdict"] for trial in trials)
    solved = [trial for trial in trials if trial["verdict"] == SOLVED]
    methods = [trial["method"] for trial in solved if trial["method"]]
    # A dense solve of the whole problem is no more the map's work than the safeguards are.
    by_map = [m for m in methods if not any(word in m for word in ("ritz", "dense", "arpack"))]
    counts = {
        "% solved": len(solved),
        "% proved": sum(trial["checked"] == "proved" for trial in solved),
        "% by the map alone": len(by_map),
        "% handed over": sum("arpack" in method for method in methods),
    }
    return {
        "count": len(trials),
        **{v: verdicts[v] for v in (SOLVED, HONEST_FAILURE, TOO_SLOW, SILENTLY_WRONG, CRASHED)},
        **{name: round(100 * count / len(trials), 1) for name, count in counts.items()},
        "median products": float(np.median([trial["products"] or 0 for trial in trials])),
        "seconds": sum(trial["seconds"] for trial in trials),
    }


def attempt(case: Problem) -> Row:
    """Solve one problem and judge what comes back. A complaint makes it an honest failure."""
    from ipt_sparse import AmbiguousLabelWarning, ConvergenceWarning, NoConvergence

    complaints: list[Any]
    # A basis state may well label no eigenvector, but the given vectors are clear ones.
    doubts = (ConvergenceWarning, *[AmbiguousLabelWarning] * isinstance(case, Tracked))
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", AmbiguousLabelWarning)
        try:
            returned = case.solve()
            complaints = [w.message for w in caught if issubclass(w.category, doubts)]
        except NoConvergence as error:
            returned, complaints = error.result, [error]
    seconds = time.perf_counter() - start
    judge = false_claim if complaints else find_fault
    fault = next(filter(None, (judge(*part) for part in case.parts(returned))), None)
    unclear = [w.message for w in caught if issubclass(w.category, AmbiguousLabelWarning)]
    if fault and unclear and not complaints and "indices" in case.arguments:
        # A label that was owed a vector is not solved, but the warning has named it.
        fault, complaints = find_fault(case, returned, returned.weights <= 0.5), unclear
    results = returned if isinstance(returned, list) else [returned]
    result = results[-1]
    return {
        "verdict": SILENTLY_WRONG if fault else HONEST_FAILURE if complaints else SOLVED,
        "method": result.method,
        "checked": result.checked,
        "complete": result.complete,
        "products": sum(step.matvecs for step in results),
        "seconds": seconds,
        "reason": fault or next(map(str, complaints), None),
    }


def _turns(families: Iterable[str] | None) -> list[str]:
    """The names, each as often as its share and spread out, so that a short run is a mixture."""
    shares = {name: family.share for name, family in FAMILIES.items()}
    for module in pkgutil.iter_modules(problems.__path__):
        if module.name.endswith("_stress"):
            shares[module.name.removesuffix("_stress")] = _SELF_JUDGING_SHARE
    if families is None:
        families = [name for name in shares if name in FAMILIES or _is_installed(name)]
    elif unknown := set(families := list(families)) - set(shares):
        raise ValueError(
            f"no family is called {', '.join(unknown)}; choose from {', '.join(shares)}"
        )
    places = [(turn / shares[name], name) for name in families for turn in range(shares[name])]
    return [name for _, name in sorted(places)]


def _self_judging(family: str) -> Callable[[int], Row]:
    return importlib.import_module(f"{problems.__name__}.{family}_stress").attempt


def _is_installed(family: str) -> bool:
    try:
        _self_judging(family)
    except ModuleNotFoundError as error:
        progress(f"The family {family} is left out: {error}")
        return False
    return True


def _run_batch(cache: Path | None, batch: tuple[str, list[int]]) -> list[Row]:
    family, seeds = batch
    rows = []
    with threadpool_limits(1):  # at these sizes more threads only wait for each other
        for seed in seeds:
            row: Row = {"seed": seed, **dict.fromkeys(("family", "n", "k", *_TRAITS, *_OUTCOME))}
            if family in FAMILIES:
                case = problem(seed, cache, family)
                row |= case.traits | _guarded(partial(attempt, case))
            else:
                row |= _guarded(partial(_self_judging(family), seed)) | {"family": family}
            row["reason"] = row["reason"] and row["reason"].partition("\n")[0][:160]
            rows.append(row)
    return rows


class _OutOfPatience(BaseException):
    """Not an Exception, so that no solver takes it for a failure from which to recover."""


def _guarded(trial: Callable[[], Row]) -> Row:
    """The outcome of a trial, even if it breaks or runs on."""
    start = time.perf_counter()
    try:
        with _cpu_limit(PATIENCE_SECONDS):
            outcome = trial()
    except _OutOfPatience:
        outcome = {"verdict": TOO_SLOW, "reason": f"stopped at {PATIENCE_SECONDS:g} s"}
    except Exception as error:
        outcome = {"verdict": CRASHED, "reason": f"{type(error).__name__}: {error}"}
    return {"seconds": time.perf_counter() - start} | outcome


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """Timers need Unix and the main thread; elsewhere there is no limit."""
    if not hasattr(signal, "setitimer") or threading.current_thread() != threading.main_thread():
        yield
        return

    def stop(*_: Any) -> None:
        raise _OutOfPatience

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
