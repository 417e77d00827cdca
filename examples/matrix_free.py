"""Eigenpairs of an operator that is never stored: a particle on a ring, in plane waves.

The kinetic energy is diagonal in this basis. The potential is dense in it, but is applied by two
fast Fourier transforms.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ipt_sparse import diagnose, eigsh_near

WAVES = 2**13


def main() -> None:
    x = 2 * np.pi * np.arange(WAVES) / WAVES
    potential = 3 * np.exp(np.cos(x)) + np.sin(2 * x)
    kinetic = np.fft.fftfreq(WAVES, 1 / WAVES) ** 2 / 2

    def multiply(wave: np.ndarray) -> np.ndarray:
        return kinetic * wave + np.fft.fft(potential * np.fft.ifft(wave))

    hamiltonian = LinearOperator((WAVES, WAVES), matvec=multiply, dtype=complex)
    # The diagonal is optional: without it, it is estimated from a few more products.
    diagonal = kinetic + potential.mean()

    print(diagnose(hamiltonian, 5, diag=diagonal), end="\n\n")
    print("The five lowest states:")
    print(eigsh_near(hamiltonian, 5, diag=diagonal), end="\n\n")
    print("The four nearest 5100, with no factorisation:")
    print(eigsh_near(hamiltonian, 4, sigma=5100, diag=diagonal))


if __name__ == "__main__":
    main()
