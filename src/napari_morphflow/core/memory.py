"""How much memory this process can still take, and what becomes of the memory that it frees.

A container or a SLURM job is limited by a control group (cgroup), which psutil does not see. Dask
reads only the topmost group's limit, and so misses that of a job.
"""

import ctypes
import math
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")
# By file system: the files of the limits and of the usage, and the file cache in memory.stat.
_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    "cgroup": (
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # options of glibc's mallopt
_LARGEST_REUSED = 32 * 2**20  # bytes; the most that glibc arrives at by itself


def available_memory() -> int:
    """Return the bytes that are free on the machine and in every cgroup around this process."""
    rooms = [_room(group, kind) for group, kind in _groups()]
    return int(min([psutil.virtual_memory().available, *rooms]))


def total_memory() -> int:
    """Return the most bytes that this process could have, if nothing else took any."""
    limits = [_limit(group, kind) for group, kind in _groups()]
    return int(min([psutil.virtual_memory().total, *limits]))


def reuse_freed_memory() -> None:
    """Let the allocator keep freed arrays for the next ones, as it does unless it is told not to.

    Dask tells that of its workers, and each temporary array then costs fresh pages.
    """
    if glibc := _glibc():
        glibc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        glibc.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)


def release_freed_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it for the thread that had it."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _groups() -> Iterator[tuple[Path, str]]:
    """Yield the folder and file system of this process's memory cgroup, and of those above it."""
    paths = {}
    for line in _lines(_ROOT / "proc/self/cgroup"):
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_ROOT / "proc/self/mountinfo"):
        with suppress(ValueError):
            mount, system = (part.split(" ") for part in line.split(" - ", 1))
            (top, folder), kind = mount[3:5], system[0]
            if kind in paths and (kind == "cgroup2" or "memory" in system[-1].split(",")):
                # A container may see only its own part of the tree.
                own = paths[kind] if paths[kind].is_relative_to(top) else PurePosixPath(top)
                inner = own.relative_to(top)
                for group in (inner, *inner.parents):
                    yield _ROOT / folder.lstrip("/") / group, kind


def _limit(group: Path, kind: str) -> float:
    lines = (line for name in _FILES[kind][0] for line in _lines(group / name))
    return min((int(line) for line in lines if line.isdecimal()), default=math.inf)


def _room(group: Path, kind: str) -> float:
    _, usage_file, cache_keys = _FILES[kind]
    used = sum(int(n) for n in _lines(group / usage_file) if n.isdecimal())
    # Scans that were read count as used, but the system drops them before it kills anything.
    counts = (line.partition(" ") for line in _lines(group / "memory.stat"))
    cached = sum(int(n) for key, _, n in counts if key in cache_keys)
    return max(_limit(group, kind) - max(used - cached, 0), 0)


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text("utf-8", "replace").splitlines()
    except OSError:  # not Linux, or no such controller
        return []
