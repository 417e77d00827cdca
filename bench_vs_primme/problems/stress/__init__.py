"""The problems of the stress run: each is made from a family and a seed, and knows its answer."""

from .cases import FAMILIES, SEEDS_PER_MATRIX, Problem, problem
from .references import Reference, diagonalise

__all__ = ["FAMILIES", "SEEDS_PER_MATRIX", "Problem", "Reference", "diagonalise", "problem"]
