"""Telling which engine solved the tiles of a stage, since those of two would meet in seams."""

import hashlib
from functools import cache
from pathlib import Path

from napari_morphflow.io.atomic import make_folder, write_bytes

_PACKAGE = Path(__file__).parents[2]
_ENGINE_FOLDERS = ("core", "multiscale", "flow", "analysis", "pipeline")
_MARK = "engine"


def mark_engine(scratch: Path) -> None:
    make_folder(scratch)
    write_bytes(scratch / _MARK, _engine_checksum())


def is_of_this_engine(scratch: Path) -> bool:
    mark = scratch / _MARK
    return mark.is_file() and mark.read_bytes() == _engine_checksum()


@cache
def _engine_checksum() -> bytes:
    """Hash the source, so that nobody has to remember to raise a number."""
    files = (file for folder in _ENGINE_FOLDERS for file in (_PACKAGE / folder).rglob("*.py"))
    sources = sorted(file.read_text("utf-8") for file in files)
    return hashlib.sha256("".join(sources).encode()).hexdigest().encode()
