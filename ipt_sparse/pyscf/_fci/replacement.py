"""Replacing one group of an HDF5 file, so that a failure leaves the file as it was."""

import io
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py


@contextmanager
def new_group(path: Path, name: str, trial: bool = False) -> Iterator[Any]:
    """An empty group, in a copy of all else in the file. Unless a `trial`, that takes its place."""
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        raise OSError("it is not a regular file")
    partial = path.with_name(path.name + ".partial")
    try:
        with _PatientFile(partial, "w+") as file:
            _copy_permissions(path, partial)
            try:
                with h5py.File(file, "w") as new:
                    if path.exists() and path.stat().st_size:
                        _copy_all_but(name, path, new)
                    yield new.create_group(name)
            except Exception:
                if file.error is None:  # or else that is the cause
                    raise
            if file.error is not None:
                raise file.error
            if trial:
                return
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """As far as there is an old file, and the system lets us."""
    with suppress(OSError):
        shutil.copystat(old, new)
    with suppress(OSError):
        os.chown(new, -1, old.stat().st_gid)


def _copy_all_but(left_out: str, path: Path, new: Any) -> None:
    with h5py.File(path, "r") as old:
        for name, value in old.attrs.items():
            new.attrs.create(name, value, dtype=old.attrs.get_id(name).dtype)
        for name in old.keys() - {left_out}:
            if isinstance(link := old.get(name, getlink=True), h5py.HardLink):
                old.copy(name, new)
            else:
                new[name] = link


class _PatientFile(io.FileIO):
    """Keeps its first error for later. HDF5 cannot close a file after one, and crashes at exit."""

    error: BaseException | None = None

    def write(self, data: Any, /) -> int:
        whole = rest = memoryview(data).cast("B")
        while rest and self.error is None:
            rest = rest[self._attempt(super().write, rest) :]
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        return self._attempt(super().truncate, size)

    def _attempt(self, action: Callable[[Any], int], argument: Any) -> int:
        try:
            return action(argument)
        except BaseException as error:
            self.error = self.error or error
            return 0
