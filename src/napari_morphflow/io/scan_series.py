"""Opening all scans of a test, in the order of loading."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_morphflow.io.atomic import PathLike
from napari_morphflow.io.load_search import UNUSED_TABLE, load_files_in, loads_from
from napari_morphflow.io.read import SUFFIXES, ZARR_MARKERS, find_format, read_volume
from napari_morphflow.io.segmentations import is_named_no_stage, segmentations_among
from napari_morphflow.io.stage_order import doubt_note, loading_order, names_a_stage
from napari_morphflow.io.store.folder import is_run
from napari_morphflow.io.volume import Volume

Read = Callable[[Path], Volume]

UNDER_LOAD = "The reference is under load"
_MOST_STAGES = 500
_FEWEST_SLICES = 8  # fewer pictures in a folder are previews or photographs
_DEEPEST = 2  # how far below a stage's folder its scan may lie
_NO_RECONSTRUCTION = re.compile(r"proj|radio", re.IGNORECASE)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanSeries:
    """The scans of one test, as `read_series` returns them.

    Attributes
    ----------
    scans : list of Volume
        The reference, then the stages in the order of loading.
    labels : list of str
        The name of each stage after the reference.
    loads : list of str or None
        The load in each of these names, such as "2.5 kN", or None. If the names have none, they
        are the `Loads` of a table in the folder.
    notes : list of str
        What was left out, and where the loads came from, and any doubt about the order. Read them.
    load_files : list of Path
        The tables of loads in the folder, whether they were used or not.
    """

    scans: list[Volume]
    labels: list[str]
    loads: list[str | None]
    notes: list[str]
    load_files: list[Path] = field(default_factory=list)


def read_series(path: PathLike, **options: Any) -> ScanSeries:
    """Open a test's scans in the order of loading, with the loads in their names or a table.

    Parameters
    ----------
    path : path
        A folder with a file or a subfolder for each stage, or a pattern such as "core_*.vgi".
    **options
        Passed to `read_volume` for each scan, such as `voxel_size`.

    Returns
    -------
    ScanSeries
        What `estimate_series` needs. A path that is one scan gives a series of that scan alone.

    Raises
    ------
    ValueError
        There is no scan, or that of a stage is damaged.
    OSError
        The path does not exist, or a file cannot be opened.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name in ("core_10kN", "core_0kN", "core_2,5kN"):
    ...         np.save(f"{folder}/{name}.npy", np.ones((8, 8, 8)))
    ...     mf.read_series(folder).loads
    ['2.5 kN', '10 kN']
    """
    return open_series(Path(path).expanduser(), partial(read_volume, **options))


def open_series(path: Path, read: Read) -> ScanSeries:
    notes: list[str] = []
    if path.is_dir():
        found = _scans_in(path, read, notes, depth=0)
    elif not path.exists() and (matches := _matches(path)):
        found = _read_stages(_once_each(matches, notes), read, notes, depth=1)
    else:
        found = {path: read(path)}
    if not found:
        raise ValueError(" ".join([f"{path} matches no scan.", *notes]))
    for entry in segmentations_among(found):
        notes.append(f"Left out, since it holds labels and no greys: {entry.name}.")
        del found[entry]
    names = distinct_names(list(found))
    order, volumes = loading_order(names), list(found.values())
    if len(found) > 1:
        volumes = [replace(scan, name=name) for scan, name in zip(volumes, names, strict=True)]
        notes += [doubt_note(order, names)] if order.doubt else []
    first, *stages = order.indices
    if (load := order.loads[first]) and not load.startswith("0 "):
        notes.append(f"{UNDER_LOAD}, {load}. Strain is measured from there.")
    scans, loads = [volumes[i] for i in order.indices], [order.loads[i] for i in stages]
    folder = path if path.is_dir() else path.parent
    files = load_files_in(folder, list(found)) if stages and folder.is_dir() else []
    if path.is_dir():
        loads, remarks = loads_from(files, scans, loads)
        notes += remarks
    elif files:  # A pattern may pick one of several tests.
        notes.append(f"{UNUSED_TABLE}, as it may be another test's: {files[0].name}.")
    labels = [names[index] for index in stages]
    return ScanSeries(scans=scans, labels=labels, loads=loads, notes=notes, load_files=files)


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Return the parts of the paths in which they differ, without the endings of files."""
    parts = [(*Path(os.path.abspath(path)).parent.parts, _stem(path)) for path in paths]
    shared = set.intersection(*map(set, parts))
    return [" ".join(part for part in each if part not in shared) or each[-1] for each in parts]


def _stem(path: Path) -> str:
    if path.is_dir() and path.suffix.lower() != ".zarr":
        return path.name
    return re.sub(r"(\.ome|\.nii|\.vol)?\.[^.]*$", "", path.name, flags=re.IGNORECASE)


def _matches(pattern: Path) -> list[Path]:
    """Expand a pattern. Brackets are tried as part of a name first, and letter case is ignored."""
    plain = str(pattern).replace("[", "[[]")
    folder, name = os.path.split(plain)
    any_case = re.sub("[A-Za-z]", lambda m: f"[{m[0].lower()}{m[0].upper()}]", name)
    for attempt in (os.path.join(folder, any_case), str(pattern)):
        if matches := glob.glob(attempt):
            return sorted(map(Path, matches))
    return []


def _scans_in(folder: Path, read: Read, notes: list[str], depth: int) -> dict[Path, Volume]:
    """Return the folder as one scan, or else the scans that lie in it."""
    whole, failure = None, None
    try:
        whole = read(folder)
    except (ValueError, OSError) as error:
        failure = error
    is_store = any((folder / marker).is_file() for marker in ZARR_MARKERS)
    if not is_store and (whole is None or whole.data.shape[-3] < _FEWEST_SLICES):
        entries = [
            entry
            for entry in sorted(folder.iterdir())
            if not entry.name.startswith(".")
            and (depth < _DEEPEST + 1 if entry.is_dir() else _has_scan_ending(entry))
        ]
        if depth:
            entries = [entry for entry in entries if not _NO_RECONSTRUCTION.search(entry.name)]
        if len(entries) <= _MOST_STAGES:
            found = _read_stages(_once_each(entries, notes), read, notes, depth + 1)
            if found:
                return found
    if whole is None:
        raise failure or ValueError(f"{folder} holds no scan.")
    return {folder: whole}


def _has_scan_ending(file: Path) -> bool:
    return file.name.lower().endswith(tuple(SUFFIXES))


def _once_each(entries: Sequence[Path], notes: list[str]) -> list[Path]:
    """Leave out saved runs, masks, and voxels whose header is listed too."""
    kept = []
    for entry in entries:
        if is_named_no_stage(entry.name) and not all(is_named_no_stage(e.name) for e in entries):
            notes.append(f"Left out, as no stage: {entry.name}.")
        elif not is_run(entry) and (_header_of(entry) == entry or _header_of(entry) not in entries):
            kept.append(entry)
    return kept


def _header_of(entry: Path) -> Path:
    try:
        return find_format(entry)[0]
    except (ValueError, OSError):
        return entry


def _read_stages(
    entries: Sequence[Path], read: Read, notes: list[str], depth: int
) -> dict[Path, Volume]:
    """Read each entry. One that fails is an error if it is named like a stage, else a note."""
    found: dict[Path, Volume] = {}
    failures = {}
    for entry in entries:
        try:
            scans = _scans_in(entry, read, notes, depth) if entry.is_dir() else {entry: read(entry)}
            if len(scans) > 1 and len(entries) > 1:
                listed = ", ".join(path.name for path in list(scans)[:3])
                raise ValueError(f"{entry} holds several scans: {listed}. Keep one in it.")
            deep = {path: s for path, s in scans.items() if s.data.shape[-3] >= _FEWEST_SLICES}
            if not deep:
                raise ValueError(f"{entry} has too few slices for a scan.")
            found |= {entry: deep.popitem()[1]} if len(deep) == 1 else deep
        except (ValueError, OSError) as error:
            failures[entry] = error
    for entry, failure in failures.items():
        if _is_a_stage(entry, found) if found else _is_telling(entry, len(entries)):
            raise failure
        if found and entry.suffix.lower() != ".log":
            notes.append(f"Left out: {failure}")
    return found


def _is_a_stage(entry: Path, others: Iterable[Path]) -> bool:
    """Say whether an entry is of the others' kind, and named like them or like a stage."""

    def kind(path: Path) -> str:
        return "" if path.is_dir() else path.suffix.lower()

    def words(path: Path) -> str:
        return re.sub(r"[\W\d_]", "", _stem(path).casefold())

    alike = [words(other) for other in others if kind(other) == kind(entry)]
    return words(entry) in alike or (bool(alike) and names_a_stage(_stem(entry)))


def _is_telling(entry: Path, entries: int) -> bool:
    """Say whether an entry's error tells more than its folder's, which is about slices."""
    return entry.suffix.lower() in (".raw", ".vol") or (entry.is_dir() and entries > 1)
