"""Our own solver, entered like any peer."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._contest import Answer, Entrant, Solve, Task
from .._measure import IPT
from ..problems import opaque


def ipt(name: str = "IPT stored", hidden: bool = False, **options: Any) -> Entrant:
    """IPT with its defaults, on the matrix or (``hidden``) on the peers' operator and diagonal.

    Products with a stored matrix cannot be seen from outside: that count is IPT's own.
    """
    prepare = partial(_ipt, hidden, options)
    return Entrant(name, IPT, prepare, needs_matrix=not hidden, warm_up=prepare)


def _ipt(hidden: bool, options: dict[str, Any], task: Task) -> Solve:
    import ipt_sparse

    solver = ipt_sparse.eigsh_near if task.hermitian else ipt_sparse.eigs_near
    operator = opaque(task.matrix) if hidden else task.matrix
    arguments = options | task.target
    if task.metric is not None:
        arguments["M"] = _with_diagonal(task.metric) if hidden else task.metric
    if hidden:
        arguments["diag"] = task.diag

    def solve() -> Answer:
        result = solver(operator, task.k, tol=task.tol, **arguments)
        products = operator.columns if hidden else result.matvecs
        values, vectors = result
        return Answer(values, vectors, products, result.method, result.checked)

    return solve


def _with_diagonal(matrix: Any) -> Any:
    operator = opaque(matrix)
    operator.diagonal = matrix.diagonal
    return operator
