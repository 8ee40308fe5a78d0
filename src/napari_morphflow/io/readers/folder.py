"""A dropped folder: slices, with the scanner's header if one is there, or a single scan's files."""

import re
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.data_files import headers_in, named_in, stems_of
from napari_morphflow.io.readers.foreign import foreign_kind
from napari_morphflow.io.readers.formats import format_of, possible_headers
from napari_morphflow.io.readers.pcr import pcr_geometry
from napari_morphflow.io.readers.skyscan import logged_slices, read_skyscan, reconstruction_logs
from napari_morphflow.io.readers.slice_names import numbered_series
from napari_morphflow.io.readers.slices import SLICE_SUFFIXES, list_pictures, read_slices
from napari_morphflow.io.readers.text import fold_name
from napari_morphflow.io.readers.units import SpacingNote
from napari_morphflow.io.readers.vgi import vgi_geometry
from napari_morphflow.io.volume import Volume

_SCANNER_FILES = (".pca", ".xtekct")
_GEOMETRY_READERS = {".pcr": pcr_geometry, ".vgi": vgi_geometry}
_NAMES_LISTED = 4


def only_scan_in(folder: Path, dataset: str | None) -> Path | None:
    """Return the file to open in place of a folder that holds one scan, but not as slices."""
    entries = _entries(folder)
    if _is_scanners_own(folder) and dataset is None:
        # Its pictures are projections, and the reconstruction may lie beside them.
        volumes = (path for path in entries if path.suffix.lower() == ".vol")
        found = [headers[0] for path in volumes if (headers := possible_headers(path))]
    elif _has_slices(folder) or any(path.is_dir() for path in entries):
        return None
    else:
        found = _scan_files(folder)
    # The user gives the layout of a bare raw file for that file, not for its folder.
    return found[0] if len(found) == 1 and format_of(found[0]) != "raw" else None


def read_folder(folder: Path, dataset: str | None = None) -> Volume:
    pictures = list_pictures(folder)
    dicom = _dicom_files(folder)
    if len(dicom) > len(pictures) or (dicom and not _has_slices(folder)):
        # pydicom takes a while to load.
        module = import_module("napari_morphflow.io.readers.dicom")
        volume: Volume = module.read_dicom_series(folder, dicom, dataset)
        return volume
    logs = reconstruction_logs(folder)
    wanted = [
        path for path in pictures if fold_name(path.name).startswith(fold_name(dataset or ""))
    ]
    # The log of the projections often repeats that of the reconstruction.
    matching = {
        min(slices.values()): log.path
        for log in sorted(logs, key=lambda log: "rec" in log.path.stem.lower())
        if (slices := logged_slices(log, wanted))
    }
    if len(matching) > 1:
        names = ", ".join(path.name for path in matching.values())
        raise UnreadableFile(folder, f"it holds several reconstructions. Open one of {names}.")
    if matching:
        return read_skyscan(*matching.values())
    if not _has_slices(folder):
        _refuse_other_contents(folder)
    volume = read_slices(folder, dataset)
    if described := _with_header(folder, volume):
        return described
    notes = volume.notes
    if logs:
        notes += (
            f"{logs[0].path.name} describes other slices, so its voxel size was not used. "
            "These images may be projections.",
        )
    if _is_scanners_own(folder):
        notes += ("This is the scanner's own folder: the images may be projections.",)
    return replace(volume, notes=notes)


def _entries(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def _dicom_files(folder: Path) -> list[Path]:
    """Return the DICOM files, and any that are named like them: those are damaged slices."""
    patterns = {
        path: re.sub("[0-9]+", "0", path.name)
        for path in _entries(folder)
        if path.suffix.lower() not in SLICE_SUFFIXES and path.is_file()
    }
    wanted = {pattern for path, pattern in patterns.items() if format_of(path) == "dicom"}
    return [path for path, pattern in patterns.items() if pattern in wanted]


def _is_scanners_own(folder: Path) -> bool:
    return any(path.suffix.lower() in _SCANNER_FILES for path in folder.iterdir())


def _has_slices(folder: Path) -> bool:
    return any(len(series) > 1 for series in numbered_series(list_pictures(folder)))


def _scan_files(folder: Path) -> list[Path]:
    """Return a file for each scan: not a header's data file, nor a second header of its stem."""
    described = headers_in(folder)
    headers = {path.with_suffix(""): path for path in described if format_of(path)}
    claimed = {
        name
        for path in described
        if format_of(path)
        for name in (fold_name(path.stem), *named_in(path))
    }
    others = [
        path
        for path in _entries(folder)
        if path.is_file() and path not in described and path.suffix.lower() != ".img"
        if (kind := format_of(path)) not in (None, "skyscan")
        if kind != "raw" or not stems_of(path) & claimed
    ]
    return sorted((*headers.values(), *others))


def _refuse_other_contents(folder: Path) -> None:
    if scans := _scan_files(folder):
        names = ", ".join(path.name for path in scans[:_NAMES_LISTED])
        more = ", ..." if len(scans) > _NAMES_LISTED else ""
        raise UnreadableFile(
            folder, f"it is no folder of slices. Open a scan in it: {names}{more}."
        )
    for path in (folder, *_entries(folder)):
        if path.suffix.lower() not in SLICE_SUFFIXES and (kind := foreign_kind(path)):
            raise UnreadableFile(
                folder, f"{path.name} is {kind[0]}, which is not read as a scan. {kind[1]}"
            )


def _with_header(folder: Path, slices: Volume) -> Volume | None:
    """Give exported slices the voxel size from a header beside them that states their shape."""
    fitting = {}
    for header in headers_in(folder):
        if reader := _GEOMETRY_READERS.get(header.suffix.lower()):
            with suppress(UnreadableFile):
                shape, spacing = reader(header)
                if shape == slices.data.shape and spacing.size:
                    fitting[spacing.size] = header, spacing.notes
    if len(fitting) != 1:
        return None
    ((size, (header, assumed)),) = fitting.items()
    kept = [note for note in slices.notes if not isinstance(note, SpacingNote)]
    source = SpacingNote(f"The voxel size is from {header.name}.")
    return replace(slices, voxel_size=size, notes=(*kept, source, *assumed))
