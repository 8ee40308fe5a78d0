"""Writing a file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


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
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        with _naming(target, draft):
            yield draft
            _check_target(target, overwrite)
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _check_target(target: Path, overwrite: bool) -> None:
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or pass overwrite=True.")


@contextmanager
def _naming(target: Path, draft: Path) -> Iterator[None]:
    """Make the system's errors name the user's file, and not the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.filename or draft) != str(draft):
            raise
        raise type(error)(
            f"Could not write {target}: {error.strerror}. Check that the disk has room, that you "
            "may write there, and that no other program holds the file open."
        ) from error
