"""Transposing sums of products, and multiplying them with like terms merged."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import scipy.sparse as sp

from .terms import Term, distinct_factors, exact_scale

# Multiplying this many pairs of terms takes seconds, and sorting the result much longer.
_MOST_PAIRS = 1_000_000

_Word = frozenset[tuple[int, int]]
"""The sites on which a term is not the identity, each with the number of its factor."""


class _Factors:
    """Numbers the distinct factors, without their size and phase. The identity is None."""

    def __init__(self) -> None:
        self.matrices: list[Any] = []
        self._numbers: dict[tuple[bytes, ...], int] = {}
        self._products: dict[tuple[int, int], tuple[complex, int | None]] = {}

    def words(self, terms: Sequence[Term]) -> dict[_Word, complex]:
        known = {key: self._add(factor) for key, factor in distinct_factors(terms).items()}
        words: dict[_Word, complex] = defaultdict(float)
        for coefficient, own in terms:
            word = []
            for site, factor in own.items():
                scale, number = known[id(factor)]
                coefficient *= scale
                if number is not None:
                    word.append((site, number))
            words[frozenset(word)] += coefficient
        return {word: coefficient for word, coefficient in words.items() if coefficient}

    def product(self, left: int, right: int) -> tuple[complex, int | None]:
        if (left, right) not in self._products:
            matrix = self.matrices[left] @ self.matrices[right]
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            self._products[left, right] = self._add(matrix)
        return self._products[left, right]

    def _add(self, factor: Any) -> tuple[complex, int | None]:
        if not factor.nnz:
            return 0.0, None
        if factor.nnz == factor.shape[0] and (factor.diagonal() == factor.data[0]).all():
            return factor.data[0].item(), None
        scale = exact_scale(factor.data)
        values = factor.data / scale + 0.0  # without negative zeros
        arrays = factor.indptr.astype(int), factor.indices.astype(int), values.astype(complex)
        key = tuple(array.tobytes() for array in arrays)
        number = self._numbers.setdefault(key, len(self.matrices))
        if number == len(self.matrices):
            self.matrices.append(
                sp.csr_array((values, factor.indices, factor.indptr), factor.shape)
            )
        return scale, number


def transposed(terms: Sequence[Term], conjugate: bool) -> tuple[Term, ...]:
    mirrors = {
        key: (factor.conj() if conjugate else factor).T.tocsr()
        for key, factor in distinct_factors(terms).items()
    }
    return tuple(
        (c.conjugate() if conjugate else c, {site: mirrors[id(f)] for site, f in own.items()})
        for c, own in terms
    )


def multiplied(left: Sequence[Term], right: Sequence[Term]) -> tuple[Term, ...]:
    factors = _Factors()
    firsts, seconds = factors.words(left), factors.words(right)
    if len(firsts) * len(seconds) > _MOST_PAIRS:
        raise ValueError(
            f"a product of {len(firsts):,} and {len(seconds):,} terms is over the limit of "
            f"{_MOST_PAIRS:,} pairs; apply the operators to a vector in turn, as in A @ (B @ x), "
            "or write out only the terms that matter"
        )
    words: dict[_Word, complex] = defaultdict(float)
    for first, c in firsts.items():
        on_site = dict(first)
        for second, d in seconds.items():
            word, coefficient = on_site.copy(), c * d
            for site, own in second:
                scale, number = factors.product(word.pop(site), own) if site in word else (1, own)
                coefficient *= scale
                if number is not None:
                    word[site] = number
            words[frozenset(word.items())] += coefficient
    return tuple(
        (coefficient, {site: factors.matrices[number] for site, number in sorted(word)})
        for word, coefficient in words.items()
        if coefficient
    )
