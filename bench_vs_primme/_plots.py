"""Figures drawn from the rows of the benchmark's parts."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ._report import Row, cell


def draw(part: str, rows: list[Row], folder: Path) -> None:
    """Save the figure of a part, if it has one."""
    if painter := _PAINTERS.get(part):
        figure = Figure(figsize=(10, 4.5), layout="constrained")
        painter(figure, rows)
        figure.savefig(folder / f"{part}.png", dpi=130)


def _grouped(rows: list[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _style(solver: str) -> dict[str, Any]:
    return {"label": solver, "marker": "o", "linestyle": "-" if solver.startswith("IPT") else "--"}


def _speedups(peer: str, figure: Figure, rows: list[Row]) -> None:
    rows = [row for row in rows if "speedup" in row]
    names, accesses = list(_grouped(rows, "problem")), _grouped(rows, "access")
    figure.set_figheight(max(figure.get_figheight(), 0.16 * len(rows)))
    axes = figure.subplots(subplot_kw={"xmargin": 0.1})
    axes.use_sticky_edges = False
    height = 0.8 / len(accesses)
    for turn, (access, group) in enumerate(accesses.items()):
        places = [names.index(row["problem"]) - 0.4 + (turn + 0.5) * height for row in group]
        ratios = [row["speedup"] if isinstance(row["speedup"], float) else None for row in group]
        bars = axes.barh(places, [(r or 1) - 1 for r in ratios], height, left=1, label=access)
        labels = [f"{cell(row['speedup'])}×" if row["speedup"] else "no ratio" for row in group]
        axes.bar_label(bars, labels, padding=2, fontsize=7)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel=f"time of {peer} / time of IPT")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.legend()


def _convergence(figure: Figure, rows: list[Row]) -> None:
    panels = _grouped(rows, "problem")
    for axes, (problem, group) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for row in group:
            axes.semilogy(*zip(*row["curve"], strict=True), **_style(row["solver"]))
        axes.set(title=problem, xlabel="products", ylabel="residual")
        axes.legend(fontsize=7)


def _scaling(figure: Figure, rows: list[Row]) -> None:
    panels = _grouped([row for row in rows if row["status"] == "ok"], "varied")
    for axes, (varied, group) in zip(figure.subplots(1, 2), panels.items(), strict=False):
        for solver, points in _grouped(group, "solver").items():
            sizes, times = [p[varied] for p in points], [p["seconds"] for p in points]
            axes.loglog(sizes, times, **_style(solver))
        first, ends = group[0], [group[0][varied], max(row[varied] for row in group)]
        linear = [first["seconds"] * end / first[varied] for end in ends]
        axes.loglog(ends, linear, ":", color="grey", label="linear")
        ticks = sorted({row[varied] for row in group})
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.set_xticks([], minor=True)
        fixed = "n" if varied == "k" else "k"
        axes.set(title=f"Scattered, {fixed} = {first[fixed]}", xlabel=varied, ylabel="seconds")
        axes.legend(fontsize=7)


def _sites(figure: Figure, rows: list[Row]) -> None:
    rows = [row for row in rows if row.get("varied") == "sites"]
    sites = [row["sites"] for row in rows]
    figure.set_size_inches(8, 3.2)
    for axes, name in zip(figure.subplots(1, 2), ("seconds", "basis"), strict=True):
        axes.loglog(sites, [row[name] for row in rows], marker="o")
        axes.set_xticks(sites, map(str, sites))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="transmons", ylabel=name.replace("basis", "product states used"))
    figure.suptitle("ZZ of one pair to 1 Hz")


_PAINTERS: dict[str, Any] = {
    "workloads": partial(_speedups, "the fastest peer"),
    "targets": partial(_speedups, "the best PRIMME setting"),
    "convergence": _convergence,
    "scaling": _scaling,
    "unbuilt": _sites,
}
