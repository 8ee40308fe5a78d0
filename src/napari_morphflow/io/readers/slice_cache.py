"""Decoded slices, kept in a temporary file.

Read block by block, a compressed slice would be decoded once for every block that touches it.
A layer of blocks can span gigabytes of slices, so they wait on disk rather than in memory.
"""

import atexit
import os
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np

MAX_BYTES = 8 * 2**30
SHARE_OF_FREE_DISK = 0.1


def read_rows(file: Any, start: int, width: int, dtype: np.dtype, rows: slice) -> np.ndarray:
    """Read rows of the slice that begins at byte `start` of an unbuffered file."""
    out = np.empty((rows.stop - rows.start, width), dtype)
    file.seek(start + rows.start * width * dtype.itemsize)
    unread = out.reshape(-1).view(np.uint8)
    while unread.size:
        count = file.readinto(unread)
        if not count:
            raise EOFError("it ends before its last voxel")
        unread = unread[count:]
    return out[:: rows.step]


class SliceCache:
    """A ring of at most `capacity` bytes, in which a new slice replaces the oldest ones."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._lock = threading.Lock()
        self._file: Any = None
        self._written = 0  # Positions keep counting up; in the file they wrap at the capacity.
        self._positions: dict[Hashable, int] = {}
        self._oldest_first: deque[Hashable] = deque()

    def get(self, key: Hashable, width: int, dtype: np.dtype, rows: slice) -> np.ndarray | None:
        with self._lock:
            if key not in self._positions:
                return None
            return read_rows(self._file, self._positions[key] % self._capacity, width, dtype, rows)

    def put(self, key: Hashable, plane: np.ndarray) -> None:
        with self._lock:
            if key in self._positions or plane.nbytes > self._capacity:
                return
            room = self._capacity - self._written % self._capacity
            start = self._written + (room if plane.nbytes > room else 0)
            self._written = start + plane.nbytes
            overwritten = self._written - self._capacity
            while self._oldest_first and self._positions[self._oldest_first[0]] < overwritten:
                del self._positions[self._oldest_first.popleft()]
            if self._write(start % self._capacity, plane):
                self._positions[key] = start
                self._oldest_first.append(key)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _write(self, offset: int, plane: np.ndarray) -> bool:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            self._file.seek(offset)
            return bool(self._file.write(plane.data) == plane.nbytes)
        except OSError:  # With a full disk, reading is only slower.
            return False


def slice_cache() -> SliceCache:
    return _cache_of_process(os.getpid())


@cache
def _cache_of_process(process: int) -> SliceCache:
    """Return one cache per process, because a forked child must not share its parent's file."""
    try:
        free = shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:
        free = 0
    slices = SliceCache(min(MAX_BYTES, int(free * SHARE_OF_FREE_DISK)))
    atexit.register(slices.close)
    return slices
