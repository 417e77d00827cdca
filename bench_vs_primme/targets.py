"""The headline race: each problem stored and opaque, against the best PRIMME and SciPy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from . import problems
from ._entrants import SCIPY
from ._primme import PRIMME
from ._racing import Race, race
from ._report import Row, progress


@dataclass(frozen=True)
class Case:
    """A problem, and the speed-ups over PRIMME that the project aims at on it."""

    name: str
    build: Callable[[], Any]
    k: int
    stored_target: float | None = None
    opaque_target: float | None = None
    sigma: float | None = None


def cases(quick: bool) -> list[Case]:
    """Quick mode shrinks the large problems. The targets hold only at full size."""
    shrink = 20 if quick else 1
    long, wide, widest = 100_000 // shrink + 5000 * quick, 200_000 // shrink, 500_000 // shrink
    qubits, spins, side = (8, 12, 40) if quick else (11, 18, 100)
    scattered, ising = partial(problems.scattered, wide), partial(problems.ising, spins)
    large = [
        Case(f"morgan-{long}-k50", partial(problems.morgan, long), 50, 20, 2),
        Case(f"scattered-{wide}-k32", scattered, 32, 20, 2),
        Case(f"scattered-{wide}-k32-middle", scattered, 32, 20, 3, sigma=wide / 2 + 0.25),
        Case(f"transmons-{qubits}-k12", partial(problems.transmons, qubits, 0.004), 12, 20, 1.5),
        Case(f"scattered-{widest}-k1", partial(problems.scattered, widest), 1, 2, 1),
        Case(f"ising-{spins}-k1", ising, 1, 1.5, 1),
        Case(f"ising-{spins}-k8", ising, 8, 1.5, 1),
    ]
    if quick:
        large = [Case(case.name, case.build, case.k, sigma=case.sigma) for case in large]
    return [
        Case("water-sto3g-k1", problems.water_fci, 1),
        Case("morgan-5000-k1", partial(problems.morgan, 5000), 1, 1, 1),
        Case("morgan-5000-k50", partial(problems.morgan, 5000), 50, 3, 1),
        Case("chain-8-k1", problems.chain_fci, 1, 1.5, 1),
        Case("chain-8-k8", problems.chain_fci, 8, 1.5, 1),
        *large,
        Case(f"laplacian-{side}x{side}-k4", partial(problems.laplacian_2d, side), 4),
    ]


def run(quick: bool, only: list[str] | None = None) -> list[Row]:
    """Two rows for each case whose name contains one of the words in ``only``."""
    chosen = [case for case in cases(quick) if not only or any(w in case.name for w in only)]
    if not chosen:
        names = ", ".join(case.name for case in cases(quick))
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
