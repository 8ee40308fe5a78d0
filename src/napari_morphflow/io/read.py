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
from napari_morphflow.io.readers.planes import RawArray
from napari_morphflow.io.readers.raw import UnknownLayout, parse_dtype
from napari_morphflow.io.readers.text import MAX_HEADER_BYTES, fold_name, read_lines
from napari_morphflow.io.readers.units import SpacingNote
from napari_morphflow.io.volume import Volume

# Each names a module of `readers` with a function `read_<module>`. They are imported on demand,
# since h5py, zarr and tifffile take a while to load.
_FORMAT_OF_SUFFIX = {
    suffix: name
    for name, suffixes in {
        "tiff": ".tif .tiff .btf .tf8 .tf2",
        "skyscan": ".log",
        "vgi": ".vgi",
        "pcr": ".pcr",
        "metaimage": ".mhd .mha",
        "nrrd": ".nrrd .nhdr",
        "hdf5": ".h5 .hdf5 .hdf .he5 .nxs .nx .nx5 .nex .nexus",
        "zeiss": ".txm .txrm",
        "rek": ".rek",
        "npy": ".npy",
        "raw": ".raw .vol",
    }.items()
    for suffix in suffixes.split()
}
SUFFIXES = tuple(_FORMAT_OF_SUFFIX)
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zattrs")
_HEADER_SUFFIXES = (".vgi", ".pcr", ".mhd", ".nhdr")
_FORMATS_WITH_DATASETS = ("hdf5", "ome_zarr", "folder")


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

    Args:
        path: A file, a header, a folder of slices or an OME-Zarr store.
        voxel_size: In µm, one number or (z, y, x). It replaces what the file states.
        dataset: Which of several volumes to read: a path inside an HDF5 file or a Zarr store,
            or how the names of the slices in a folder start.
        shape: (z, y, x) of a raw file. With it, any file is read as raw voxels.
        dtype: The type of a raw file, such as "uint16", or ">u2" for big-endian.
        header_bytes: How many bytes come before the voxels of a raw file.

    Returns:
        The scan. `notes` says what was assumed. A file that holds a series of volumes gives
        `data` as (stage, z, y, x).

    Raises:
        ValueError: The file is damaged, incomplete or of an unknown format.
        OSError: The file, or one that it refers to, cannot be opened.
    """
    source = Path(os.path.abspath(Path(path).expanduser()))
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist. Check the path.")
    if source.name in ZARR_MARKERS:
        source = source.parent
    given_size = None if voxel_size is None else _checked_voxel_size(voxel_size)
    options = _raw_options(shape, dtype, header_bytes)
    file, kind = (source, "raw") if options else find_format(source)
    if dataset is not None:
        if kind not in _FORMATS_WITH_DATASETS:
            raise UnreadableFile(source, "it holds only one volume. Leave out `dataset`.")
        options["dataset"] = dataset
    reader = getattr(import_module(f"napari_morphflow.io.readers.{kind}"), f"read_{kind}")
    with reading(file):
        volume: Volume = reader(file, **options)
    if (
        file != source
        and isinstance(volume.data, RawArray)
        and not source.samefile(volume.data.path)
    ):
        raise UnknownLayout(
            source,
            f"{file.name} describes {volume.data.path.name}, not this file. "
            "Open that header, or give this file's shape and type.",
        )
    options.update(volume.options)
    if given_size is not None:
        options["voxel_size"] = list(given_size)
        notes = tuple(note for note in volume.notes if not isinstance(note, SpacingNote))
        volume = replace(volume, voxel_size=given_size, notes=notes)
    return replace(volume, name=_short_name(source), source=str(source), options=options)


def find_format(path: Path) -> tuple[Path, str]:
    """Return the file that describes a scan, and the name of its format."""
    if path.is_dir():
        is_zarr = any((path / marker).is_file() for marker in ZARR_MARKERS)
        return path, "ome_zarr" if is_zarr else "folder"
    kind = _FORMAT_OF_SUFFIX.get(path.suffix.lower())
    if kind in (None, "raw") and (header := _find_header(path)):
        return header, _FORMAT_OF_SUFFIX[header.suffix.lower()]
    if kind is None:
        raise UnreadableFile(
            path,
            f"this is no known kind of scan. Open a folder of slices, an OME-Zarr store, or one of "
            f"{' '.join(SUFFIXES)}. For raw voxels, give their shape and type.",
        )
    return path, kind


def _find_header(voxels: Path) -> Path | None:
    """Return the header that names a file of voxels, or else the one of the same stem."""
    headers = [
        path
        for path in sorted(voxels.parent.iterdir())
        if path.suffix.lower() in _HEADER_SUFFIXES and path.is_file()
        if not path.name.startswith(".") and path.stat().st_size <= MAX_HEADER_BYTES
    ]
    name = fold_name(voxels.name)
    naming = re.compile(rf"[=:](.*[/\\])?[\s\"']*{re.escape(name)}[\"']?$")

    def rank(header: Path) -> tuple[bool, bool]:
        same_stem = fold_name(header.stem) in (name, fold_name(voxels.stem))
        return same_stem, any(naming.search(fold_name(line)) for line in read_lines(header))

    best = max(headers, key=rank, default=None)
    return best if best is not None and any(rank(best)) else None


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
    keeps_suffix = path.is_dir() and path.suffix.lower() != ".zarr"
    return path.name if keeps_suffix else path.stem.removesuffix(".ome")
