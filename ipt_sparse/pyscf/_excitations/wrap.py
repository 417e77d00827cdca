"""Choosing the mixin for an object of PySCF's, or saying why there is none."""

from typing import Any

from pyscf import lib
from pyscf.cc import eom_gccsd, eom_rccsd, eom_uccsd
from pyscf.ci import cisd
from pyscf.tdscf import rhf, uhf

from .._mixin import IPTMixin, refuse_replaced
from .cisd import IPTCISD, SOLVENT_COPY
from .eom import IPTEOM
from .tda import IPTTDA

# The class, its mixin, the method that this replaces, and the modules whose version it stands for.
_FAMILIES = (
    ((rhf.TDA, uhf.TDA), IPTTDA, "kernel", (rhf, uhf)),
    (cisd.CISD, IPTCISD, "cisd", (cisd,)),
    (eom_rccsd.EOM, IPTEOM, "kernel", (eom_rccsd, eom_uccsd, eom_gccsd)),
)


def wrapped_method(method: Any) -> Any:
    if isinstance(method, IPTMixin):
        return lib.view(method, type(method))
    name = getattr(method, "__name__", f"{type(method).__module__}.{type(method).__qualname__}")
    if isinstance(method, rhf.TDHF | uhf.TDHF):
        raise TypeError(
            f"with_ipt cannot wrap {name}: full TDDFT and TDHF are not supported; use the "
            "Tamm-Dancoff approximation, as in with_ipt(mf.TDA()), or PySCF's own solver"
        )
    for kind, mixin, entry, modules in _FAMILIES:
        if isinstance(method, kind):
            refuse_replaced(method, "kernel", entry)
            home = getattr(getattr(method, entry, None), "__module__", None)
            if home not in {module.__name__ for module in modules}:
                raise TypeError(
                    f"with_ipt cannot wrap {name}: its {entry} is not the one of PySCF's molecular "
                    "classes that IPT stands in for; use it unwrapped"
                )
            wrapped = lib.view(method, lib.make_class((mixin, type(method))))
            if SOLVENT_COPY in vars(method):
                setattr(wrapped, SOLVENT_COPY, wrapped_method(getattr(method, SOLVENT_COPY)))
            return wrapped
    raise TypeError(
        f"with_ipt cannot wrap {name}: it takes an instance of one of PySCF's own FCI solvers, "
        "or of its restricted or unrestricted TDA, CISD or EOM-CCSD classes. For CASSCF write "
        "mc.fcisolver = with_ipt(mc.fcisolver), and for CCSD with_ipt(ccsd.EOMIP()) or the like"
    )
