"""Writing a file so that it appears whole or not at all, even after a kill or a power cut.

The content goes to a draft beside the target, is forced to the disk, and is then renamed.
"""

import errno
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

PathLike = str | os.PathLike[str]

DRAFT_PATTERN = ".*.part"

# Seconds. Windows refuses a rename while a reader or a virus scanner has one of the files open.
_PAUSES = (0.01, 0.1, 0.5)
# What some network and virtual file systems answer when asked to force data to the disk.
_CANNOT_FLUSH = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF}
_FAILED = "Could not write"


def checked_suffix(path: PathLike, allowed: Sequence[str]) -> str:
    """Return the lower-case ending of `path`, which must be one of `allowed`."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise ValueError(
            f"Cannot tell the format from {Path(path).name!r}. "
            f"End the name with {' or '.join(allowed)}."
        )
    return suffix


@contextmanager
def new_file(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if all goes well.

    Close the file before leaving: Windows cannot rename an open file.
    """
    target = Path(path).expanduser()
    _check_target(target, overwrite)
    draft = _draft_of(target)
    with _naming(target, draft), _renamed(draft, target):
        yield draft
        _check_target(target, overwrite)
        flush(draft)
        flush_drive(draft)


def write_bytes(target: Path, content: bytes | memoryview) -> None:
    """Write or replace one of the program's own files, and make its folder if need be."""
    draft = _draft_of(target)
    with naming_failure(target):
        make_folder(target.parent)
        with _renamed(draft, target):
            draft.write_bytes(content)


def _draft_of(target: Path) -> Path:
    return target.with_name(DRAFT_PATTERN.replace("*", uuid.uuid4().hex[:12]))


@contextmanager
def _renamed(draft: Path, target: Path) -> Iterator[None]:
    try:
        yield
        flush(draft)
        _patiently(partial(os.replace, draft, target))
        flush(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they outlast a power cut."""
    if not folder.is_dir():
        if folder.parent != folder:
            make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        flush(folder.parent)


def flush(path: Path) -> None:
    """Force a file's content, or a folder's list of names, to the disk."""
    if path.is_dir():
        # Windows opens no folder, and elsewhere one may be writable but not readable.
        with suppress(PermissionError):
            _sync(path, os.O_RDONLY)
    else:
        _patiently(partial(_sync, path, os.O_RDWR))


def flush_drive(path: Path) -> None:
    """Empty the cache of the drive that holds `path`. On macOS, `flush` leaves data there.

    That is slow, and covers all files that were flushed before, so once for many of them will do.
    """
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError), open(path, "rb") as file:  # Network drives refuse it.
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise
    finally:
        os.close(descriptor)


def _patiently(action: Callable[[], None]) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _check_target(target: Path, overwrite: bool) -> None:
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or pass overwrite=True.")


@contextmanager
def naming_failure(target: Path) -> Iterator[None]:
    """Make the system's errors name what was being written. They keep their numbers."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.strerror).startswith(_FAILED):
            raise
        raise OSError(error.errno, _failure(target, error)) from error


@contextmanager
def _naming(target: Path, draft: Path) -> Iterator[None]:
    """Make the system's errors name the user's file, and not the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.filename or draft) != str(draft):
            raise
        raise type(error)(_failure(target, error)) from error


def _failure(target: Path, error: OSError) -> str:
    return (
        f"{_FAILED} {target}: {error.strerror}. Check that the disk has room, that you "
        "may write there, and that no other program holds the file open."
    )
