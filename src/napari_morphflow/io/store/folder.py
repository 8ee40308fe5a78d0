"""The folder of a saved run, and how it changes without ever being half-written.

A run is one record, in the root's `zarr.json`, and the parts that it names: subfolders, each
written once under a new name. Replacing the record is the only step that changes what the run
holds. That step is atomic, and comes after the parts are on the disk. docs/saved-runs.md describes
the format.
"""

import errno
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import locket
import numpy as np
from dask.utils import format_bytes

from napari_morphflow.io.atomic import DRAFT_PATTERN, flush_drive, make_folder
from napari_morphflow.io.store.arrays import write_node

FORMAT_VERSION = 3

PathLike: TypeAlias = str | os.PathLike[str]
Record: TypeAlias = dict[str, Any]

_KEY = "morphflow"
_MARK = re.compile(rb'"morphflow"\s*:\s*\{\s*"(format_version|run|unfinished)"')
_LOCK = ".lock"
_PART_NAME = re.compile(r"(stage|coarse|greys|cracks|log|scratch)\d+-[0-9a-f]{8}")
# What Finder, Explorer and Dolphin leave in a folder that was only looked at.
_LITTER = re.compile(r"\.DS_Store|\._.*|desktop\.ini|Thumbs\.db|\.directory", re.IGNORECASE)
_DISK_FULL = {errno.ENOSPC, errno.EDQUOT}
SIGNS_OF_DAMAGE = (
    ArithmeticError,
    AttributeError,
    FileNotFoundError,
    LookupError,
    NotADirectoryError,
    TypeError,
    ValueError,
)


class UnfinishedRun(ValueError):
    """The run on disk was interrupted, or is still being computed."""

    def __init__(self, message: str, finished_stages: int = 0) -> None:
        super().__init__(message)
        self.finished_stages = finished_stages


class DamagedRun(UnfinishedRun):
    """A part of the run is lost or changed. `finished_stages` counts those that still open."""


def program_version() -> str:
    return version("napari-morphflow")


def run_folder(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"The path of a saved run is {path!r}. Give one such as 'run.zarr'.")
    return Path(path).expanduser().resolve()


def is_run(path: PathLike) -> bool:
    """Say whether `path` is a saved run, of any version, whole or not."""
    try:
        # Not parsed, so that a damaged run still gets its own message.
        return _MARK.search(Path(path, "zarr.json").read_bytes()) is not None
    except (OSError, ValueError):
        return False


def read_root(folder: Path) -> Record:
    """Return the attributes of a run's root group."""
    if not folder.exists():
        raise FileNotFoundError(f"There is no saved run at {folder}. Check the path.")
    if not is_run(folder):
        raise ValueError(
            f"{folder} is not a saved MorphFlow run. Choose the run's top folder, such as run.zarr."
        )
    with reading_run(folder):
        attributes: Record = json.loads((folder / "zarr.json").read_bytes())["attributes"]
        found = attributes[_KEY]["format_version"]
        is_newer = found > FORMAT_VERSION
    if is_newer:
        raise ValueError(
            f"{folder} was saved by a newer napari-morphflow, in format version {found}. This "
            f"release reads up to version {FORMAT_VERSION}. Upgrade napari-morphflow to open it."
        )
    return attributes


def read_records(folder: Path) -> tuple[Record | None, Record | None]:
    """Return the record of the whole run, and that of the unfinished one. Either may be None."""
    content = read_root(folder)[_KEY]
    return content.get("run"), content.get("unfinished")


@contextmanager
def reading_run(folder: Path) -> Iterator[None]:
    """Turn whatever a damaged run raises into a message that says so."""
    try:
        yield
    except SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"The saved run {folder} is damaged ({type(error).__name__}: {error}). "
            "If it is a copy, copy it again."
        ) from error


def plain(value: Any) -> Any:
    """Return `value` as it will read back from a record. Numbers that JSON lacks become None."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, os.PathLike | np.dtype):
            return str(item)
        raise ValueError(f"{item!r} cannot be saved. Use numbers, text, lists and dicts only.")

    return json.loads(json.dumps(value, default=convert), parse_constant=lambda _: None)


def new_part(kind: str, stage: int) -> str:
    return f"{kind}{stage + 1}-{uuid.uuid4().hex[:8]}"


class Store:
    """A run's folder, held for writing.

    Attributes
    ----------
    run : dict or None
        The record of the whole run.
    unfinished : dict or None
        The record of a run that is being computed. Until it is whole it lives beside `run`, so
        that overwriting loses nothing if it fails.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.run: Record | None = None
        self.unfinished: Record | None = None
        if is_run(folder):
            self.run, self.unfinished = read_records(folder)
        else:
            self.keep_unfinished(None)

    def keep_unfinished(self, record: Record | None) -> None:
        ome = read_root(self.folder).get("ome") if self.run else None
        self._write(self.run, record, ome)

    def commit(self, record: Record, ome: Record) -> None:
        """Make `record` the run. Other OME-Zarr readers see the image that `ome` describes."""
        self._write(record, None, ome)

    def _write(self, run: Record | None, unfinished: Record | None, ome: Record | None) -> None:
        content = {"format_version": FORMAT_VERSION, "run": run, "unfinished": unfinished}
        attributes = {_KEY: content} | ({"ome": ome} if ome else {})
        flush_drive(self.folder / _LOCK)  # The parts come before the record that names them,
        write_node(self.folder, "group", attributes=attributes)
        flush_drive(self.folder / _LOCK)  # and the record before the old parts are deleted.
        self.run, self.unfinished = run, unfinished

    def remove_unused(self) -> None:
        """Delete the parts that no record names. A user's own files in the folder stay."""
        # Read from disk: an interrupt may have come between the write and the attributes above.
        used = set(_strings_in(read_records(self.folder)))
        for entry in self.folder.iterdir():
            if _PART_NAME.fullmatch(entry.name) and entry.name not in used:
                shutil.rmtree(entry, ignore_errors=True)
            elif _is_half_written(entry):
                entry.unlink(missing_ok=True)

    def check_space(self, needed: int) -> None:
        free = shutil.disk_usage(self.folder).free
        if needed > free:
            raise OSError(
                f"The run needs {format_bytes(needed)} at {self.folder}, but only "
                f"{format_bytes(free)} is free. Free some space, or choose another disk or a "
                "coarser resolution."
            )


@contextmanager
def writing(path: PathLike) -> Iterator[Store]:
    """Hold a run's folder, made if need be, and tidy it afterwards."""
    folder = run_folder(path)
    is_new = not folder.exists()
    if not is_new and not is_run(folder) and not _is_empty(folder):
        raise FileExistsError(
            f"{folder} exists and is not a saved run, so it is never replaced. Choose another name."
        )
    try:
        make_folder(folder)
        with _locked(folder):
            store = Store(folder)
            try:
                store.remove_unused()
                yield store
            finally:
                store.remove_unused()
                if read_records(folder) == (None, None):
                    (folder / "zarr.json").unlink()
    except OSError as error:
        if error.errno in _DISK_FULL:
            raise OSError(
                error.errno,
                f"The disk of {folder} is full. Whatever was finished is kept. Free some space, "
                "then do the same again.",
            ) from error
        raise
    finally:
        if is_new and _is_empty(folder):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other writers out. The system frees the lock when its process dies."""
    lock = locket.lock_file(str(folder / _LOCK), timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        raise OSError(
            f"Another job is writing to {folder}. Wait for it, or choose another name."
        ) from None
    except OSError as error:
        # A file system without locks says so by any of many numbers. A failure to open the lock's
        # file is another matter, and only that error has a file's name.
        if error.filename:
            raise
    try:
        yield
    finally:
        with suppress(locket.LockError):
            lock.release()


def _is_half_written(entry: Path) -> bool:
    return entry.match(DRAFT_PATTERN)


def _is_empty(folder: Path) -> bool:
    return folder.is_dir() and all(
        entry.name == _LOCK or _LITTER.fullmatch(entry.name) or _is_half_written(entry)
        for entry in folder.iterdir()
    )


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings_in(item)
