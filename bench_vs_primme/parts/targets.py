"""Synthetic matrices, each stored and opaque, against the best PRIMME and SciPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._racing import Race, race
from .._report import Row, matching, progress
from ..peers import SCIPY
from ..peers.primme import PRIMME
from ..problems import chain_fci, ising, laplacian_2d, morgan, scattered, transmons, water_fci


@dataclass(frozen=True)
class Case:
    """A problem, and the speed-ups over PRIMME that the project aims at on it."""

    name: str
    build: Callable[[], Any]
    k: int
    stored_target: float | None = None
    opaque_target: float | None = None
    sigma: float | None = None


_SMALL = [
    Case("water-sto3g-k1", water_fci, 1),
    Case("morgan-5000-k1", partial(morgan, 5000), 1, 1, 1),
    Case("morgan-5000-k50", partial(morgan, 5000), 50, 3, 1),
    Case("chain-8-k1", chain_fci, 1, 1.5, 1),
]
FULL = [
    *_SMALL,
    Case("chain-8-k8", chain_fci, 8, 1.5, 1),
    Case("morgan-100000-k50", partial(morgan, 100_000), 50, 20, 2),
    Case("scattered-200000-k32-lowest", partial(scattered, 200_000), 32, 20, 2),
    Case("scattered-200000-k32-middle", partial(scattered, 200_000), 32, 20, 3, sigma=100_000.25),
    Case("transmons-11-k12", partial(transmons, 11, 0.004), 12, 20, 1.5),
    Case("scattered-500000-k1", partial(scattered, 500_000), 1, 2, 1),
    Case("ising-18-k1", partial(ising, 18), 1, 1.5, 1),
    Case("ising-18-k8", partial(ising, 18), 8, 1.5, 1),
    Case("laplacian-100x100-k1", partial(laplacian_2d, 100), 1),
]
QUICK = [
    *_SMALL,
    Case("scattered-100000-k8-lowest", partial(scattered, 100_000), 8),
    Case("scattered-100000-k4-middle", partial(scattered, 100_000), 4, sigma=50_000.25),
    Case("transmons-10-k11", partial(transmons, 10, 0.004), 11),
    Case("ising-15-k1", partial(ising, 15), 1),
    Case("laplacian-40x40-k1", partial(laplacian_2d, 40), 1),
]


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """Two rows for each case whose name contains one of the words in ``only``."""
    cases = QUICK if quick else FULL
    chosen = [case for case in cases if matching([case.name], only)]
    if not chosen:
        names = ", ".join(case.name for case in cases)
        raise SystemExit(f"no problem matches {only}; the problems are {names}")
    rows = []
    for case in chosen:
        contest = race(case.build(), case.k, sigma=case.sigma, time_limit=10 if quick else 60)
        progress(f"\n{case.name}\n{contest}")
        rows.append(_summary(case.name, contest, "stored", case.stored_target))
        rows.append(_summary(case.name, contest, "opaque", case.opaque_target))
    return rows


def _summary(name: str, contest: Race, access: str, target: float | None) -> Row:
    solver = f"IPT {access}"
    ours = next(row for row in contest.rows() if row["solver"] == solver)
    primme, speedup = contest.best(PRIMME), contest.speedup(solver)
    return {
        "problem": name,
        "access": access,
        "status": ours["status"][:24],
        "ipt_s": ours["seconds"],
        "primme_s": primme and primme.seconds,
        "speedup": speedup,
        "target": target,
        "met": None if target is None else speedup is not None and speedup >= target,
        "ipt_products": ours["products"],
        "primme_products": primme and primme.products,
        # Known only where SciPy keeps up with PRIMME; elsewhere it is stopped.
        "speedup_over_scipy": contest.speedup(solver, SCIPY),
        "best_primme": primme and primme.entrant.name.removeprefix(f"{PRIMME} "),
        "runs": contest.rows() if access == "stored" else [],
    }
