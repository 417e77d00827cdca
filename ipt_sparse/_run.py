"""One solve, from checked options to a result: operator, target, pairs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._backends.memory import require_memory
from ._core.context import Context
from ._core.monitor import Monitor
from ._core.pairs import Failure, Pairs
from ._core.targets import Labels, Order, Span, Target
from ._extras import require
from ._operators.adapt import as_operator, square_size, unwrapped
from ._operators.base import Operator, not_finite
from ._options import Options
from ._output import assemble
from ._result import EigResult, Sweep
from ._strategy.certify import solve_completely
from ._strategy.job import Job
from ._types import able_to_hold, complex_like, working_dtype


@dataclass
class Outcome:
    result: EigResult
    failure: Failure | None
    options: Options


def run(op: Any, options: Options) -> EigResult:
    """Solve, without raising or warning if that falls short."""
    return attempt(op, options).result


def attempt(op: Any, options: Options) -> Outcome:
    """Solve. An exception from within carries the work so far as its `result` attribute."""
    op = unwrapped(op)
    n = square_size(op)
    options = options.checked(n)
    _check_output_fits(op, n, options)
    operator = as_operator(op, options.hermitian, options.diag, options.k)
    start = _start(operator, options)
    with _listeners(options) as listeners:
        monitor = Monitor(operator, options, listeners)
        context = Context(operator, _target(operator, options), options, monitor)
        pairs, proved = solve_completely(context, Job(context.target, start))
    error = monitor.interruption
    if error is not None and not len(pairs):
        raise error
    result, failure = assemble(context, pairs, proved)
    if error is not None:
        error.result = result  # type: ignore[attr-defined]
        raise error
    return Outcome(result, failure, options)


def _check_output_fits(op: Any, n: int, options: Options) -> None:
    dtype = working_dtype(getattr(op, "dtype", None) or float)
    dtype = dtype if options.hermitian else complex_like(dtype)
    if not options.sparse_output:
        require_memory(
            n * options.k * dtype.itemsize,
            f"holding {options.k:,} eigenvectors of length {n:,}",
            "use sparse_output=True, or a smaller k",
        )


def _target(op: Operator, options: Options) -> Target:
    if options.indices is not None:
        return Labels(options.indices, op.backend.gather(options.indices, op.diagonal)[0])
    sigma = options.sigma
    if sigma is not None:
        sigma = (complex(sigma) if np.imag(sigma) else float(np.real(sigma))) / op.unit
    return Span(Order(options.which or "SA", sigma), options.k, ceiling=options.ceiling / op.unit)


def _start(op: Operator, options: Options) -> Pairs | None:
    """`v0` as unit vectors of the operator's type, with eigenvalues that are not known yet."""
    v0, backend = options.v0, op.backend
    if v0 is None:
        return None
    v0 = v0.toarray() if sp.issparse(v0) else v0
    v0 = np.asarray(v0) if isinstance(v0, list | tuple | np.matrix) else v0
    if not hasattr(v0, "dtype"):
        raise TypeError(f"v0 must be an array, such as a result's eigenvectors, not {type(v0)}")
    v0 = backend.to_device(v0, working_dtype(v0.dtype, "v0"))
    v0 = v0[:, None] if v0.ndim == 1 else v0
    if v0.ndim != 2 or len(v0) != backend.n_local or v0.shape[1] > options.k:
        raise ValueError(
            f"v0 must have {backend.n_local} rows and at most k = {options.k} columns, "
            f"but has shape {v0.shape}"
        )
    sizes = np.array([backend.largest(abs(column)) for column in v0.T])
    if not np.isfinite(sizes).all():
        raise not_finite("v0")
    if not sizes.any():
        return None
    block = v0.T[backend.to_device(np.flatnonzero(sizes))]
    block = block / backend.to_device(sizes[sizes > 0, None])
    if block.dtype.kind == "c" and op.dtype.kind != "c":
        block = _real_if_possible(op, block)
    block = backend.xp.ascontiguousarray(block, able_to_hold(op.dtype, block))
    start = Pairs(np.full(len(block), np.nan), block, np.full(len(block), np.inf))
    start.scale(1 / np.sqrt(backend.dots(block, block).real))
    return start


def _real_if_possible(op: Operator, block: Any) -> Any:
    """A real symmetric operator has real eigenvectors, so only the phases need removing."""
    if op.hermitian:
        phases = np.exp(-0.5j * np.angle(op.backend.dots(block.conj(), block)))
        return (block * op.backend.to_device(phases[:, None])).real
    return block if op.backend.count(block.imag != 0) else block.real


@contextmanager
def _listeners(options: Options) -> Iterator[list[Callable[[Sweep], Any]]]:
    listeners = [] if options.callback is None else [options.callback]
    if not options.progress:
        yield listeners
        return
    require("tqdm", "progress", "progress=True")
    from ._progress import ProgressBar

    with ProgressBar(options.k) as bar:
        yield [*listeners, bar.show]
