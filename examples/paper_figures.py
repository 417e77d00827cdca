"""Redraw the figures of Kenmoe, Kriemann, Smerlak and Zadorin (arXiv:2012.14702).

Needs matplotlib, and PySCF for water. PRIMME is drawn too if it is installed. Every solver gets
the matrix as an opaque operator with a known diagonal, so that all products count. docs/paper.md
discusses the picture.
"""

import argparse
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator

from bench_vs_primme.problems import morgan, opaque, water_fci
from ipt_sparse import ConvergenceWarning, EigResult, eigs_near, eigsh_near

Curve = tuple[list[int], list[float]]  # products, and residual norms

TOL = 1e-10
METHODS: dict[str, dict[str, Any]] = {
    "Picard": {"method": "picard", "model_space": 0},
    "ACX": {"method": "acx", "model_space": 0},
    "auto": {},
}
PRIMME = {"PRIMME, D⁻¹": False, "PRIMME, (D − λ)⁻¹": True} if find_spec("primme") else {}
COLOURS = dict(zip([*METHODS, *PRIMME], ["C0", "C1", "C2", "0.65", "0.15"], strict=False))


def ipt(matrix: Any, name: str, k: int = 1) -> EigResult:
    options = {"diag": matrix.diagonal(), "tol": TOL, "maxiter": 3000, "strict": False}
    return eigsh_near(opaque(matrix), k, **options, **METHODS[name])


def davidson(matrix: Any, shifted: bool, k: int = 1, block: int = 1) -> Curve:
    """The history of PRIMME's GD+k from IPT's start, with a diagonal preconditioner."""
    import primme

    diagonal = matrix.diagonal()

    def precondition(vectors: np.ndarray) -> np.ndarray:
        vectors = vectors.reshape(len(diagonal), -1)
        shifts = primme.get_eigsh_param("ShiftsForPreconditioner") if shifted else [0.0]
        gaps = diagonal[:, None] - np.asarray(shifts)[: vectors.shape[1]]
        return vectors / np.where(abs(gaps) < 0.1, 0.1, gaps)

    start = np.zeros((len(diagonal), k))
    start[np.argsort(diagonal)[:k], np.arange(k)] = 1
    *_, stats = primme.eigsh(
        opaque(matrix),
        k,
        which="SA",
        v0=start,
        OPinv=LinearOperator(matrix.shape, precondition, matmat=precondition, dtype=float),
        method="PRIMME_GD_plusK",
        maxBlockSize=block,
        initBasisMode="primme_init_user",
        tol=TOL,
        aNorm=1.0,  # makes the tolerance absolute
        return_stats=True,
        return_history=k == 1,
    )
    history = stats.get("hist", {"numMatvecs": [], "resNorm": []})
    return [*history["numMatvecs"], stats["numMatvecs"]], [
        *history["resNorm"],
        max(stats["rnorms"]),
    ]


def curve(result: EigResult) -> Curve:
    return [s.matvecs for s in result.history], [s.residual_norms.max() for s in result.history]


def histories(axes: Axes, matrix: Any, title: str) -> None:
    curves = {name: curve(ipt(matrix, name)) for name in METHODS}
    curves |= {name: davidson(matrix, shifted) for name, shifted in PRIMME.items()}
    for name, (products, residuals) in curves.items():
        size = 9 if name == "PRIMME, D⁻¹" else 4  # on Morgan's matrix the next curve covers it
        axes.semilogy(products, residuals, ".-", color=COLOURS[name], label=name, markersize=size)
        print(f"{title}: {name}, residual {residuals[-1]:.0e} after {products[-1]} products")
    axes.set(title=title, xlabel="products", ylabel="residual norm", ylim=(TOL / 100, 10))


def seconds(work: Any, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def time_against_k(axes: Axes, matrix: Any, counts: list[int], repeats: int) -> None:
    """PRIMME gets the better of two block sizes; the benchmark tunes it further."""
    for name in METHODS:
        times = [seconds(partial(ipt, matrix, name, k), repeats) for k in counts]
        axes.loglog(counts, times, ".-", color=COLOURS[name])
    for name, shifted in PRIMME.items():
        solve = partial(davidson, matrix, shifted)
        times = [min(seconds(partial(solve, k, b), repeats) for b in {1, k}) for k in counts]
        axes.loglog(counts, times, ".-", color=COLOURS[name])
    axes.set(title="Morgan: the k lowest", xlabel="k", ylabel="seconds")
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)


def is_lowest(result: EigResult, eps: float) -> bool:
    """The bare map has no guard against converging to another eigenvalue of Morgan's matrix."""
    n = len(result.eigenvectors)
    bands = np.arange(1.0, n + 1), np.full(n - 1, float(eps))
    (lowest,) = eigvalsh_tridiagonal(*bands, select="i", select_range=(0, 0))
    return bool(result.converged[0] and abs(result.eigenvalues[0] - lowest) < 1e-8)


def breakdown(costs: Axes, residuals: Axes, n: int, couplings: list[float]) -> None:
    for level, name in enumerate(METHODS):
        results = {eps: ipt(morgan(n, eps), name) for eps in couplings}
        good = {eps: result.matvecs for eps, result in results.items() if is_lowest(result, eps)}
        bad = [eps for eps in couplings if eps not in good]
        products = [good.get(eps, np.nan) for eps in couplings]
        costs.loglog(couplings, products, ".-", color=COLOURS[name])
        costs.loglog(bad, [5000 * 1.5**level] * len(bad), "x", color=COLOURS[name])
        print(f"Breakdown: {name}, products by ε {good}, failed at {bad}")
        for eps, style in ((0.5, ":"), (2, "--"), (10, "-")):
            label = f"ε = {eps}" if name == "auto" else None
            residuals.loglog(*curve(results[eps]), style, color=COLOURS[name], label=label)
    costs.set(title="Morgan as ε grows (×: failed)", xlabel="ε", ylabel="products")
    residuals.set(title="Morgan as ε grows: histories", xlabel="products", ylabel="residual norm")
    residuals.set_ylim(TOL / 100, 1e3)


def reach(direction: complex, halvings: int) -> complex:
    """How far along a ray of ε Picard iteration converges on [[0, ε], [ε, 1]]."""
    inside, outside = 0.3, 1.1
    for _ in range(halvings):
        middle = (inside + outside) / 2
        matrix = np.array([[0, middle * direction], [middle * direction, 1]])
        result = eigs_near(matrix, 1, tol=1e-3, maxiter=300, strict=False, **METHODS["Picard"])
        inside, outside = (middle, outside) if result.converged[0] else (inside, middle)
    return inside * direction


def domain(axes: Axes, rays: int, halvings: int) -> None:
    """The domain has both mirror symmetries, so one quadrant is computed."""
    angles = np.pi / 2 * np.sin(np.linspace(0, np.pi / 2, rays))
    edge = np.array([reach(np.exp(1j * angle), halvings) for angle in angles])
    print(f"2 x 2: Picard converges up to ε = {edge[0].real:.3f} and {edge[-1].imag:.3f}i")
    edge = np.hstack([edge, -edge[::-1].conj(), -edge, edge[::-1].conj()])
    axes.fill(edge.real, edge.imag, color="C0", alpha=0.3, label="Picard converges")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    # The fixed point has the multiplier 1 - sqrt(1 + 4 ε²), and is stable while that is under 1.
    stable = np.sqrt(circle * (circle - 2) / 4)
    stable = np.hstack([stable, -stable])
    stable = stable[np.argsort(np.angle(stable))]
    axes.plot(stable.real, stable.imag, color="C0", linewidth=1, label="limit of stability")
    axes.plot(circle.real / 2, circle.imag / 2, color="C3", label="Rayleigh–Schrödinger disc")
    axes.set(title="The 2 × 2 example", xlabel="Re ε", ylabel="Im ε", aspect="equal")
    axes.set(xlim=(-1, 1), ylim=(-0.7, 1.15))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller matrices and fewer points")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for paper_figures.png")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    quick = arguments.quick
    warnings.simplefilter("ignore", ConvergenceWarning)

    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    n = 500 if quick else 5000
    if find_spec("pyscf"):
        histories(panels[0], water_fci(), "Water, STO-3G")
    else:
        panels[0].set_title("Water needs PySCF")
    histories(panels[1], morgan(n), f"Morgan, n = {n}")
    time_against_k(panels[2], morgan(n), [1, 5] if quick else [1, 3, 10, 25, 50], 1 if quick else 2)
    couplings = [0.5, 2, 10] if quick else [0.1, 0.3, 0.5, 0.6, 0.7, 1, 2, 3, 5, 10, 20, 50, 100]
    breakdown(panels[3], panels[4], n, couplings)
    domain(panels[5], *((4, 4) if quick else (15, 7)))
    for panel in panels[[1, 4, 5]]:
        panel.legend(fontsize=8)
    figure.savefig(arguments.out / "paper_figures.png", dpi=90)
    print("Wrote", arguments.out / "paper_figures.png")


if __name__ == "__main__":
    main()
