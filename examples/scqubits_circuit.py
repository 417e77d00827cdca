"""The computational states of three transmons and two resonators, from a scqubits model.

scqubits labels its states by diagonalising the whole matrix. Here the 27 states with up to two
excitations in each qubit are asked for by label. On a circuit that is too large for full vectors,
`dressed_states(hamiltonian, labels=labels)` does the same.
"""

import argparse
import time
from itertools import product

import numpy as np
import scqubits

from ipt_sparse import eigsh_near
from ipt_sparse.scqubits import esys, evals, product_operator


def circuit(levels: int, photons: int, **hooks: object) -> scqubits.HilbertSpace:
    qubits = [
        scqubits.Transmon(EJ=ej, EC=0.25, ng=0.0, ncut=30, truncated_dim=levels)
        for ej in (13.9, 15.1, 12.9)
    ]
    resonators = [scqubits.Oscillator(6.4 + 0.23 * i, truncated_dim=photons) for i in range(2)]
    space = scqubits.HilbertSpace(qubits + resonators, **hooks)
    for i, resonator in enumerate(resonators):
        for qubit in qubits[i : i + 2]:
            ends = {"op1": qubit.n_operator, "op2": resonator.creation_operator}
            space.add_interaction(g=0.065, add_hc=True, check_validity=False, **ends)
    return space


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer levels")
    sizes = (4, 2) if parser.parse_args().quick else (6, 4)
    labels = [(*qubits, 0, 0) for qubits in product(range(3), repeat=3)]

    start = time.perf_counter()
    hamiltonian = product_operator(circuit(*sizes))
    result = eigsh_near(hamiltonian, indices=hamiltonian.row_of(labels))
    print(f"{len(labels)} states by label: {time.perf_counter() - start:.1f} s")
    e = dict(zip(labels, result.eigenvalues, strict=True))
    zz = e[1, 1, 0, 0, 0] - e[1, 0, 0, 0, 0] - e[0, 1, 0, 0, 0] + e[0, 0, 0, 0, 0]
    print(f"ZZ of the first two qubits: {1e6 * zz:.3f} kHz")

    hooks = {"esys_method": esys, "evals_method": evals}
    for name, space in (("our hooks", circuit(*sizes, **hooks)), ("QuTiP", circuit(*sizes))):
        start = time.perf_counter()
        space.generate_lookup()
        seconds = time.perf_counter() - start
        worst = np.nanmax([abs(space.energy_by_bare_index(label) - e[label]) for label in labels])
        print(f"generate_lookup by {name}: {seconds:.1f} s, within {worst:.0e} GHz")


if __name__ == "__main__":
    main()
