"""The vectors of a solve in a file, from which a later one can go on with any number of ranks.

It is HDF5, as PySCF's checkpoints are, so `pyscf.lib.chkfile.load(path, "ipt_fci")` reads it. Only
the first process touches the file, and it takes the rows a block at a time.
"""

import errno
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._services import Root
from .distribution import RowDistribution
from .replacement import new_group
from .roots import Aim
from .strings import string_counts

GROUP, VERSION = "ipt_fci", 1
# In hartree. Orbitals from a repeated SCF pass; those with another sign or order do not.
_SAME_INTEGRALS = 1e-4
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass
class Problem:
    """What a file must agree on. Irreps are PySCF's numbers, and a penalty is for S² = `ss`."""

    norb: int
    nelec: tuple[int, int]
    h2e: np.ndarray
    wfnsym: int
    parity: int
    ss: float

    @property
    def shape(self) -> tuple[int, int]:
        return string_counts(self.norb, self.nelec)


@dataclass
class Checkpoint:
    """Writes up to `nroots` roots, when told to, or when `seconds` have passed."""

    path: Path
    seconds: float
    problem: Problem
    nroots: int
    aim: Aim
    ecore: float
    distribution: RowDistribution
    log: Any
    _written: list[float] = field(default_factory=list)
    _last_time: float = field(default_factory=time.monotonic)
    _has_warned: bool = False

    def __post_init__(self) -> None:
        """A wrong path should not take hours to show. A full disk may have room again later."""
        if self.distribution.rank:
            return
        try:
            with new_group(self.path, GROUP, trial=True):
                pass
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise OSError(
                    f"cannot write the checkpoint {self.path} ({error}); ipt_chkfile must name an "
                    "HDF5 file, or a new file in a folder that can be written to"
                ) from error
            self._warn(error)

    def is_due(self) -> bool:
        return bool(self.distribution.first(time.monotonic() - self._last_time >= self.seconds))

    def write(self, roots: list[Root]) -> None:
        """Some of the lowest roots are a good start for all; some of the excited ones are not."""
        roots = roots[: self.nroots]
        energies = [root.value + self.ecore for root in roots]
        if energies == self._written or len(roots) < (1 if self.aim is Aim.LOWEST else self.nroots):
            return
        with closing(self._writer(energies)) as writer:
            next(writer)
            for number, root in enumerate(roots):
                held = root.space.embed(root.vector)
                for owner, place, rows in self.distribution.blocks(self.problem.shape, held):
                    self.distribution.move(rows, owner, 0)
                    writer.send((number, place, rows))
            writer.send(None)
        self._written, self._last_time = energies, time.monotonic()

    def _writer(self, energies: list[float]) -> Generator[None, Any, None]:
        """Is sent blocks, then None. After a failure it drops them, as the ranks go on sending."""
        if not self.distribution.rank:
            try:
                with new_group(self.path, GROUP) as group:
                    fields = {"version": VERSION, "aim": self.aim.name.lower(), "e_tot": energies}
                    group.update(fields | vars(self.problem))
                    ci = group.create_dataset("ci", (len(energies), *self.problem.shape), float)
                    while block := (yield):
                        number, place, rows = block
                        ci[number, place] = rows
            except OSError as error:
                self._warn(error)
        while True:
            yield

    def _warn(self, error: OSError) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        message = (
            f"cannot write the checkpoint {self.path} ({error}); the solve goes on, and the file "
            "stays as it was until a write succeeds"
        )
        with suppress(OSError):
            self.log.warn("IPT %s", message)
        warnings.warn(message, stacklevel=2)  # the log may be silent, or on the same disk


def stored_irrep(path: Path) -> int | None:
    """The `wfnsym` of the vectors in a file, if their solver had a point group."""
    with _opened(path) as group:
        wfnsym = int(group["wfnsym"][()])
    return None if wfnsym < 0 else wfnsym


def read(
    path: Path, problem: Problem, distribution: RowDistribution
) -> tuple[list[np.ndarray], Aim]:
    """The CI vectors in a file, and what they stand for."""
    shape = problem.shape
    with ExitStack() as stack:
        ci, header = None, None
        if not distribution.rank:
            group = stack.enter_context(_opened(path))
            ci, header = group["ci"], _checked_header(group, problem, path)
        count, aim = distribution.first(header)
        vectors = np.empty((count, len(distribution.addresses(shape[0])) * shape[1]))
        for number, held in enumerate(vectors):
            for owner, place, rows in distribution.blocks(shape, held):
                if ci is not None:
                    rows[:] = ci[number, place]
                distribution.move(rows, 0, owner)
    return list(vectors), aim


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint {path}; pass ci0=None to start afresh")
    try:
        with h5py.File(path, "r") as file:
            yield file[GROUP]
    except (OSError, KeyError) as error:
        raise ValueError(
            f"{path} is truncated, damaged, or no checkpoint of an FCI solve by IPT ({error}); "
            "pass ci0=None to start afresh"
        ) from error


def _checked_header(group: Any, problem: Problem, path: Path) -> tuple[int, Aim]:
    if (version := group["version"][()]) != VERSION:
        raise ValueError(
            f"the checkpoint {path} has layout {version}, and this release reads only {VERSION}; "
            "upgrade ipt_sparse, or pass ci0=None to start afresh"
        )
    for name in ("norb", "nelec", "wfnsym", "parity", "ss"):
        if not np.array_equal(stored := group[name][()], own := getattr(problem, name)):
            raise ValueError(
                f"the checkpoint {path} is of another problem: its {name} is {stored}, not {own}; "
                "pass ci0=None to start afresh"
            )
    if not (change := abs(group["h2e"][()] - problem.h2e).max()) <= _SAME_INTEGRALS:
        raise ValueError(
            f"the checkpoint {path} is for other integrals, which differ by up to {change:.1e}. "
            "A repeated SCF can change the signs of orbitals, so use those of the first run, from "
            "its own chkfile; or pass ci0=None to start afresh"
        )
    if group["ci"].shape[1:] != problem.shape:
        raise KeyError(f"its vectors have shape {group['ci'].shape[1:]}")
    return len(group["ci"]), Aim[group["aim"].asstr()[()].upper()]
