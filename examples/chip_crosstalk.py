"""A picture of the ZZ crosstalk over a chip of 25 transmons, which has 10^15 states."""

import argparse

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ipt_sparse import ProductOperator, dressed_states

COUPLING, ANHARMONICITY = 0.004, -0.28  # GHz, as are all energies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a chip of 9 transmons")
    side = 3 if parser.parse_args().quick else 5
    sites = np.arange(side**2)
    row, column = np.divmod(sites, side)
    frequencies = 5 + 0.11 * ((2 * row + column) % 5) + 0.013 * np.sin(7 * sites + 1)
    pairs = [(i, i + 1) for i in sites[column < side - 1]] + [(i, i + side) for i in sites[:-side]]

    m = np.arange(4)
    charge = np.diag(np.sqrt(m[1:]), 1) + np.diag(np.sqrt(m[1:]), -1)
    terms = [(1, {i: np.diag(frequencies[i] * m + ANHARMONICITY * m * (m - 1) / 2)}) for i in sites]
    terms += [(COUPLING, {i: charge, j: charge}) for i, j in pairs]
    chip = ProductOperator([4] * len(sites), terms)

    excited = np.eye(len(sites), dtype=int)
    labels = [0 * sites, *excited, *(excited[i] + excited[j] for i, j in pairs)]
    result = dressed_states(chip, labels=labels, tol=2e-5)
    ground, singles, doubles = np.split(result.eigenvalues, [1, 1 + len(sites)])
    zz = 1e6 * (doubles - singles[np.array(pairs)].sum(axis=1) + ground)
    worst = abs(zz).argmax()
    print(f"{len(labels)} states of {chip}, on a basis of {len(result.basis):,}")
    print(f"The worst ZZ is {zz[worst]:.3f} kHz, of qubits {pairs[worst][0]} and {pairs[worst][1]}")
    draw(np.stack([column, -row], axis=1), frequencies, np.array(pairs), zz)


def draw(places: np.ndarray, frequencies: np.ndarray, pairs: np.ndarray, zz: np.ndarray) -> None:
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes, most = figure.subplots(), abs(zz).max()
    links = LineCollection(places[pairs], array=zz, cmap="coolwarm", clim=(-most, most), lw=9)
    axes.add_collection(links)
    axes.scatter(*places.T, s=800, color="white", edgecolor="black", zorder=2)
    for place, frequency in zip(places, frequencies, strict=True):
        axes.text(*place, f"{frequency:.2f}", ha="center", va="center", fontsize=8)
    axes.set(aspect="equal", xmargin=0.1, ymargin=0.1, title="Qubit frequencies in GHz")
    axes.set_axis_off()
    figure.colorbar(links, label="ZZ / kHz")
    figure.savefig("chip_crosstalk.png", dpi=90)
    print("Wrote chip_crosstalk.png")


if __name__ == "__main__":
    main()
