"""The matrices inside QuTiP's and QuSpin's objects, which are known by name and never imported."""

from typing import Any


def _is(op: Any, package: str, name: str) -> bool:
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == package
        for kind in type(op).__mro__
    )


def _time_dependent(way_out: str) -> ValueError:
    return ValueError(f"the operator is time-dependent; pass it at one time t, as {way_out}")


def foreign_matrix(op: Any) -> Any:
    """A SciPy or NumPy matrix that may share its entries with `op`, or else `op` itself."""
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
