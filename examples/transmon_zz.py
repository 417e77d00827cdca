"""ZZ shifts in a chain of transmons, from the dressed states that bare states turn into.

The shift of qubits a and b is E(11) - E(10) - E(01) + E(00). These states lie among many others,
so they are asked for by label and not by energy.
"""

from itertools import pairwise

import numpy as np

from bench_vs_primme.problems import transmons
from ipt_sparse import eigsh_near, follow

QUBITS = 8
COUPLING = 0.004  # GHz, as are all energies


def row(*excited: int) -> int:
    """The bare state with these qubits in level 1; qubit 0 is the leading digit in base 3."""
    return sum(3 ** (QUBITS - 1 - qubit) for qubit in excited)


def zz_in_khz(energies: np.ndarray) -> np.ndarray:
    """From the ground state, then each qubit excited, then each pair of neighbours."""
    ground, singles, doubles = np.split(energies, [1, len(energies) // 2 + 1])
    return 1e6 * (doubles - singles[:-1] - singles[1:] + ground)


def main() -> None:
    neighbours = list(pairwise(range(QUBITS)))
    labels = [row(), *map(row, range(QUBITS)), *(row(*pair) for pair in neighbours)]
    result = eigsh_near(transmons(QUBITS, COUPLING), indices=labels)
    print(f"{len(labels)} of {3**QUBITS} states, from {result.matvecs} products")
    print("qubits  ZZ / kHz  weight of the bare state")
    shifts, weights = zz_in_khz(result.eigenvalues), result.weights[QUBITS + 1 :]
    for pair, shift, weight in zip(neighbours, shifts, weights, strict=True):
        print(f"{pair}  {shift:8.1f}  {weight:.4f}")

    print("\ng / MHz  ZZ of qubits 0 and 1 / kHz")
    couplings = np.linspace(0.001, 0.008, 8)
    path = (transmons(QUBITS, g) for g in couplings)
    steps = follow(path, indices=[row(), row(0), row(1), row(0, 1)])
    for g, step in zip(couplings, steps, strict=True):
        note = "  (a label is in doubt)" if step.doubtful.any() else ""
        print(f"{1e3 * g:7.0f}  {zz_in_khz(step.eigenvalues)[0]:8.1f}{note}")


if __name__ == "__main__":
    main()
