"""Superconducting circuits, in GHz. Each part is written in its own lowest levels."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, eigh_tridiagonal

from .operators import lowering, tensor_sum

_JOSEPHSON_ENERGIES = (13.9, 15.1, 12.9, 14.5, 13.3)
# The bases in which single parts are solved: their low levels are converged to rounding.
_MOST_CHARGE = 30
_OSCILLATOR_LEVELS = 110


class Part(NamedTuple):
    """The levels of a circuit element, and the operator through which it couples."""

    energies: np.ndarray
    coupling: np.ndarray


def transmon(ej: float, ec: float, levels: int) -> Part:
    """4 EC n² − EJ cos φ, which couples by its charge n."""
    charge = np.arange(-_MOST_CHARGE, _MOST_CHARGE + 1.0)
    energies, states = eigh_tridiagonal(4 * ec * charge**2, np.full(charge.size - 1, -ej / 2))
    return _lowest(levels, energies, states, np.diag(charge))


def fluxonium(ej: float, ec: float, el: float, levels: int) -> Part:
    """4 EC n² + EL φ²/2 − EJ cos(φ + π), at half flux, which couples by its charge n."""
    a = lowering(_OSCILLATOR_LEVELS)
    length = (8 * ec / el) ** 0.25
    phases, turn = eigh(length * (a + a.T) / np.sqrt(2))
    harmonic = np.sqrt(8 * ec * el) * (np.arange(len(a)) + 0.5)
    energies, states = eigh(np.diag(harmonic) + ej * (turn * np.cos(phases)) @ turn.T)
    return _lowest(levels, energies, states, 1j * (a.T - a) / (length * np.sqrt(2)))


def oscillator(frequency: float, levels: int, anharmonicity: float = 0.0) -> Part:
    """Levels ω m + α m(m − 1)/2, which couple by a + a†."""
    m, a = np.arange(levels), lowering(levels)
    return Part(frequency * m + anharmonicity * m * (m - 1) / 2, a + a.T)


def coupled(parts: Sequence[Part], links: Sequence[tuple[float, int, int]]) -> sp.csr_array:
    """The parts, with each link (g, i, j) adding g times their two coupling operators."""
    terms = [(1.0, {i: np.diag(part.energies)}) for i, part in enumerate(parts)]
    terms += [(g, {i: parts[i].coupling, j: parts[j].coupling}) for g, i, j in links]
    return tensor_sum([part.energies.size for part in parts], terms)


def circuit(
    qubits: int = 3, levels: int = 6, resonators: int = 2, photons: int = 4
) -> sp.csr_array:
    """A chain of transmons, linked first by resonators of ``photons`` levels and then directly."""
    if resonators >= qubits:
        raise ValueError(f"{qubits} qubits have too few links for {resonators} resonators")
    parts = [transmon(ej, 0.25, levels) for ej in islice(cycle(_JOSEPHSON_ENERGIES), qubits)]
    parts += [oscillator(6.4 + 0.23 * i, photons) for i in range(resonators)]
    links = [(0.065, i + side, qubits + i) for i in range(resonators) for side in (0, 1)]
    return coupled(parts, links + [(0.004, i, i + 1) for i in range(resonators, qubits - 1)])


def fluxonium_pair(levels: int = 10, coupler_levels: int = 6) -> sp.csr_array:
    """Two fluxonia, a transmon coupler and a stray mode. The matrix is complex."""
    parts = [
        fluxonium(6.27, 1.41, 0.80, levels),
        fluxonium(5.71, 1.30, 0.59, levels),
        transmon(16.0, 0.32, coupler_levels),
        oscillator(7.1, coupler_levels),
    ]
    return coupled(parts, [(0.57, 0, 2), (0.56, 1, 2), (0.125, 0, 1), (0.1, 0, 3)])


def qubit_and_modes(modes: int = 7, levels: int = 5, g: float = 0.06) -> sp.csr_array:
    """A qubit in a multimode cavity, with no rotating-wave approximation."""
    parts = [oscillator(5.2, 2), *(oscillator(4.45 + 0.31 * m, levels) for m in range(modes))]
    return coupled(parts, [(g * np.sqrt(1 + 0.07 * m), 0, m + 1) for m in range(modes)])


def zero_pi(points: int = 200, most_charge: int = 30, flux: float = 0.23) -> sp.csr_array:
    """The 0-π qubit, on a grid in φ and in charge states of θ: far from diagonal."""
    ej, el, ecj, ecs, offset_charge = 0.25, 0.01, 0.49375, 0.001, 0.1
    phi, step = np.linspace(-6 * np.pi, 6 * np.pi, points, retstep=True)
    charge = np.arange(-most_charge, most_charge + 1)
    stencil = np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * step**2)
    second_derivative = sp.diags_array(list(stencil), offsets=range(-3, 4), shape=(points, points))
    cos_theta = (np.eye(charge.size, k=1) + np.eye(charge.size, k=-1)) / 2
    terms = [
        (-2 * ecj, {0: second_derivative}),
        (1.0, {0: np.diag(el * phi**2 + 2 * ej)}),
        (2 * ecs, {1: np.diag((charge + offset_charge) ** 2)}),
        (-2 * ej, {0: np.diag(np.cos(phi - np.pi * flux)), 1: cos_theta}),
    ]
    return tensor_sum([points, charge.size], terms)


def _lowest(levels: int, energies: np.ndarray, states: np.ndarray, charge: np.ndarray) -> Part:
    """Charge joins only levels of opposite parity; the other entries are rounding errors."""
    kept = states[:, :levels]
    elements = kept.T @ charge @ kept
    elements[np.abs(elements) < 1e-12] = 0
    return Part(energies[:levels], (elements + elements.conj().T) / 2)
