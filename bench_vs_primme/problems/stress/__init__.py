"""The problems of the stress run: each is made from a family and a seed, and knows its answer."""

from .calls import Problem
from .cases import SEEDS_PER_MATRIX, problem
from .families import FAMILIES
from .references import Reference, diagonalise

__all__ = ["FAMILIES", "SEEDS_PER_MATRIX", "Problem", "Reference", "diagonalise", "problem"]
