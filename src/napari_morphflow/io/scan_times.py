"""When the scans were taken, as their headers or their names tell it.

A file's own date is no witness: it is that of the reconstruction, or of a copy.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from napari_morphflow.io.moments import NO_DATE, Moment, consistent_readings, moment_in
from napari_morphflow.io.readers.formats import format_of
from napari_morphflow.io.readers.text import Sections
from napari_morphflow.io.volume import Volume

_MOST_FILES = 20  # of a folder, in which a DICOM slice is looked for


def times_of(names: Sequence[str], scans: Sequence[Volume] | None) -> list[list[datetime | None]]:
    """Return the ways to read when the reference and each stage of `names` were scanned."""
    scans = scans if scans and len(scans) == len(names) + 1 else []
    stated = [_stated(Path(scan.source)) if scan.source else "" for scan in scans]
    for texts in (stated, [scans[0].name if scans else "", *names]):
        moments = list(map(_moment, texts))
        known = list(filter(None, moments))
        # The stages of one file, or of one study, all state the same time.
        if known and all(moments[1:]) and len({moment[:2] for moment in known}) == len(known):
            return [[None, *way][-len(moments) :] for way in consistent_readings(known)]
    return []


def _moment(text: str) -> Moment | None:
    moment = moment_in(text)
    is_whole = moment and moment.has_time and moment.readings[0].year > NO_DATE.year
    return moment if is_whole else None


def _stated(path: Path) -> str:
    with suppress(OSError, ValueError, KeyError):  # Then the holds are taken in order.
        files = [path]
        if path.is_dir():
            files = sorted(path.glob("*.log")) + sorted(path.iterdir())[:_MOST_FILES]
        for file in files:
            reader = _READERS.get(format_of(file) or "") if file.is_file() else None
            if reader and (text := reader(file)):
                return text
    return ""


def _skyscan(file: Path) -> str:
    return Sections(file).first("Acquisition").text("Study Date and Time", "")


def _dicom(file: Path) -> str:
    import pydicom

    header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    parts = (header.get(f"Acquisition{part}", "") for part in ("Date", "Time"))
    return str(header.get("AcquisitionDateTime") or "".join(map(str, parts)))[:14]


def _nexus(file: Path) -> str:
    import h5py

    with h5py.File(file) as root:
        for entry in root.values():
            if isinstance(entry, h5py.Group) and "start_time" in entry:
                return str(entry["start_time"][()])
    return ""


_READERS = {"skyscan": _skyscan, "dicom": _dicom, "hdf5": _nexus}
