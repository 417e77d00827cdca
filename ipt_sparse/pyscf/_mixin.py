"""What every object that `with_ipt` returns has in common."""

from typing import TYPE_CHECKING, Any

from pyscf import lib
from pyscf.lib import logger

from ._report import Report

_Base: Any = lib.StreamObject if TYPE_CHECKING else object


class IPTMixin(_Base):
    """A direct subclass of this lies on top of a class of PySCF's."""

    __name_mixin__ = "IPT"
    _keys = {"ipt_report"}

    ipt_report: Report | None = None

    def undo_ipt(self) -> Any:
        """A copy of this object that uses Davidson's method again."""
        mixin = next(cls for cls in type(self).__mro__ if IPTMixin in cls.__bases__)
        plain = lib.view(self, lib.drop_class(type(self), mixin))
        for name in ("ipt_report", "ipt_verify"):
            vars(plain).pop(name, None)
        return plain

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle cannot find a class that was made at run time, but can find its bases."""
        bases = type(self).__bases__
        if IPTMixin not in bases[0].__bases__ or "__name_mixin__" not in vars(type(self)):
            return super().__reduce_ex__(protocol)
        return _blank, bases, self.__getstate__()

    def dump_flags(self, verbose: Any = None) -> Any:
        super().dump_flags(verbose)
        logger.new_logger(self, verbose).info("eigensolver = iterative perturbation theory")
        return self


def refuse_replaced(solver: Any, *methods: str) -> None:
    if replaced := [name for name in methods if name in vars(solver)]:
        raise TypeError(
            f"with_ipt cannot wrap this {type(solver).__name__}: its {replaced[0]} was replaced "
            "on the instance, so IPT would never run; wrap the solver before replacing it"
        )


def _blank(*bases: type) -> Any:
    return object.__new__(lib.make_class(bases))
