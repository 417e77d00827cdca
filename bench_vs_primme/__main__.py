"""The command line: ``python -m bench_vs_primme [PART ...] [--quick]``."""

from __future__ import annotations

import argparse
import importlib
import inspect
import json
import sys
import time
import traceback
from pathlib import Path
from typing import Any

from . import _environment
from ._report import Row, matching, progress, table

# A part is a module of `parts` with `run(quick) -> list[dict]`. If `run` also has a
# parameter named like a command-line option, it gets that option.
DEFAULT_PARTS = {
    "scripts": "real Hamiltonians in a new process, from import to answer, against eigsh",
    "workloads": "the same in a warm one, against PRIMME, SciPy and PySCF, stored and opaque",
    "targets": "synthetic matrices against PRIMME and SciPy, stored and opaque",
    "convergence": "residual against products",
    "scaling": "time against k and n",
    "memory": "peak memory",
    "kernels": "the fused sweep against NumPy and against memory bandwidth",
}
OTHER_PARTS = {
    "first_call": "the import and the first call, beyond SciPy's import and a later call",
    "threads": "two threads against one, and against two processes",
    "install": "pip from source and from a git URL, and the first solves afterwards",
    "against": "this version against the one in --checkout",
    "small": "problems of a few milliseconds against PRIMME, SciPy and LAPACK",
    "mott": "products on Mott insulators against PRIMME's",
    "files": "the matrices in --matrices, judged by LAPACK and timed against SciPy",
    "dense": "the full spectrum against LAPACK",
    "nonsymmetric": "eigs_near against SciPy's eigs",
    "sweep": "continuation along a parameter against cold starts and dense eigh",
    "pencil": "generalised problems against PRIMME and SciPy",
    "unbuilt": "dressed_states on Hamiltonians that are too large to build",
    "stress": "10,000 small problems with default options, judged by LAPACK",
    "fci": "full configuration interaction against PySCF",
    "excited": "TDA, CISD and EOM-CCSD against PySCF",
    "parallel": "two MPI ranks and two Dask workers against one",
    "gpu": "IPT on a GPU against the solvers of CuPy",
}
PARTS = DEFAULT_PARTS | OTHER_PARTS


def main(argv: list[str] | None = None) -> int:
    """Run the parts. The exit status is 1 if one broke, or met a silently wrong answer."""
    options = _parse(argv)
    if argv is None:  # only a command line can be started again
        _environment.restart_if_blas_is_slow()
    environment = _environment.describe()
    print(_heading(environment))
    options.out.mkdir(parents=True, exist_ok=True)
    faulty = []
    for part in options.parts:
        start = time.perf_counter()
        try:
            rows = _run(part, options)
            print(f"\n## {part} ({time.perf_counter() - start:.0f} s)\n\n{table(rows)}", flush=True)
            _save(part, rows, options, environment)
        except Exception:  # the parts that follow are still worth their minutes
            traceback.print_exc()
            faulty.append(part)
        else:
            if any(row.get("silently wrong") or row.get("crashed") for row in rows):
                faulty.append(part)
    progress(f"\nResults are in {options.out}" + "".join(f"\nFAILED: {part}" for part in faulty))
    return 1 if faulty else 0


def _parse(argv: list[str] | None) -> argparse.Namespace:
    listing = [f"  {name:13} {purpose}" for name, purpose in PARTS.items()]
    parser = argparse.ArgumentParser(
        prog="python -m bench_vs_primme",
        description="Benchmarks of ipt_sparse.",
        epilog="\n".join(["parts:", *listing, f"  {'all':13} every part"]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"default: {' '.join(DEFAULT_PARTS)}")
    add("--quick", action="store_true", help="smaller problems, for a few minutes in all")
    add("--out", type=Path, default=Path("bench_results"), help="folder for tables, JSON and plots")
    add(
        "--only",
        nargs="+",
        metavar="WORD",
        help="the problems with a WORD in their name; stress: families",
    )
    add("--products", action="store_true", help="workloads: count products, and time nothing")
    add(
        "--tuning",
        type=float,
        metavar="SECONDS",
        help="workloads, small: time to tune PRIMME",
    )
    add("--checkout", type=Path, help="against: a folder with another version of ipt_sparse")
    add("--matrices", type=Path, metavar="FOLDER", help="files: Matrix Market and PETSc files")
    add("--seeds", type=_seed_range, metavar="FIRST[:END]", help="stress: default: fresh ones")
    add("--cache", type=Path, help="stress: a folder that keeps LAPACK's answers")
    add("--jobs", type=int, default=1, help="stress: the number of processes")
    options = parser.parse_args(argv)
    if unknown := set(options.parts) - {*PARTS, "all"}:
        parser.error(f"no part is called {', '.join(unknown)}; choose from {', '.join(PARTS)}, all")
    options.parts = list(PARTS) if "all" in options.parts else options.parts or _implied(options)
    return options


def _implied(options: argparse.Namespace) -> list[str]:
    """The parts to run if none is named: with ``--only``, the races that have such a problem."""
    if options.products:
        return ["workloads"]
    if not options.only:
        return list(DEFAULT_PARTS)
    from .parts import targets
    from .problems.workloads import WORKLOADS

    cases = targets.QUICK if options.quick else targets.FULL
    names = {"workloads": list(WORKLOADS), "targets": [case.name for case in cases]}
    return [part for part in names if matching(names[part], options.only)] or ["workloads"]


def _seed_range(text: str) -> range:
    first, _, end = text.partition(":")
    seeds = range(int(first), int(end) if end else int(first) + 1)
    if not seeds or seeds.start < 0:
        raise argparse.ArgumentTypeError(f"need 0 <= FIRST < END, but got {text}")
    return seeds


def _heading(environment: dict[str, Any]) -> str:
    versions = ", ".join(" ".join(pair) for pair in environment["versions"].items())
    machine = f"{environment['processor']}, {environment['cores']} cores"
    return f"{machine}\n{versions}\n\n{table(environment['blas'])}"


def _run(part: str, options: argparse.Namespace) -> list[Row]:
    run = importlib.import_module(f"{__package__}.parts.{part}").run
    wanted = inspect.signature(run).parameters
    return run(**{name: value for name, value in vars(options).items() if name in wanted})


def _save(part: str, rows: list[Row], options: argparse.Namespace, environment: Any) -> None:
    if part == "workloads" and options.products:
        part = "products"  # so that the counts do not overwrite the timings
    record = {"quick": options.quick, "environment": environment, "rows": rows}
    text = json.dumps(record, indent=1, default=lambda array: array.tolist())
    (options.out / f"{part}.json").write_text(text + "\n", encoding="utf-8")
    (options.out / f"{part}.md").write_text(table(rows) + "\n", encoding="utf-8")
    try:
        from ._plots import draw
    except ImportError:
        progress("No plots: pip install matplotlib")
    else:
        draw(part, rows, options.out)


if __name__ == "__main__":
    sys.exit(main())
