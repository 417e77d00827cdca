"""The front door for operators that are too large to build."""

import numbers
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from .._backends.blas import serial_blas
from .._backends.memory import available_bytes
from .._interface.output import Outcome, warn_of_unclear_labels
from .._operators.product import quick_to_build
from .._options import Options
from .._problem.pairs import Failure
from .._problem.tolerance import Tolerance
from .._product.operator import ProductOperator
from .._product.space import Space, States
from .._product.terms import checked_occupations
from .._result import ConvergenceWarning, Sweep
from .._run import listeners_for
from .._types import TINY, epsilon
from .groups import Group, Run, columns_of, side_by_side
from .growth import Limits, Wanted
from .record import Record
from .result import DressedResult
from .seeds import lowest_seeds

# The default tolerance over the couplings. An eigenvalue's error goes as its square.
_DIGITS = 1e-5
# The default limit on memory, and its largest share of what is free.
_MEMORY, _MEMORY_SHARE = 6e9, 0.5
# Distinct states overlap by about tol / gap, and one state found twice by far more than this.
_MOST_OVERLAP = 0.1


def dressed_states(
    H: ProductOperator,
    k: int | None = None,
    *,
    labels: Any = None,
    tol: float | None = None,
    v0: DressedResult | None = None,
    memory_limit: float | None = None,
    maxiter: int | None = None,
    strict: bool = True,
    callback: Callable[[Sweep], Any] | None = None,
    progress: bool = False,
    executor: Executor | None = None,
) -> DressedResult:
    """Find eigenstates of a Hermitian `ProductOperator` on the few product states that they reach.

    Time and memory depend on the number of those states, and not on n.

    Parameters
    ----------
    H : ProductOperator
    k : int, optional
        The k lowest states, in ascending order. Default: 6, or the number of labels. No lower state
        is missed within the basis that was used, but one may lie wholly outside it: unless n is
        small, `result.checked` is "unchecked".
    labels : array of int, shape (k, sites), optional
        Instead, for each of these product states the eigenstate in which it weighs most, in the
        order given. No eigenstate is returned twice.
    tol : float, optional
        Absolute bound on the residual norms over the whole space. An eigenvalue is off by about
        ``tol**2`` over the gap to the rows left out. Default: 1e-5 times the couplings.
        0 asks for as many digits as rounding allows, which takes far more rows.
    v0 : result of `dressed_states`, optional
        Start from these states, such as those of the last point of a sweep.
    memory_limit : float, optional
        In bytes. Default: half of the free memory, and at most 6e9.
    maxiter, strict, executor
        As for `eigsh_near`. The labels are spread over the executor.
    callback : callable, optional
        Called after each solve on a larger basis, with a record that also has its `rows`.
    progress : bool
        Show the basis growing. Needs tqdm.

    Returns
    -------
    EigResult
        Its `eigenvectors` are a CSC array over `basis`, which lists occupations. It also has
        `labels`, second-order `corrections` to the eigenvalues, and ``expectation(operator)``.

    Raises
    ------
    NoConvergence
        If the states outgrow the memory limit. Its `result` has the residuals reached. So has the
        `result` attribute of a `KeyboardInterrupt`.

    Warns
    -----
    AmbiguousLabelWarning
        If no eigenstate holds more than half of a label.
    ConvergenceWarning
        If strong couplings join too many sites for the lowest k to be ranked with them.

    Examples
    --------
    >>> import numpy as np
    >>> from ipt_sparse import ProductOperator, dressed_states
    >>> z, x = np.diag([0.0, 1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    >>> terms = [(5 + 0.1 * (i % 3), {i: z}) for i in range(70)]
    >>> terms += [(0.01, {i: x, i + 1: x}) for i in range(69)]
    >>> result = dressed_states(ProductOperator([2] * 70, terms), labels=[[0] * 70, [1] + [0] * 69])
    >>> np.diff(result.eigenvalues).round(4)
    array([4.999])
    """
    if not isinstance(H, ProductOperator):
        raise TypeError(
            f"H must be a ProductOperator, not a {type(H).__name__}; write it out as terms. For a "
            "HilbertSpace use ipt_sparse.scqubits.product_operator, and for a matrix eigsh_near"
        )
    if k is not None and np.ndim(k):
        raise ValueError("k must be a number of states; pass product states as labels=")
    H._require_hermitian()
    labels = None if labels is None else _checked_labels(H, labels, k)
    options = Options(
        k=k if labels is None else len(labels),
        tol=tol,
        maxiter=maxiter,
        callback=callback,
        progress=progress,
        executor=executor,
    ).checked(H.shape[0])
    memory = _checked_memory(memory_limit)
    if v0 is not None and not (isinstance(v0, DressedResult) and v0.dims == H.dims):
        raise ValueError("v0 must be an earlier result of dressed_states, for the same dims")
    outcome, ranked = _attempt(H, labels, v0, options, memory)
    outcome.report(strict, stacklevel=2)
    assert isinstance(outcome.result, DressedResult)
    if labels is not None:
        warn_of_unclear_labels(outcome.result, list(map(tuple, labels.tolist())), stacklevel=2)
    if not ranked and outcome.result.checked == "unchecked":
        warnings.warn(
            "lower states may have been missed: couplings that compete with the excitations join "
            "too many sites to be solved together. Write H in a basis in which they are weaker, "
            "ask for states by label, or use eigsh_near if a vector of length n fits in memory",
            ConvergenceWarning,
            stacklevel=2,
        )
    return outcome.result


def _checked_labels(H: ProductOperator, labels: Any, k: int | None) -> np.ndarray:
    states = np.atleast_2d(checked_occupations(H.dims, labels, "labels"))
    if k is not None and k != len(states):
        raise ValueError(f"k = {k} clashes with the {len(states)} labels; leave k out")
    distinct, counts = np.unique(states, axis=0, return_counts=True)
    if counts.max(initial=0) > 1:
        repeated = tuple(distinct[counts.argmax()].tolist())
        raise ValueError(f"labels must be distinct, but {repeated} is repeated")
    return states


def _checked_memory(limit: Any) -> float:
    if limit is None:
        return min(_MEMORY, _MEMORY_SHARE * (available_bytes() or np.inf))
    if not isinstance(limit, numbers.Real) or not float(limit) >= 1e6:
        raise ValueError(f"memory_limit must be a number of bytes from 1e6 up, but is {limit!r}")
    return float(limit)


@serial_blas()
def _attempt(
    H: ProductOperator, labels: Any, v0: DressedResult | None, options: Options, memory: float
) -> tuple[Outcome, bool]:
    space = H._space
    groups, ranked = _groups(H, labels, options.k, memory)
    if v0 is not None:
        _share_out(space, v0, groups)
    seeds = States.joined([g.wanted.seeds[np.arange(g.wanted.count)] for g in groups])
    levels, radii = space.discs(seeds.occupations)
    couplings, size = float(radii.max()), float(abs(levels).max())
    # Rounding comes from all the states that are solved together, even if a wanted one is exact.
    solved = States.joined([g.wanted.seeds[np.arange(g.wanted.columns)] for g in groups])
    largest = float(abs(np.hstack(space.discs(solved.occupations))).max())
    finest = max(Tolerance(None, float).rounding_of(largest), TINY)
    tol = max(_DIGITS * couplings, finest) if options.tol is None else options.tol or finest
    if tol < 4 * epsilon(float) * size:
        raise ValueError(f"tol is below the rounding error of levels near {size:.3g}; raise it")
    with ExitStack() as stack, np.errstate(under="ignore"):
        record = Record(space, tol, listeners_for(options, stack))
        run = Run(space, groups, Limits(tol, options.maxiter, memory), record.note)
        try:
            overlap = min((tol / max(couplings, tol)) ** 0.5, _MOST_OVERLAP)
            run.solve(options.executor, overlap)
        except (Exception, KeyboardInterrupt) as error:
            with suppress(Exception):
                error.result = record.result(run)[0]  # type: ignore[union-attr]
            raise
    result, failure = record.result(run)
    detail = f"{memory / 1e9:.3g} GB" if failure is Failure.NOT_LOCAL else ""
    return Outcome(result, failure, options, detail, resume="v0=result"), ranked


def _groups(H: ProductOperator, labels: Any, k: int, memory: float) -> tuple[list[Group], bool]:
    """Also whether the states that they grow from were ranked with all the strong couplings."""
    space = H._space
    if labels is not None:
        return [Group(np.array([j]), Wanted(space.states(labels[[j]]))) for j in range(k)], True
    if k * k * space.dtype.itemsize > memory:
        raise MemoryError(f"{k:,} states do not fit in memory_limit; ask for fewer, or by label")
    if not quick_to_build(H):
        seeds, start, ranked = lowest_seeds(space, k + k // 4 + 4)
        return [Group(np.arange(k), Wanted(seeds, k), start)], ranked
    # With all the rows, nothing can be missed.
    everything = space.numbered(np.arange(space.n))
    return [Group(np.arange(k), Wanted(everything[np.argsort(space.levels(everything))], k))], True


def _share_out(space: Space, earlier: DressedResult, groups: list[Group]) -> None:
    """Each label starts from the earlier vector that holds most of it."""
    basis, vectors = space.states(earlier.basis), earlier.eigenvectors
    if groups[0].wanted.lowest:
        lowest = np.argsort(earlier.eigenvalues)[: groups[0].wanted.lowest]
        groups[0].start = side_by_side(columns_of(basis, vectors, lowest), groups[0].start)
        return
    by_row = vectors.tocsr()
    for group in groups:
        amplitudes = by_row[np.flatnonzero(basis.keys == group.wanted.seeds.keys[0])]
        if amplitudes.nnz and abs(amplitudes.data).max() ** 2 > _MOST_OVERLAP:
            best = amplitudes.indices[[abs(amplitudes.data).argmax()]]
            group.start = columns_of(basis, vectors, best)
