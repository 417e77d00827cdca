"""The matrices in what users pass. QuTiP and QuSpin are known by name, and never imported."""

from typing import Any

import numpy as np

from .validity import require_valid


def _is(op: Any, package: str, name: str) -> bool:
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == package
        for kind in type(op).__mro__
    )


def _time_dependent(way_out: str) -> ValueError:
    return ValueError(f"the operator is time-dependent; pass it at one time t, as {way_out}")


def admitted(array: Any, name: str) -> Any:
    """The way in for a user's matrix or vectors: out of another package's object, and valid.

    The result may share its entries with `array`. What is no array is returned as it is.
    """
    array = _foreign_matrix(array)
    require_valid(array, name)
    return np.asarray(array) if isinstance(array, np.ma.MaskedArray) else array


def admitted_vectors(vectors: Any, name: str) -> Any:
    """As `admitted`. A list or an array of QuTiP's kets gives a column for each."""
    is_list = isinstance(vectors, list | tuple) or (
        isinstance(vectors, np.ndarray) and vectors.dtype == object and vectors.ndim == 1
    )
    if not (is_list and any(_is(ket, "qutip", "Qobj") for ket in vectors[:2])):
        return admitted(vectors, name)
    if not all(_is(ket, "qutip", "Qobj") and ket.shape[1] == 1 for ket in vectors):
        raise ValueError(f"{name} lists QuTiP objects, so each of them must be a ket")
    if len({ket.shape for ket in vectors}) > 1:
        raise ValueError(f"the kets of {name} differ in length; take them from one space")
    return np.hstack([ket.full() for ket in vectors])


def _foreign_matrix(op: Any) -> Any:
    if isinstance(op, list | tuple) and any(map(_is_qutip_term, op[:2])):
        raise _time_dependent("qutip.QobjEvo(H)(t)")
    if _is(op, "qutip", "QobjEvo"):
        if not op.isconstant:
            raise _time_dependent("H(t)")
        op = op(0.0)
    if _is(op, "qutip", "Qobj"):
        return qobj_matrix(op)
    if _is(op, "quspin", "hamiltonian"):
        if op.dynamic:
            raise _time_dependent("H.tocsr(time=t)")
        return op.static
    if _is(op, "quspin", "quantum_operator"):
        raise ValueError("the operator has free parameters; fix them, as in H.tohamiltonian(pars)")
    return op


def qobj_matrix(op: Any) -> Any:
    if hasattr(op.data, "as_scipy"):
        return op.data.as_scipy()
    # QuTiP 4 keeps a SciPy matrix. QuTiP 5 has dense formats too.
    return op.data if hasattr(op.data, "tocsr") else op.full()


def _is_qutip_term(term: Any) -> bool:
    return _is(term[0] if isinstance(term, list | tuple) and term else term, "qutip", "Qobj")
