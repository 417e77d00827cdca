"""What a second thread gains, beside what the machine gives two independent processes."""

from __future__ import annotations

from .._report import Row, progress
from .._scripts import Script, run_together, scripts

# A shorter solve is mostly Python's work, which threads cannot share.
_LEAST_SECONDS = 0.3


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """Warm solves. Without ``only`` or ``quick``, the short ones are left out."""
    rows = []
    for script in scripts(quick, only, *(((3,), (8,)) if quick else ((6, 8), (12,)))):
        repeats = 1 if quick else 4
        alone = _seconds(script, 1, 1, repeats)
        if alone < _LEAST_SECONDS and not (quick or only):
            continue
        threads = alone / _seconds(script, 1, 2, repeats)
        processes = 2 * alone / _seconds(script, 2, 1, repeats)
        rows.append(
            {
                "problem": script.name,
                "one thread s": alone,
                "gain of two threads": threads,
                "gain of two processes": processes,
                "% of that": 100 * threads / processes,
            }
        )
        progress(f"{script.name}: {threads:.2f} of {processes:.2f}")
    return rows


def _seconds(script: Script, processes: int, threads: int, repeats: int) -> float:
    timings = run_together(script, processes, repeats, threads)
    times = sorted(seconds for timing in timings for seconds in timing.later)
    return times[(len(times) - 1) // 2]
