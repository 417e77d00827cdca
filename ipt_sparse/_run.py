"""One solve, from checked options to a result: operator, target, pairs."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from ._backends.blas import serial_blas, users_blas
from ._backends.gpu import GpuBackend, on_gpu
from ._backends.memory import require_memory
from ._extras import require
from ._interface.output import Outcome, assemble
from ._interface.start import checked_columns, start_pairs
from ._operators.adapt import as_operator, as_real_operator, square_size, unwrapped
from ._operators.base import Operator
from ._operators.gpu import check_gpu_options
from ._options import Options, Settings
from ._problem.labels import Labels, Tracked
from ._problem.order import Order
from ._problem.pairs import Failure, Pairs
from ._problem.problem import Problem
from ._problem.record import Listener
from ._problem.span import Span
from ._problem.targets import Followed, Target
from ._result import EigResult
from ._solver.solve import solve, solve_both_ends
from ._types import complex_like, working_dtype

_AS_USERS_CALL_IT = Settings()
# From this many times the operator's size away, distances to its eigenvalues are lost in rounding.
_FAR = 1e9


def attempt(op: Any, options: Options, settings: Settings = _AS_USERS_CALL_IT) -> Outcome:
    """Solve, without raising or warning if that falls short."""
    with serial_blas(), np.errstate(under="ignore"), ExitStack() as stack:
        if options.comm is None:
            operator, options = _adapted(op, options, settings)
            return _outcome(operator, options, settings, listeners_for(options, stack))
        require("mpi4py", "mpi", "comm=")
        from ._backends.team import Team
        from ._interface.ranks import join, joint_listeners

        team = stack.enter_context(Team(options.comm))
        check_gpu_options(op, options)
        operator, options = join(team, op, options)
        backend = operator.backend
        _check_output_fits(operator.dtype, backend.n_local, options, backend.require_memory)
        return _outcome(
            operator, options, settings, joint_listeners(team, listeners_for(options, stack))
        )


def run_adapted(operator: Operator, options: Options, settings: Settings) -> EigResult:
    """For an operator that has its backend already, and for the local rows of `v0`."""
    options = options.checked(operator.n)
    options = options._replace(v0=checked_columns(options.v0, operator.backend.n_local, options.k))
    with serial_blas(), np.errstate(under="ignore"), ExitStack() as stack:
        return _outcome(operator, options, settings, listeners_for(options, stack)).result


def _outcome(
    op: Operator, options: Options, settings: Settings, listeners: list[Listener]
) -> Outcome:
    """An exception from within carries the work so far as its `result` attribute."""
    problem = Problem.of(op, target_of(op, options, settings.follow), options, settings, listeners)
    if options.v0 is not None:
        problem = problem._replace(start=start_pairs(op, options.v0))
    try:
        pairs = solve_both_ends(problem) if options.which == "BE" else solve(problem)
        problem.kept.keep(pairs)
        return assemble(problem, pairs)
    except (Exception, KeyboardInterrupt) as error:
        # Whatever stopped the solve may stop this too, and is the better thing to report.
        with suppress(Exception):
            pairs = Pairs.joined(op.backend, problem.kept() or [problem.nothing()])
            if len(pairs) or isinstance(error, KeyboardInterrupt):
                pairs.failure = Failure.INTERRUPTED
                error.result = assemble(problem, pairs).result  # type: ignore[union-attr]
        raise


def _adapted(op: Any, options: Options, settings: Settings) -> tuple[Operator, Options]:
    check_gpu_options(op, options)
    op = unwrapped(op)
    n = square_size(op)
    options = options.checked(n)
    require_room = GpuBackend(n).require_memory if on_gpu(op) else require_memory
    _check_output_fits(getattr(op, "dtype", None) or float, n, options, require_room)
    if options.v0 is not None:
        options = options._replace(v0=checked_columns(options.v0, n, options.k))
    # Vectors that are followed may have phases to keep.
    if options.hermitian and not settings.follow:
        operator = as_real_operator(op, options.diag, options.k)
    else:
        operator = as_operator(op, options.hermitian, options.diag, options.k)
    if options.M is None:
        return operator, options
    from ._check.metric import checked_metric
    from ._operators.pencil import Pencil

    return Pencil(operator, checked_metric(options.M, operator, options.k)), options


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
        return (Tracked if follow else Labels)(
            options.indices, op.backend.gather(options.indices, op.diagonal)[0]
        )
    sigma = options.sigma
    if sigma is not None:
        sigma = (complex(sigma) if np.imag(sigma) else float(np.real(sigma))) / op.unit
    which = "SA" if options.which in (None, "BE") else str(options.which)
    order = Order(which, sigma, real=op.dtype.kind != "c")
    if sigma is not None and _beyond_spectrum(op, sigma):
        order = Order("LA" if sigma.real > 0 else "SA")
    return (Followed if follow else Span)(options.k, order)


def _beyond_spectrum(op: Operator, sigma: complex) -> bool:
    """Whether the eigenvalues nearest `sigma` are those with extreme real parts."""
    reach = abs(sigma.real) / _FAR
    if entries := op.entries:
        size = entries.magnitude / _FAR if op.hermitian else entries.magnitude or np.inf
        return reach > max(size, abs(sigma.imag))
    if reach <= max(op.backend.largest(abs(op.diagonal)), abs(sigma.imag)):
        return False
    # The diagonal alone says nothing of the size of the other entries.
    return reach > (op.rough_size() or np.inf)


def listeners_for(options: Options, stack: ExitStack) -> list[Listener]:
    """A progress bar lasts as long as the `stack`."""
    listeners = [] if options.callback is None else [users_blas()(options.callback)]
    if not options.progress:
        return listeners
    require("tqdm", "progress", "progress=True")
    from ._interface.progress import ProgressBar

    return [*listeners, stack.enter_context(ProgressBar(options.k)).show]
