"""Checking the user's sites, terms and occupations."""

import numbers
from collections.abc import Iterable, Mapping
from math import frexp
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._operators.base import not_finite
from .._operators.foreign import admitted
from .._operators.validity import require_valid
from .._types import HostArray, double, working_dtype

Term = tuple[complex, dict[int, Any]]
"""A coefficient, and for each site that it acts on a CSR array of our own."""


def checked_dims(dims: Iterable[int]) -> tuple[int, ...]:
    sizes = tuple(dims) if isinstance(dims, Iterable) else ()
    if not sizes or not all(isinstance(size, numbers.Integral) and size > 0 for size in sizes):
        raise ValueError(f"dims must list each site's number of levels, from 1 up, but is {dims!r}")
    return tuple(map(int, sizes))


def checked_terms(dims: tuple[int, ...], terms: Iterable[Any]) -> tuple[Term, ...]:
    # Terms tend to share their factors. Each is kept here, or another could take over its id.
    seen: dict[int, tuple[Any, Any]] = {}
    checked = []
    for number, term in enumerate(terms):
        coefficient, factors = _parts(number, term)
        own = {}
        for site, factor in factors.items():
            if not isinstance(site, numbers.Integral) or not 0 <= int(site) < len(dims):
                raise ValueError(
                    f"term {number} acts on site {site!r}, but the sites are 0 to {len(dims) - 1}"
                )
            name = f"the factor of term {number} on site {site}"
            if id(factor) not in seen or not isinstance(terms, list | tuple):
                seen[id(factor)] = factor, _as_csr(factor, name)
            own[int(site)] = matrix = seen[id(factor)][1]
            if matrix.shape != (dims[site], dims[site]):
                raise ValueError(
                    f"{name} has shape {matrix.shape}, but dims gives that site {dims[site]} levels"
                )
        checked.append((coefficient, own))
    return tuple(checked)


def _parts(number: int, term: Any) -> tuple[complex, Mapping[Any, Any]]:
    if not (isinstance(term, list | tuple) and len(term) == 2 and isinstance(term[1], Mapping)):
        raise TypeError(f"term {number} must be a pair (coefficient, {{site: matrix}})")
    require_valid(term[0], f"the coefficient of term {number}")
    coefficient = np.asarray(term[0])
    if coefficient.ndim or coefficient.dtype.kind not in "biufc":
        raise TypeError(f"the coefficient of term {number} must be a number, but is {term[0]!r}")
    if not np.isfinite(coefficient):
        raise not_finite(f"the coefficient of term {number}")
    return coefficient.astype(double(coefficient.dtype)).item(), term[1]


def _as_csr(factor: Any, name: str) -> Any:
    factor = admitted(factor, name)
    matrix = factor if sp.issparse(factor) else np.asarray(factor)
    dtype = double(working_dtype(matrix.dtype, name))
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}")
    matrix = sp.csr_array(matrix.astype(dtype))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise not_finite(name)
    return matrix


def distinct_factors(terms: Iterable[Term]) -> dict[int, Any]:
    """By their `id`, since many terms share one."""
    return {id(factor): factor for _, own in terms for factor in own.values()}


def cyclic_steps(factor: Any) -> tuple[HostArray, HostArray]:
    """The row of each entry, and the step to its column, modulo the number of levels."""
    rows = np.repeat(np.arange(factor.shape[0]), np.diff(factor.indptr))
    return rows, (factor.indices - rows) % factor.shape[0]


def exact_scale(values: HostArray) -> complex:
    """A size and phase that is exact to divide by, and leaves real numbers where it can."""
    lead = complex(values[abs(values).argmax()])
    phase = (1 if lead.real >= 0 else -1) if lead.real else (1j if lead.imag > 0 else -1j)
    return phase * 2.0 ** (frexp(abs(lead))[1] - 1)


def checked_occupations(dims: tuple[int, ...], occupations: Any, name: str) -> HostArray:
    """One product state, or a list of them, as an array whose last axis runs over the sites."""
    require_valid(occupations, name)
    try:
        array = np.asarray(occupations)
    except ValueError:
        array = np.empty(0)
    whole = array.dtype.kind in "biu" or (
        array.dtype.kind == "f" and (array == array.round()).all()
    )
    if array.ndim not in (1, 2) or array.shape[-1] != len(dims) or not whole:
        raise ValueError(
            f"{name} must give a whole number for each of the {len(dims)} sites, in each state"
        )
    outside = np.argwhere((array < 0) | (array >= dims))
    if len(outside):
        site = outside[0, -1]
        raise ValueError(
            f"{name} put site {site} in level {array[tuple(outside[0])]}, out of its range 0 to "
            f"{dims[site] - 1}"
        )
    return array.astype(np.int64)
