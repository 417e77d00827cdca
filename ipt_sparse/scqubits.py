"""Hooks for scqubits, and its `HilbertSpace` as a `ProductOperator`.

>>> import scqubits
>>> from ipt_sparse.scqubits import esys, evals
>>> qubit = scqubits.Transmon(EJ=14.0, EC=0.25, ng=0.0, ncut=20, truncated_dim=5)
>>> cavity = scqubits.Oscillator(6.5, truncated_dim=30)
>>> space = scqubits.HilbertSpace([qubit, cavity], esys_method=esys, evals_method=evals)
>>> space.add_interaction(g=0.05, op1=qubit.n_operator, op2=cavity.creation_operator, add_hc=True)
>>> space.eigenvals(2).round(3)
array([-11.419,  -6.393])
"""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._api import eigsh_near
from ._extras import require
from ._operators.adapt import as_operator, real_if_possible, unwrapped
from ._operators.foreign import qobj_matrix
from ._product.operator import ProductOperator

scqubits = require("scqubits", "scqubits", "ipt_sparse.scqubits")
qutip = require("qutip", "scqubits", "ipt_sparse.scqubits")

__all__ = ["esys", "evals", "product_operator"]

# For more than this share of the levels LAPACK is about as fast, however strongly they mix.
_DENSE_SHARE = 1 / 2
# Entries under this share of a factor's largest are the rounding errors of a change of basis.
_NEGLIGIBLE_WEIGHT = 1e-14

_Terms = list[tuple[complex, dict[int, Any]]]


def esys(matrix: Any, evals_count: int = 6, **options: Any) -> tuple[Any, Any]:
    """The lowest eigenpairs, for the `esys_method` of a `HilbertSpace` or of a qubit.

    `options` go to `eigsh_near`. Without any, a request for over half of all the levels, such
    as most orderings of `generate_lookup` make, goes to LAPACK. The vectors are an array of kets
    for a `Qobj`, and otherwise the columns of an array.
    """
    values, vectors = _lowest(matrix, evals_count, options, with_vectors=True)
    if not isinstance(matrix, qutip.Qobj):
        return values, vectors
    kets, sites = np.empty(len(values), object), matrix.dims[0]
    for j, vector in enumerate(vectors.T):
        kets[j] = qutip.Qobj(vector[:, None], dims=[sites, [1] * len(sites)])
    return values, kets


def evals(matrix: Any, evals_count: int = 6, **options: Any) -> Any:
    """The lowest eigenvalues, for an `evals_method`. See `esys`."""
    return _lowest(matrix, evals_count, options, with_vectors=False)[0]


def _lowest(op: Any, count: int, options: dict[str, Any], with_vectors: bool) -> tuple[Any, Any]:
    matrix = unwrapped(op)
    count = min(count, matrix.shape[0])  # as QuTiP does
    if options or count <= _DENSE_SHARE * matrix.shape[0]:
        values, vectors = eigsh_near(matrix, count, **options)
        return values, vectors.toarray() if sp.issparse(vectors) else vectors
    matrix = real_if_possible(matrix)
    as_operator(matrix, True, None, 1)  # refuses what is not Hermitian, as LAPACK would not
    dense = matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
    values, vectors = np.linalg.eigh(dense) if with_vectors else (np.linalg.eigvalsh(dense), dense)
    return values[:count], vectors[:, :count]


def product_operator(hilbert_space: Any) -> ProductOperator:
    """The Hamiltonian of a `scqubits.HilbertSpace`, without building it.

    Site i is subsystem i, in its own lowest `truncated_dim` levels, as in
    ``hilbert_space.hamiltonian()``. An interaction that is given as a string is built on the
    subsystems that it names, and no others; a trace or a norm within it is over those alone.
    """
    if not isinstance(hilbert_space, scqubits.HilbertSpace):
        raise TypeError(f"expected a scqubits.HilbertSpace, not a {type(hilbert_space).__name__}")
    parts = hilbert_space.subsystem_list
    terms: _Terms = [
        (1.0, {site: np.diag(part.eigenvals(evals_count=part.truncated_dim)[: part.truncated_dim])})
        for site, part in enumerate(parts)
    ]
    for term in hilbert_space.interaction_list:
        is_product = isinstance(term, scqubits.InteractionTerm)
        terms += _product_terms(term, parts) if is_product else _joint_terms(term, parts)
    return ProductOperator(hilbert_space.subsystem_dims, terms)


def _product_terms(term: Any, parts: list[Any]) -> _Terms:
    factors: dict[int, Any] = {}
    for site, operator in term.operator_list:
        (own,) = term.id_wrap_all_ops([(0, operator)], [parts[site]])
        factors[site] = _cleaned(factors[site] @ own.full() if site in factors else own.full())
    conjugate = np.conj(term.g_strength), {site: f.conj().T for site, f in factors.items()}
    return [(term.g_strength, factors), conjugate][: 1 + bool(term.add_hc)]


def _joint_terms(term: Any, parts: list[Any]) -> _Terms:
    """Of a string expression, or of a `Qobj` on the whole space."""
    sites = list(range(len(parts)))
    if not isinstance(term, qutip.Qobj):
        if not term.id_wrapped_operator_list:
            sites = sorted({site for site, _, _ in term.operator_list})
            operators = [(sites.index(site), *rest) for site, *rest in term.operator_list]
            term = type(term)(term.expr, operators, const=term.const, add_hc=term.add_hc)
        term = term.hamiltonian([parts[site] for site in sites])
    dims = [parts[site].truncated_dim for site in sites]
    products = _split(sp.coo_array(qobj_matrix(term)), dims)
    return [(1.0, dict(zip(sites, factors, strict=True))) for factors in products]


def _split(matrix: Any, dims: list[int]) -> Iterator[list[Any]]:
    """Kronecker products that add up to a COO matrix, by an SVD at one site after another."""
    if len(dims) == 1:
        yield [_cleaned(matrix.toarray())]
        return
    size, rest = dims[0], prod(dims[1:])
    rows, columns = (np.divmod(a.astype(np.int64), rest) for a in (matrix.row, matrix.col))
    others, places = np.unique(rows[1] * rest + columns[1], return_inverse=True)
    table = np.zeros((size**2, len(others)), matrix.dtype)
    np.add.at(table, (rows[0] * size + columns[0], places), matrix.data)
    left, weights, right = np.linalg.svd(real_if_possible(table), full_matrices=False)
    for i in np.flatnonzero(weights > _NEGLIGIBLE_WEIGHT * weights.max(initial=0)):
        remainder = sp.coo_array((_cleaned(right[i]), np.divmod(others, rest)), (rest, rest))
        remainder.eliminate_zeros()
        first = _cleaned(weights[i] * left[:, i].reshape(size, size))
        yield from ([first, *factors] for factors in _split(remainder, dims[1:]))


def _cleaned(factor: Any) -> Any:
    return np.where(abs(factor) > _NEGLIGIBLE_WEIGHT * abs(factor).max(), factor, 0)
