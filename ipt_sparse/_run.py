"""One solve, from checked options to a result: operator, target, pairs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ._backends.blas import serial_blas, users_blas
from ._backends.gpu import GpuBackend, on_gpu
from ._backends.memory import require_memory
from ._check.metric import checked_metric
from ._extras import require
from ._interface.output import Outcome, assemble
from ._interface.start import checked_columns, start_pairs
from ._iteration.context import Context
from ._iteration.monitor import Monitor
from ._iteration.pairs import Failure
from ._iteration.targets import Labels, Order, Span, Target
from ._operators.adapt import as_operator, as_real_operator, square_size, unwrapped
from ._operators.base import Operator
from ._operators.gpu import check_gpu_options
from ._operators.pencil import Pencil
from ._operators.stored import Stored
from ._options import Options, Settings
from ._result import EigResult, Sweep
from ._solver.driver import Driver
from ._solver.ends import BothEnds
from ._solver.job import Job
from ._types import complex_like, working_dtype

_AS_USERS_CALL_IT = Settings()
# From this many times the operator's size away, distances to its eigenvalues are lost in rounding.
_FAR = 1e9


def run(op: Any, options: Options, settings: Settings = _AS_USERS_CALL_IT) -> EigResult:
    """Solve, without raising or warning if that falls short."""
    return attempt(op, options, settings).result


@serial_blas()
def attempt(op: Any, options: Options, settings: Settings = _AS_USERS_CALL_IT) -> Outcome:
    """Solve. An exception from within carries the work so far as its `result` attribute."""
    with np.errstate(under="ignore"):
        return (_attempt_here if options.comm is None else _attempt_on_ranks)(op, options, settings)


@serial_blas()
def run_adapted(operator: Operator, options: Options, settings: Settings) -> EigResult:
    """As `run`, for an operator that has its backend already, and for the local rows of `v0`."""
    options = options.checked(operator.n)
    options = replace(options, v0=checked_columns(options.v0, operator.backend.n_local, options.k))
    with np.errstate(under="ignore"), listeners_for(options) as listeners:
        return _solve(operator, options, settings, listeners).result


def _attempt_here(op: Any, options: Options, settings: Settings) -> Outcome:
    check_gpu_options(op, options)
    op = unwrapped(op)
    n = square_size(op)
    options = options.checked(n)
    require_room = GpuBackend(n).require_memory if on_gpu(op) else require_memory
    _check_output_fits(getattr(op, "dtype", None) or float, n, options, require_room)
    options = replace(options, v0=checked_columns(options.v0, n, options.k))
    operator = _adapted(op, options, settings)
    with listeners_for(options) as listeners:
        return _solve(operator, options, settings, listeners)


def _adapted(op: Any, options: Options, settings: Settings) -> Operator:
    # Vectors that are followed may have phases to keep.
    if options.hermitian and not settings.follow:
        operator = as_real_operator(op, options.diag, options.k)
    else:
        operator = as_operator(op, options.hermitian, options.diag, options.k)
    if options.M is None:
        return operator
    return Pencil(operator, checked_metric(options.M, operator, options.k))


def _attempt_on_ranks(op: Any, options: Options, settings: Settings) -> Outcome:
    require("mpi4py", "mpi", "comm=")
    from ._backends.team import Team
    from ._interface.ranks import join, joint_listeners

    with Team(options.comm) as team:
        check_gpu_options(op, options)
        operator, options = join(team, op, options)
        backend = operator.backend
        _check_output_fits(operator.dtype, backend.n_local, options, backend.require_memory)
        with listeners_for(options) as listeners:
            return _solve(operator, options, settings, joint_listeners(team, listeners))


def _solve(
    op: Operator, options: Options, settings: Settings, listeners: list[Callable[[Sweep], Any]]
) -> Outcome:
    monitor = Monitor(op, options, listeners)
    context = Context(op, target_of(op, options, settings.follow), options, settings, monitor)
    driver = (BothEnds if options.which == "BE" else Driver)(context)
    checked = driver.solve(Job(context.target, start_pairs(op, options.v0)))
    error = monitor.interruption
    if error is None:
        outcome = assemble(context, driver.pairs, checked)
        outcome.check_matvecs = driver.check_matvecs
        if outcome.failure is Failure.STALLED:
            outcome.detail = driver.obstacle or ""
        return outcome
    if len(driver.pairs) or isinstance(error, KeyboardInterrupt):
        # Whatever stopped the solve may stop this too, and is the better thing to report.
        with suppress(Exception):
            error.result = assemble(context, driver.pairs, checked).result  # type: ignore[attr-defined]
    raise error


def _check_output_fits(
    dtype: Any, rows: int, options: Options, require_room: Callable[[int, str, str], None]
) -> None:
    dtype = working_dtype(dtype)
    dtype = dtype if options.hermitian else complex_like(dtype)
    if not options.sparse_output:
        require_room(
            rows * options.k * dtype.itemsize,
            f"holding {options.k:,} eigenvectors of length {rows:,}",
            "use sparse_output=True, or a smaller k",
        )


def target_of(op: Operator, options: Options, follow: bool = False) -> Target:
    if options.indices is not None:
        return Labels(options.indices, op.backend.gather(options.indices, op.diagonal)[0])
    sigma = options.sigma
    if sigma is not None:
        sigma = (complex(sigma) if np.imag(sigma) else float(np.real(sigma))) / op.unit
    which = "SA" if options.which in (None, "BE") else str(options.which)
    order = Order(which, sigma, real=op.dtype.kind != "c")
    if sigma is not None and _beyond_spectrum(op, sigma):
        order = Order("LA" if sigma.real > 0 else "SA")
    return Span(order, options.k, follow=follow)


def _beyond_spectrum(op: Operator, sigma: complex) -> bool:
    """Whether the eigenvalues nearest `sigma` are those with extreme real parts."""
    reach = abs(sigma.real) / _FAR
    if isinstance(op, Stored):
        size = op.magnitude / _FAR if op.hermitian else op.magnitude or np.inf
        return reach > max(size, abs(sigma.imag))
    if reach <= max(op.backend.largest(abs(op.diagonal)), abs(sigma.imag)):
        return False
    # The diagonal alone says nothing of the size of the other entries.
    return reach > (op.rough_size() or np.inf)


@contextmanager
def listeners_for(options: Options) -> Iterator[list[Callable[[Sweep], Any]]]:
    listeners = [] if options.callback is None else [users_blas()(options.callback)]
    if not options.progress:
        yield listeners
        return
    require("tqdm", "progress", "progress=True")
    from ._interface.progress import ProgressBar

    with ProgressBar(options.k) as bar:
        yield [*listeners, bar.show]
