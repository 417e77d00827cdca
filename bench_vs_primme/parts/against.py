"""This checkout beside another, such as the last release, in warm and in new processes."""

from __future__ import annotations

from pathlib import Path

from .._report import Row, progress
from .._scripts import agree, run_script, scripts


def run(quick: bool, only: list[str] | None = None, checkout: Path | None = None) -> list[Row]:
    """The two take turns, and the best time of each counts."""
    if checkout is None:
        progress("against is left out: name the other version with --checkout")
        return []
    if not (checkout / "ipt_sparse").is_dir():
        raise SystemExit(f"{checkout} holds no folder ipt_sparse")
    rows = []
    sizes = ((3,), (6, 8)) if quick else ((3, 6), (6, 8, 10, 12))
    for script in scripts(quick, only, *sizes):
        ours, theirs = [], []
        for _ in range(2):
            theirs.append(run_script(script, repeats=3, home=checkout.resolve()))
            ours.append(run_script(script, repeats=3))
        warm, other_warm = (min(min(t.later) for t in own) for own in (ours, theirs))
        new, other_new = (min(t.whole for t in own) for own in (ours, theirs))
        rows.append(
            {
                "problem": script.name,
                "same values": agree(ours[0], theirs[0], 1e-4),
                "warm s": warm,
                "other's warm s": other_warm,
                "warm speedup": other_warm / warm,
                "new process s": new,
                "other's new process s": other_new,
                "new process speedup": other_new / new,
            }
        )
        progress(f"{script.name}: {warm:.3g} s against {other_warm:.3g} s")
    return rows
