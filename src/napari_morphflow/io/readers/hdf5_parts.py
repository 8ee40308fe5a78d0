"""The files that a virtual HDF5 dataset draws on. HDF5 gives zeros for any that it cannot read."""

from pathlib import Path, PureWindowsPath
from typing import Any

import h5py

from napari_morphflow.io.readers.checks import UnreadableFile, reading

_DEEPEST = 8


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "lock" not in str(error):
            raise
    return h5py.File(path, "r", locking=False)  # Network drives often cannot lock.


def missing_part(path: Path, name: Any) -> FileNotFoundError:
    return FileNotFoundError(
        f"{path}: its voxels are in {name}, which is missing. "
        "Copy that too, to the same place relative to this file."
    )


def checked_parts(path: Path, dataset: h5py.Dataset, depth: int = 0) -> set[Path]:
    """Return the files of a dataset's parts, having checked that HDF5 can read them all."""
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(number := settings.get_filter(index)[0]):
            raise UnreadableFile(
                path, f"it is compressed with HDF5 filter {number}. Install hdf5plugin to read it."
            )
    if depth > _DEEPEST:
        raise UnreadableFile(path, "its virtual dataset refers to itself. Export the scan again.")
    parts = set()
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        part = _locate(path, Path(dataset.file.filename), source.file_name)
        # Not `open_hdf5`: HDF5 itself cannot read a part that another program has locked.
        with reading(part), _open_like(dataset.file, part) as file:
            voxels = file.get(source.dset_name)
            if not isinstance(voxels, h5py.Dataset) or not _holds(voxels, source):
                raise UnreadableFile(
                    path,
                    f"its voxels are in {source.dset_name} of {part.name}, which is missing there "
                    "or too small. Copy the parts that belong to this file.",
                )
            parts |= {part, *checked_parts(path, voxels, depth + 1)}
    return parts


def part_notes(dataset: h5py.Dataset, parts: set[Path]) -> tuple[str, ...]:
    """Tell of voxels that no part supplies, and of a copy that reads its original's parts."""
    if not dataset.is_virtual:
        return ()
    notes = []
    spaces = [source.vspace for source in dataset.virtual_sources()]
    if all(map(_is_bounded, spaces)):
        covered = sum(space.get_select_npoints() for space in spaces) / dataset.size
        if covered < 1:
            notes.append(f"Its parts cover only {covered:.0%} of it. The rest is blank.")
    folder = Path(dataset.file.filename).parent
    for part in sorted(parts):
        if not part.is_relative_to(folder) and (folder / part.name).is_file():
            return (*notes, f"Its voxels come from {part}, not from the {part.name} beside it.")
    return tuple(notes)


def _locate(path: Path, holder: Path, stated: str) -> Path:
    """Look where HDF5 does: at an absolute path, then by its name beside the file that holds it."""
    if stated == ".":
        return holder
    written = Path(stated)
    # A network path is not followed: opening a file must not contact another computer.
    if not PureWindowsPath(stated).drive.startswith("\\"):
        relative = written.name if written.is_absolute() else written
        for place in (holder.parent / written, holder.parent / relative):
            if place.is_file():
                return place
    raise missing_part(path, stated)


def _open_like(holder: h5py.File, part: Path) -> h5py.File:
    """Open a part as HDF5 will, with the locking of the file that holds it."""
    access = holder.id.get_access_plist()
    try:
        return h5py.File(h5py.h5f.open(bytes(part), h5py.h5f.ACC_RDONLY, access))
    except BlockingIOError:
        raise UnreadableFile(part, "another program is writing it. Close it there.") from None


def _is_bounded(space: Any) -> bool:
    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return not is_regular or all(h5py.h5s.UNLIMITED not in n for n in space.get_regular_hyperslab())


def _holds(voxels: h5py.Dataset, source: Any) -> bool:
    if not _is_bounded(source.vspace):
        return True
    if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(voxels.size == source.vspace.get_select_npoints())
    last = source.src_space.get_select_bounds()[1]
    return len(last) == voxels.ndim and all(map(int.__lt__, last, voxels.shape))
