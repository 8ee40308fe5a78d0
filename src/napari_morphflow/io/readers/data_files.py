"""Finding the files of voxels that a text header names."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path, PureWindowsPath

from napari_morphflow.io.readers.text import MAX_HEADER_BYTES, QUOTES, fold_name, read_lines

_HEADER_SUFFIXES = (".vgi", ".pcr", ".mhd", ".nhdr", ".info")


def headers_in(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in _HEADER_SUFFIXES and path.is_file()
        if not path.name.startswith(".") and path.stat().st_size <= MAX_HEADER_BYTES
    ]


class DataFiles:
    """The data files of one header, which may have been moved or renamed along with it.

    Attributes
    ----------
    found
        The files that were handed out.
    notes
        What the user should know of their choice.
    """

    def __init__(self, header: Path) -> None:
        self.header = header
        self.found: list[Path] = []
        self.notes: list[str] = []

    def part(self, stated: str) -> Path:
        """Return one of several data files."""
        written = PureWindowsPath(stated.strip(QUOTES))
        return self._hand_out(self._nearby(written) or _at_absolute_path(stated), written.name)

    def whole(self, stated: str, suffixes: Sequence[str]) -> Path:
        """Return the only data file. With the header's stem, it may end in one of `suffixes`."""
        written = PureWindowsPath(stated.strip(QUOTES))
        endings = (written.suffix, *(suffix + written.suffix for suffix in suffixes), *suffixes)
        own_names = [self.header.stem + ending for ending in endings if ending]
        own = self._beside(own_names)
        # An absolute path comes last, because a copied folder names its original.
        named = self._nearby(written) or (None if own else _at_absolute_path(stated))
        if named is None:
            if own and written.name:
                self._note(written.name, f"which is not beside it. {own.name} was read.")
            return self._hand_out(own, written.name or own_names[0])
        if own is not None and own.samefile(named):
            return self._hand_out(named, named.name)
        # Renaming a header and its data file leaves the old name inside the header.
        rival = self._other_header_of(named)
        if own and rival:
            self._note(named.name, f"which belongs to {rival.name}. {own.name} was read instead.")
            return self._hand_out(own, own.name)
        if rival:
            self._note(named.name, f"which {rival.name} describes too. Check that it is this scan.")
        elif own:
            self._note(named.name, f"which was read. If {own.name} is meant, correct the header.")
        return self._hand_out(named, named.name)

    def listed(self, stated: str, later_lines: Sequence[str]) -> list[Path]:
        """Return the files of MetaImage or NRRD: a name, a LIST, or "s%03d.raw 1 90 1"."""
        if re.fullmatch(r"LIST(\s+\dD?)?", stated, re.IGNORECASE):
            return [self.part(line) for line in later_lines if line]
        pattern = re.fullmatch(r"(.*%0?\d{0,2}d.*?)\s+(\d+)\s+(\d+)\s+(-?\d+)(\s+\d)?", stated)
        if pattern is None:
            return [self.whole(stated, (".raw", ".zraw"))]
        first, last, step = map(int, pattern.group(2, 3, 4))
        numbers = range(first, last + (1 if step > 0 else -1), step)
        return [self.part(pattern[1] % number) for number in numbers]

    def _hand_out(self, file: Path | None, name: str) -> Path:
        if file is None:
            raise FileNotFoundError(
                f"{self.header}: its data file {name} is missing. "
                "Put it in the same folder as the header."
            )
        self.found.append(file)
        return file

    def _note(self, name: str, rest: str) -> None:
        self.notes.append(f"{self.header.name} names {name}, {rest}")

    def _nearby(self, written: PureWindowsPath) -> Path | None:
        for name in [written.name] if written.anchor else [written.as_posix(), written.name]:
            if (self.header.parent / name).is_file():
                return self.header.parent / name
        return self._beside([written.name])

    def _beside(self, names: Iterable[str]) -> Path | None:
        """Return the first of these files in the header's folder, in any letter case."""
        for name in names:
            for file in (self.header.parent / name, self._by_folded_name.get(fold_name(name))):
                if file is not None and file != self.header and file.is_file():
                    return file
        return None

    @cached_property
    def _by_folded_name(self) -> dict[str, Path]:
        return {fold_name(entry.name): entry for entry in self.header.parent.iterdir()}

    def _other_header_of(self, voxels: Path) -> Path | None:
        """Return a header of another stem that has this file's stem, or names it."""
        stems = stems_of(voxels)
        if voxels.parent == self.header.parent and fold_name(self.header.stem) in stems:
            return None
        others = [
            header
            for header in headers_in(voxels.parent)
            if header.with_suffix("") != self.header.with_suffix("")
        ]
        by_stem = (header for header in others if fold_name(header.stem) in stems)
        by_name = (header for header in others if fold_name(voxels.name) in named_in(header))
        return next(by_stem, None) or next(by_name, None)


def stems_of(voxels: Path) -> set[str]:
    """Return the stems that a header of this file has: scan.raw or scan, also for scan.raw.gz."""
    unpacked = Path(voxels.stem) if voxels.suffix.lower() in (".gz", ".bz2") else voxels
    return {fold_name(name) for name in (voxels.name, voxels.stem, unpacked.stem)}


def named_in(header: Path) -> set[str]:
    """Return a header's values as file names: without folders, and folded in case."""
    values = (re.split(r"[=:]", line, maxsplit=1)[1:] for line in read_lines(header))
    names = (re.split(r"[/\\]", value[0])[-1] for value in values if value)
    return {fold_name(name.strip().strip(QUOTES)) for name in names}


def _at_absolute_path(stated: str) -> Path | None:
    path = Path(stated.strip(QUOTES))
    # A network path is not followed: opening a file must not contact another computer.
    is_local = path.is_absolute() and not PureWindowsPath(path).drive.startswith("\\")
    return path if is_local and path.is_file() else None
