"""How much memory this process can still take.

A container or a SLURM job is limited by a control group (cgroup), which psutil does not see. Dask
reads only the topmost group's limit, and so misses that of a job.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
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


def available_memory() -> int:
    """Return the bytes that are free on the machine and in every cgroup around this process."""
    rooms = [_room(group, kind) for group, kind in _groups()]
    return int(min([psutil.virtual_memory().available, *rooms]))


def total_memory() -> int:
    """Return the most bytes that this process could have, if nothing else took any."""
    limits = [_limit(group, kind) for group, kind in _groups()]
    return int(min([psutil.virtual_memory().total, *limits]))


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
    cache = sum(int(n) for key, _, n in counts if key in cache_keys)
    return max(_limit(group, kind) - max(used - cache, 0), 0)


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text("utf-8", "replace").splitlines()
    except OSError:  # not Linux, or no such controller
        return []
