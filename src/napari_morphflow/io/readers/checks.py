"""Checks that all readers share, so that a bad file gets a message and is never misread."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from dask.utils import format_bytes

from napari_morphflow.core.memory import total_memory
from napari_morphflow.core.monitor import Cancelled

# Far beyond any detector: a slice of 46,000², a volume of 41,000³.
MAX_SLICE_VOXELS = 2**31
MAX_VOXELS = 2**46
MAX_SLICES = 2**20

PROJECTIONS_NOTE = "It holds projections, not a reconstruction. Reconstruct it before measuring."


class UnreadableFile(ValueError):
    """A file cannot be read as a scan. The message names the file, the cause and the remedy."""

    def __init__(self, path: Path | str, problem: str = "") -> None:
        super().__init__(f"{path}: {problem}" if problem else path)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a message that names the file."""
    try:
        yield
    except (UnreadableFile, FileNotFoundError, PermissionError, Cancelled, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise UnreadableFile(
            path,
            f"the file is damaged, cut short or not what its name says ({cause}). "
            "Copy or export it again.",
        ) from error


def describe_voxels(shape: Sequence[int], dtype: np.dtype) -> str:
    return f"{' × '.join(str(size) for size in shape)} {dtype.name}"


def check_shape(path: Path, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse sizes that no scan has, and voxels that are not grey values."""
    sizes = [int(size) for size in shape]
    if dtype.kind not in "buif":
        raise UnreadableFile(
            path, f"its voxels are of type {dtype}, not grey values. Export it as a grey image."
        )
    if (
        min(sizes) < 1
        or math.prod(sizes) > MAX_VOXELS
        or math.prod(sizes[-2:]) > MAX_SLICE_VOXELS
        or math.prod(sizes[:-2]) > MAX_SLICES
    ):
        raise UnreadableFile(
            path,
            f"it claims a size of {describe_voxels(sizes, dtype)} voxels, which no scan has. "
            "Correct the header, or export the scan again.",
        )


def check_length(path: Path, needed: int, layout: str, *, spare: int = 0) -> None:
    """Refuse a file that is shorter than `needed` bytes, or more than `spare` bytes longer."""
    length = path.stat().st_size
    if length < needed:
        raise UnreadableFile(
            path,
            f"the file is too short. It has {length:,} bytes, but {layout} needs {needed:,}. "
            "Copy it again, or correct the stated size and type.",
        )
    if length > needed + spare:
        raise UnreadableFile(
            path,
            f"the file is too long. It has {length:,} bytes, but {layout} needs {needed:,}. "
            "Correct the stated size, type or header length.",
        )


@cache
def _memory_limit() -> int:
    return total_memory()  # Asked once, since every read of a slice is checked.


def check_fits_memory(path: Path, size: int) -> None:
    if size > _memory_limit():
        raise UnreadableFile(
            path,
            f"reading it at once takes {format_bytes(size)}, more memory than this machine or job "
            "has. If that size is right, read it in parts from an uncompressed or chunked file.",
        )
