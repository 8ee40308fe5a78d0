"""Reading a scan from any supported file or folder."""

import math
import operator
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_morphflow.core.blocks import VoxelSize
from napari_morphflow.io.readers.checks import UnreadableFile, reading
from napari_morphflow.io.readers.data_files import DataFiles
from napari_morphflow.io.readers.foreign import foreign_kind, unknown_format
from napari_morphflow.io.readers.formats import (
    FORMAT_OF_SUFFIX,
    FORMATS_WITH_DATA_FILES,
    FORMATS_WITH_DATASETS,
    ZARR_MARKERS,
    format_of,
    possible_headers,
)
from napari_morphflow.io.readers.planes import RawArray
from napari_morphflow.io.readers.raw import UnknownLayout, parse_dtype
from napari_morphflow.io.readers.shear import layout_notes
from napari_morphflow.io.readers.units import SpacingNote, size_notes
from napari_morphflow.io.volume import Volume

SUFFIXES = tuple(FORMAT_OF_SUFFIX)
_RAW_OPTIONS = {"shape", "dtype", "header_bytes"}


def read_volume(
    path: str | os.PathLike[str],
    *,
    voxel_size: float | Sequence[float] | None = None,
    dataset: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    header_bytes: int | None = None,
) -> Volume:
    """Open a scan. Its voxels stay in the file until they are sliced, where the format allows.

    Parameters
    ----------
    path : str or path-like
        A file, a header, a folder of slices or an OME-Zarr store.
    voxel_size : float or sequence of 3 floats, optional
        In µm, one number or (z, y, x). It replaces what the file states.
    dataset : str, optional
        Which of several volumes to read: its name in an HDF5, Zarr, MATLAB or .npz file, how the
        names of a folder's slices start, or the number or description of a DICOM series.
    shape : sequence of 3 ints, optional
        (z, y, x) of a raw file. With it, any file is read as raw voxels.
    dtype : str or numpy.dtype, optional
        The type of a raw file, such as "uint16", or ">u2" for big-endian.
    header_bytes : int, optional
        How many bytes come before the voxels of a raw file.

    Returns
    -------
    Volume
        The scan, with `data` as (z, y, x), or as (stage, z, y, x) from a file that holds a
        series. Its `notes` say what was assumed, and what looks wrong.

    Raises
    ------
    ValueError
        The file is damaged, incomplete or of an unknown format, or an option does not fit it.
    OSError
        The file, or one that it refers to, cannot be opened.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import napari_morphflow as mf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.arange(24, dtype="uint16").tofile(f"{folder}/core.raw")
    ...     scan = mf.read_volume(
    ...         f"{folder}/core.raw", shape=(2, 3, 4), dtype="uint16", voxel_size=12.5
    ...     )
    ...     scan.data[1, 0]
    array([12, 13, 14, 15], dtype=uint16)
    >>> scan.name, scan.voxel_size
    ('core', (12.5, 12.5, 12.5))
    """
    source = Path(os.path.abspath(Path(path).expanduser()))
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist. Check the path.")
    if source.name in ZARR_MARKERS:
        source = source.parent
    given_size = None if voxel_size is None else _checked_voxel_size(voxel_size)
    options = _raw_options(shape, dtype, header_bytes)
    if dataset is not None:
        options["dataset"] = dataset
    volume = _read_any(source, options)
    options.update(volume.options)
    if given_size is not None:
        options["voxel_size"] = list(given_size)
        notes = tuple(note for note in volume.notes if not isinstance(note, SpacingNote))
        volume = replace(volume, voxel_size=given_size, notes=notes)
    notes = volume.notes + size_notes(volume.voxel_size)
    return replace(
        volume, name=_short_name(source), source=str(source), options=options, notes=notes
    )


def find_format(path: Path) -> tuple[Path, str]:
    """Return the file that most likely describes a scan, and the name of its format."""
    if path.is_dir():
        is_zarr = any((path / marker).is_file() for marker in ZARR_MARKERS)
        return path, "ome_zarr" if is_zarr else "folder"
    kind = format_of(path)
    if kind in (None, "raw") and (headers := possible_headers(path)):
        return headers[0], str(format_of(headers[0]))
    if kind is None:
        raise unknown_format(path)
    return path, kind


def _read_any(path: Path, options: dict[str, Any]) -> Volume:
    if options.keys() & _RAW_OPTIONS:
        if path.is_dir():
            raise UnreadableFile(path, "it is a folder, not a raw file. Leave out `shape`.")
        return _read_as("raw", DataFiles(path), options)
    described_by, kind = find_format(path)
    if described_by != path:
        return _read_through_header(path, options)
    if kind == "folder" and (file := _reader(kind, "only_scan_in")(path, options.get("dataset"))):
        volume = _read_any(file, options)
        return replace(volume, notes=(f"Of this folder, {file.name} was read.", *volume.notes))
    return _read_as(kind, DataFiles(path), options)


def _read_through_header(path: Path, options: dict[str, Any]) -> Volume:
    """Read a file that does not describe itself, through a header that proves to be its own."""
    problems: list[Exception] = []
    for header in possible_headers(path):
        files = DataFiles(header)
        try:
            volume = _read_as(str(format_of(header)), files, options)
            if any(map(path.samefile, files.found)):
                return volume
        except (ValueError, OSError) as error:
            if not files.found or any(map(path.samefile, files.found)):
                problems.append(error)
                continue
        other = files.found[0].name if files.found else "other voxels"
        problem = (
            f"{header.name} describes {other}, not this file. "
            "Open that header, or give this file's `shape` and `dtype`."
        )
        problems.append(
            unknown_format(path) if foreign_kind(path) else UnknownLayout(path, problem)
        )
    raise problems[0]


def _read_as(kind: str, files: DataFiles, options: dict[str, Any]) -> Volume:
    path, has_header = files.header, kind in FORMATS_WITH_DATA_FILES
    if "dataset" in options and kind not in FORMATS_WITH_DATASETS:
        raise UnreadableFile(path, "it holds only one volume. Leave out `dataset`.")
    with reading(path):
        volume: Volume = _reader(kind, f"read_{kind}")(files if has_header else path, **options)
        notes = (*files.notes, *volume.notes)
        # Here a person may have written the shape.
        if (has_header or kind == "raw") and isinstance(volume.data, RawArray):
            notes = layout_notes(volume.data) + notes
    return replace(volume, notes=notes)


def _reader(module: str, function: str) -> Any:
    """Import on demand, since h5py, zarr, tifffile and the like take a while to load."""
    return getattr(import_module(f"napari_morphflow.io.readers.{module}"), function)


def _checked_voxel_size(voxel_size: float | Sequence[float]) -> VoxelSize:
    try:
        z, y, x = np.broadcast_to(np.asarray(voxel_size, float), 3).tolist()
    except (TypeError, ValueError):
        z = y = x = math.nan
    if not all(math.isfinite(edge) and edge > 0 for edge in (z, y, x)):
        raise ValueError(
            f"The voxel size is {voxel_size!r}. Give one positive number in µm, or three (z, y, x)."
        )
    return z, y, x


def _raw_options(shape: Any, dtype: Any, header_bytes: Any) -> dict[str, Any]:
    """Return the options that were given for a raw file, in a form that JSON can hold."""
    options: dict[str, Any] = {}
    try:
        if shape is not None:
            z, y, x = (operator.index(size) for size in shape)
            options["shape"] = [z, y, x]
        if dtype is not None:
            options["dtype"] = parse_dtype(dtype).str
        if header_bytes is not None:
            options["header_bytes"] = operator.index(header_bytes)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "A raw file needs `shape` as three whole numbers (z, y, x), `dtype` as a type such as "
            f"'uint16', and `header_bytes` as a whole number ({error})."
        ) from error
    return options


def _short_name(path: Path) -> str:
    if path.is_dir() and path.suffix.lower() != ".zarr":
        return path.name
    return re.sub(r"(?i)\.(ome|nii|seq|vol|raw)$", "", path.stem)
