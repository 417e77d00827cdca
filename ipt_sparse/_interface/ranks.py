"""Turning what each MPI rank passed into one problem. Importing this module starts MPI."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backends.mpi import RankBackend, rank_backend
from .._backends.team import Team
from .._operators.adapt import as_csr, checked_diagonal, unwrapped
from .._operators.base import Operator
from .._operators.distributed import DistributedRows, JointProducts, common_dtype
from .._operators.opaque import Opaque
from .._options import Options
from .._result import Sweep
from .._types import working_dtype
from .start import checked_columns

_SAME_EVERYWHERE = (
    *("hermitian", "k", "which", "sigma", "indices", "tol", "maxiter", "method"),
    *("model_space", "verify", "sparse_output"),
)


class _Piece(NamedTuple):
    """What a rank tells the others of its operator. `entries` is None unless they can be read."""

    rows: int
    columns: int
    entries: int | None
    is_operator: bool


def join(team: Team, op: Any, options: Options) -> tuple[Operator, Options]:
    """The whole operator, and checked options on which all ranks agree."""
    matrix = _readable(op)
    entries = None if matrix is None else matrix.nnz
    is_operator = matrix is None or hasattr(op, "matvec")
    height, width = (op if matrix is None else matrix).shape
    pieces = team.everyone(_Piece(int(height), int(width), entries, is_operator))
    edges = np.cumsum([0, *(piece.rows for piece in pieces)])
    stored = _is_stored(pieces, int(edges[-1]))
    options = options.checked(int(edges[-1]))
    _check_agreement(team, options)
    entries = sum(piece.entries or 0 for piece in pieces) if stored else 0
    backend = rank_backend(team, edges, options.k, entries)
    diagonal = _shared_out(backend, "diag", checked_diagonal(options.diag, backend))
    v0 = _shared_out(backend, "v0", checked_columns(options.v0, backend.n_local, options.k))
    options = options._replace(v0=v0, progress=options.progress and team.rank == 0)
    if not stored:
        products = JointProducts(op, backend)
        return Opaque(backend, products, options.hermitian, diagonal, options.k), options
    matrix.data = matrix.data.astype(common_dtype(backend, matrix.dtype), copy=False)
    return DistributedRows(backend, matrix, options.hermitian, diagonal), options


def joint_listeners(
    team: Team, listeners: list[Callable[[Sweep], Any]]
) -> list[Callable[[Sweep], Any]]:
    """One listener on every rank, if any rank has one."""

    def tell(sweep: Sweep) -> None:
        for listener in listeners:
            listener(sweep)

    return [partial(team.jointly, tell)] if any(team.everyone(bool(listeners))) else []


def _readable(op: Any) -> Any:
    """`op` as a CSR array of our own, or None if it is opaque."""
    matrix = unwrapped(op)
    if isinstance(matrix, np.ndarray):
        matrix = sp.csr_array(np.asarray(matrix, working_dtype(matrix.dtype)))
    return as_csr(matrix) if sp.issparse(matrix) else None


def _is_stored(pieces: list[_Piece], n: int) -> bool:
    """Whether the ranks hold rows of a matrix, rather than an operator on local slices."""
    if n and all(piece.entries is not None and piece.columns == n for piece in pieces):
        return True
    if n and all(piece.is_operator and piece.columns == piece.rows for piece in pieces):
        return False
    shapes = [f"{piece.rows} x {piece.columns}" for piece in pieces]
    raise ValueError(
        "with comm, either every rank passes its own rows of a square matrix, as an n_local x n "
        "block, or every rank passes an n_local x n_local LinearOperator on local slices; but the "
        f"shapes are {', '.join(shapes[:8])}{', ...' * (len(shapes) > 8)}, with n = {n} rows in all"
    )


def _check_agreement(team: Team, options: Options) -> None:
    own = {name: getattr(options, name) for name in _SAME_EVERYWHERE}
    own["which"] = own["which"] or "SA"
    first = team.merged(own, lambda lower, _: lower)
    for name, value in own.items():
        if not np.array_equal(value, first[name]):
            called = "the choice of eigsh_near or eigs_near" if name == "hermitian" else name
            raise ValueError(
                f"{called} must be the same on every rank, but is {first[name]!r} on rank 0 and "
                f"{value!r} on rank {team.rank}; only op, diag and v0 are local"
            )


def _shared_out(backend: RankBackend, name: str, array: Any) -> Any:
    """The local rows of an optional argument, in one type. An empty rank may leave it out."""
    forms = backend.team.everyone(None if array is None else (array.shape[1:], sp.issparse(array)))
    form, *others = {forms[rank] for rank in np.flatnonzero(np.diff(backend.edges))}
    if others:
        raise ValueError(
            f"{name} must be given on every rank or on none, in the same form and with the same "
            "number of columns; each rank passes its own rows of it"
        )
    if form is None:
        return None
    if not backend.n_local:
        array = (sp.csr_array if form[1] else np.empty)((0, *form[0]))
    dtype = common_dtype(backend, array.dtype)
    return array if array.dtype == dtype else array.copy().astype(dtype)
