"""Seeded problems, shared by the benchmarks and the tests. Importing this needs only SciPy."""

from .operators import CountingOperator, opaque
from .synthetic import (
    WATER,
    chain_fci,
    computational_states,
    dense,
    ising,
    laplacian_2d,
    morgan,
    scattered,
    transmons,
    water_fci,
)

__all__ = [
    "WATER",
    "CountingOperator",
    "chain_fci",
    "computational_states",
    "dense",
    "ising",
    "laplacian_2d",
    "morgan",
    "opaque",
    "scattered",
    "transmons",
    "water_fci",
]
