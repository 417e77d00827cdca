"""A call of the solver with its default options, and the eigenvalues that it owes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..operators import opaque
from .references import Reference, off_diagonal


class Product(NamedTuple):
    """The arguments of a `ProductOperator`, and the product states that are its matrix's rows.

    They may be only those of some sectors, if the others hold no wanted eigenvalue.
    """

    dims: list[int]
    terms: list[tuple[Any, dict[int, Any]]]
    states: np.ndarray

    def moved(self, unit: float, shift: float) -> Product:
        """``unit`` (H + ``shift``)."""
        terms = [*self.terms, (shift, {0: np.eye(self.dims[0])})] if shift else self.terms
        return self._replace(terms=[(unit * size, factors) for size, factors in terms])


@dataclass(frozen=True)
class Problem:
    """`solve` is the call to be judged: ``eigsh_near(operator(), **arguments)``, or `eigs_near`."""

    matrix: Any
    arguments: dict[str, Any]
    reference: Reference
    traits: dict[str, Any]
    hermitian: bool = True
    metric: Any = None
    product: Product | None = None
    # If the call names its pairs by their vectors, their places in the reference.
    given: np.ndarray | None = None

    def operator(self) -> Any:
        """The matrix as the solver gets to see it."""
        from ipt_sparse import ProductOperator

        if self.product:
            return ProductOperator(self.product.dims, self.product.terms)
        return self.matrix if self.traits["access"] == "stored" else opaque(self.matrix)

    def solve(self, **options: Any) -> Any:
        """The result. The stress run passes no ``options``; they are for looking into a case."""
        from ipt_sparse import eigs_near, eigsh_near

        solver = eigsh_near if self.hermitian else eigs_near
        return solver(self.operator(), **self.arguments | options)

    def parts(self, result: Any) -> list[tuple[Problem, Any]]:
        """What `solve` returned or left in its error, as results for one matrix each."""
        return [(self, result)]

    def wanted(self) -> np.ndarray:
        """The eigenvalues asked for; NaN for a basis state that labels none."""
        if "indices" in self.arguments:
            return self.reference.labelled[self.arguments["indices"]]
        places = self.ranking()[: self.arguments["k"]] if self.given is None else self.given
        return self.reference.eigenvalues[places]

    def remoteness(self, values: np.ndarray) -> np.ndarray:
        """A number for each value that is smallest for the one that is wanted most."""
        return remoteness(values, self.arguments, not np.iscomplexobj(self.matrix))

    def ranking(self) -> np.ndarray:
        """The places of the reference's eigenvalues, the most wanted first."""
        order = np.argsort(self.remoteness(self.reference.eigenvalues))
        if self.arguments.get("which") == "BE":
            return np.column_stack([order[::-1], order]).ravel()[: order.size]
        return order

    def contenders(self) -> np.ndarray:
        """The places of the wanted eigenvalues, and of those that tie with the last of them."""
        exact = self.reference.eigenvalues
        if self.given is not None:
            return self.given
        if "indices" in self.arguments:
            wanted, entries = self.wanted(), self.matrix.diagonal()[self.arguments["indices"]]
            return np.abs(np.where(np.isnan(wanted), entries, wanted)[:, None] - exact).argmin(1)
        places, keys = self.ranking()[: self.arguments["k"]], self.remoteness(exact)
        ties = np.abs(keys - keys[places[-1]]) <= 2 * self.reference.errors[places[-1]]
        return np.union1d(places, np.flatnonzero(ties))


class Dressed(Problem):
    """``dressed_states``, for the lowest k or with the product states of ``indices`` as labels."""

    def solve(self, **options: Any) -> Any:
        from ipt_sparse import dressed_states

        assert self.product
        if "indices" in self.arguments:
            options["labels"] = self.product.states[self.arguments["indices"]]
        return dressed_states(self.operator(), self.arguments["k"], **options)

    def parts(self, result: Any) -> list[tuple[Problem, Any]]:
        """The vectors on the matrix's rows. Weight on other states is lost, and so noticed."""
        assert self.product
        states = self.product.states
        row_of = {state.tobytes(): row for row, state in enumerate(states)}
        rows = [row_of.get(state.tobytes(), -1) for state in result.basis.astype(states.dtype)]
        vectors = np.zeros((len(states) + 1, result.eigenvalues.size), result.eigenvectors.dtype)
        vectors[rows] = result.eigenvectors.toarray()
        return [(self, replace(result, eigenvectors=vectors[:-1]))]


def remoteness(values: np.ndarray, arguments: dict[str, Any], real: bool = False) -> np.ndarray:
    """The key by which ``arguments`` rank. Conjugates rank alike if the matrix is ``real``."""
    if "sigma" in arguments:
        return np.abs(values - arguments["sigma"])
    end, part = arguments["which"]
    heights = np.abs(values.imag) if real else values.imag
    key = {"M": np.abs(values), "I": heights}.get(part, values.real)
    return -key if end == "L" else key


def coupling_size(matrix: Any) -> float:
    """The largest sum of a row's off-diagonal moduli."""
    return float(off_diagonal(matrix).sum(axis=1).max())
