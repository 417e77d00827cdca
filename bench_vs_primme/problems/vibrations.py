"""Anharmonic vibrations of acetonitrile, in 1/cm. The data files name their sources."""

from __future__ import annotations

import csv
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from importlib.resources import files
from itertools import product
from math import factorial, prod

import numpy as np
import scipy.sparse as sp

from .fock import FockSpace, Modes


def acetonitrile(quanta: int = 7) -> sp.csr_array:
    """CH₃CN in the harmonic states with at most ``quanta`` quanta over its 12 modes."""
    return vibrational(*acetonitrile_force_field(), quanta)


def acetonitrile_force_field() -> tuple[list[float], dict[Modes, float]]:
    """The harmonic frequencies, and the derivatives of the potential by the modes in each key."""
    rows = _table("acetonitrile_force_field.csv")
    frequencies = [float(row["wavenumber"]) for row in rows if row["kind"] == "frequency"]
    constants = {
        tuple(map(int, row["modes"].split())): float(row["wavenumber"])
        for row in rows
        if row["kind"] == "constant"
    }
    return frequencies, constants


def acetonitrile_levels() -> np.ndarray:
    """The 70 lowest published eigenvalues, each with the zero-point energy included."""
    levels = np.array([float(row["wavenumber"]) for row in _table("acetonitrile_levels.csv")])
    levels[1:] += levels[0]
    return levels


def vibrational(
    frequencies: Sequence[float], constants: dict[Modes, float], quanta: int
) -> sp.csr_array:
    """Σ ω(n + ½) plus the Taylor series of a potential in the coordinates q = (a + a†)/√2."""
    terms: dict[tuple[Modes, Modes], float] = defaultdict(float)
    terms[(), ()] = sum(frequencies) / 2
    for mode, frequency in enumerate(frequencies):
        terms[(mode,), (mode,)] = frequency
    for modes, constant in constants.items():
        factors = [_normal_ordered(mode, power) for mode, power in sorted(Counter(modes).items())]
        for choice in product(*factors):
            weights, raised, lowered = zip(*choice, strict=True)
            terms[sum(raised, ()), sum(lowered, ())] += constant * prod(weights)
    space = FockSpace(len(frequencies), quanta)
    matrix = space.matrix((value, *modes) for modes, value in terms.items())
    return (matrix + matrix.T) / 2  # the two triangles were summed in different orders


def _normal_ordered(mode: int, power: int) -> Iterator[tuple[float, Modes, Modes]]:
    """The terms of q^power / power!, by Wick's theorem."""
    for pairs in range(power // 2 + 1):
        for up in range(power - 2 * pairs + 1):
            down = power - 2 * pairs - up
            ways = factorial(up) * factorial(down) * factorial(pairs) * 2**pairs
            yield 2 ** (-power / 2) / ways, (mode,) * up, (mode,) * down


def _table(name: str) -> list[dict[str, str]]:
    lines = files(__package__).joinpath("data").joinpath(name).read_text("utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))
