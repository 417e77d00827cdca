"""CASCI and CASSCF on several MPI ranks, which all run PySCF's own loop."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pyscf import lib
from pyscf.mcscf import mc1step, newton_casscf

from ._distributed import all_calling, first_with_tags, together

_Base: Any = mc1step.CASSCF if TYPE_CHECKING else object


class InStep(_Base):
    """Makes the ranks follow the orbitals of the first, share the dear work, and fail together."""

    __name_mixin__ = "MPI"
    mo_coeff: Any

    def kernel(self, mo_coeff: Any = None, *args: Any, **kwargs: Any) -> Any:
        comm = self.fcisolver.comm
        # In Newton's method each rank makes its own steps, and may need more products for them.
        shares = isinstance(self, mc1step.CASSCF) and not isinstance(self, newton_casscf.CASSCF)
        own_settings: dict[str, Any] = {}
        if shares:  # what follows the orbitals is ci0, and then the callback
            args = (*args[:1], *map(_alone, args[1:2]), *args[2:])
            kwargs |= {name: _alone(kwargs[name]) for name in kwargs.keys() & {"callback"}}
            own_settings["callback"] = _alone(self.callback)
        no_file = {"chkfile": None} if comm.rank else {}  # HDF5 takes one writer
        with together(comm) as ranks, lib.temporary_env(self, **own_settings, **no_file):
            own = self.mo_coeff if mo_coeff is None else mo_coeff
            if own is None:
                with lib.temporary_env(self._scf, **no_file):
                    own = self._scf.run().mo_coeff
            self.mo_coeff = first_with_tags(ranks, own)
            if getattr(self.fcisolver, "orbsym", None) is not None:
                self.fcisolver.orbsym = first_with_tags(ranks, self.fcisolver.orbsym)
            with all_calling(comm if shares else None):
                return super().kernel(self.mo_coeff, *args, **kwargs)

    def rotate_orb_cc(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        """Steps that differ by rounding would grow apart, and so the first rank makes them all."""
        with together(self.fcisolver.comm) as ranks:
            steps = iter(()) if ranks.rank else super().rotate_orb_cc(*args, **kwargs)
        while True:
            with together(self.fcisolver.comm) as ranks, all_calling(None):
                step = ranks.first(next(steps, None))
            if step is None:
                return
            yield step


def _alone(callback: Any) -> Any:
    """A user's function may do something else on each rank."""
    return all_calling(None)(callback) if callable(callback) else callback
