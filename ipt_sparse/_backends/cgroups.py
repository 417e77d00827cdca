"""The limits that Linux's control groups set, as containers, Slurm and systemd use them.

A process is bound by its own group and by every group above it, in version 1 and in version 2.
"""

from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

_ROOT = Path("/")
# The lines of memory.stat, in either version, for what cannot be freed as cached files can.
_HELD = ("anon", "shmem", "total_rss", "total_shmem")


def free_bytes(own: int) -> int | None:
    """What the tightest limit leaves to a process that holds `own` bytes; None without a limit."""
    free = []
    for group in _groups("memory"):
        for limit in _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes"):
            held = sum(int(line[1]) for line in _lines(group / "memory.stat") if line[0] in _HELD)
            free.append(max(0, limit - max(own, held)))
    return min(free, default=None)


def core_quota() -> int | None:
    """The number of cores that the tightest CPU quota keeps busy; None without a quota."""
    quotas = []
    for group in _groups("cpu"):
        files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        times = [number for name in files for number in _numbers(group / name)]
        if len(times) == 2 and all(times):
            quotas.append(ceil(times[0] / times[1]))
    return min(quotas, default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    memberships = [line.split(":", 2) for line in _text(_ROOT / "proc/self/cgroup").splitlines()]
    paths = {name: own[2] for own in memberships if len(own) == 3 for name in own[1].split(",")}
    for mount in _lines(_ROOT / "proc/self/mountinfo"):
        # Other mounts fail here, and so do those that hold other groups than ours.
        with suppress(ValueError, LookupError):
            kind, options = mount[mount.index("-") + 1], mount[-1].split(",")
            if kind == "cgroup2" or (kind == "cgroup" and controller in options):
                own = Path(paths["" if kind == "cgroup2" else controller]).relative_to(mount[3])
                if ".." not in own.parts:
                    yield from (_ROOT / mount[4][1:] / path for path in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """No limit is written as "max" or -1, which are left out."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _lines(path: Path) -> list[list[str]]:
    return [words for line in _text(path).splitlines() if len(words := line.split()) > 1]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
