"""The vectors of a solve in a file, from which a later one can go on with any number of ranks.

It is HDF5, as PySCF's checkpoints are, so `pyscf.lib.chkfile.load(path, "ipt_fci")` reads it. Only
the first process touches the file, and it takes the rows a block at a time.
"""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .eigensolver import Root
from .holder import Holder
from .roots import Aim
from .strings import string_counts

GROUP, VERSION = "ipt_fci", 1
# In hartree. Orbitals from a repeated SCF pass; those with another sign or order do not.
_SAME_INTEGRALS = 1e-4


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
    holder: Holder
    _written: list[float] = field(default_factory=list)
    _last_time: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        """A place that cannot be written to should not take hours to show."""
        if not self.holder.rank:
            with self._new_file():
                pass
            self._partial.unlink()

    @property
    def _partial(self) -> Path:
        return self.path.with_name(self.path.name + ".partial")

    def is_due(self) -> bool:
        return bool(self.holder.first(time.monotonic() - self._last_time >= self.seconds))

    def write(self, roots: list[Root]) -> None:
        """Some of the lowest roots are a good start for all; some of the excited ones are not."""
        roots = roots[: self.nroots]
        energies = [root.value + self.ecore for root in roots]
        if energies == self._written or len(roots) < (1 if self.aim is Aim.LOWEST else self.nroots):
            return
        holder, shape = self.holder, self.problem.shape
        with ExitStack() as stack:
            if not holder.rank:
                group = stack.enter_context(self._new_file()).create_group(GROUP)
                fields = {"version": VERSION, "aim": self.aim.name.lower(), "e_tot": energies}
                group.update(fields | vars(self.problem))
                ci = group.create_dataset("ci", (len(roots), *shape), float)
            for number, root in enumerate(roots):
                held = root.space.embed(root.vector)
                for owner, place, rows in holder.blocks(shape, held):
                    holder.move(rows, owner, 0)
                    if not holder.rank:
                        ci[number, place] = rows
        if not holder.rank:
            with self._partial.open("rb+") as file:
                os.fsync(file.fileno())
            self._partial.replace(self.path)
        self._written, self._last_time = energies, time.monotonic()

    @contextmanager
    def _new_file(self) -> Iterator[Any]:
        """It starts with whatever else the old file holds, such as the SCF's orbitals."""
        try:
            with h5py.File(self._partial, "w") as new:
                if self.path.exists() and self.path.stat().st_size:
                    with h5py.File(self.path, "r") as old:
                        for name in old.keys() - {GROUP}:
                            old.copy(name, new)
                yield new
        except BaseException as error:
            self._partial.unlink(missing_ok=True)
            if not isinstance(error, OSError):
                raise
            raise OSError(
                f"cannot write the checkpoint {self.path} ({error}); ipt_chkfile must name an HDF5 "
                "file, or a new file in a folder with room for it"
            ) from error


def read(path: Path, problem: Problem, holder: Holder) -> tuple[list[np.ndarray], Aim]:
    """The CI vectors in a file, and what they stand for."""
    shape = problem.shape
    with ExitStack() as stack:
        ci, header = None, None
        if not holder.rank:
            group = stack.enter_context(_opened(path))
            ci, header = group["ci"], _checked_header(group, problem, path)
        count, aim = holder.first(header)
        vectors = np.empty((count, len(holder.addresses(shape[0])) * shape[1]))
        for number, held in enumerate(vectors):
            for owner, place, rows in holder.blocks(shape, held):
                if ci is not None:
                    rows[:] = ci[number, place]
                holder.move(rows, 0, owner)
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
