"""Telling a file's format, and finding the header of bare voxels."""

from pathlib import Path

from napari_morphflow.io.readers.data_files import headers_in, named_in, stems_of
from napari_morphflow.io.readers.text import fold_name

# Each names a module of `readers` with a function `read_<module>`.
FORMAT_OF_SUFFIX = {
    suffix: name
    for name, suffixes in {
        "tiff": ".tif .tiff .btf .tf8 .tf2",
        "skyscan": ".log",
        "vgi": ".vgi",
        "pcr": ".pcr",
        "metaimage": ".mhd .mha",
        "nrrd": ".nrrd .nhdr",
        "hdf5": ".h5 .hdf5 .hdf .he5 .nxs .nx .nx5 .nex .nexus",
        "dicom": ".dcm .dicom .ima",
        "nifti": ".nii .gz",
        "avizo": ".am",
        "matlab": ".mat",
        "zeiss": ".txm .txrm",
        "rek": ".rek",
        "npy": ".npy",
        "npz": ".npz",
        "raw": ".raw .vol",
    }.items()
    for suffix in suffixes.split()
}
# Their readers take a `DataFiles` in place of a path.
FORMATS_WITH_DATA_FILES = ("vgi", "pcr", "metaimage", "nrrd", "esrf")
FORMATS_WITH_DATASETS = ("hdf5", "ome_zarr", "folder", "matlab", "npz")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zattrs")
_NIFTI_HEADER_LENGTHS = (348, 540)


def format_of(file: Path) -> str | None:
    """Return the format that a file's name tells, or else its first bytes."""
    suffix = file.suffix.lower()
    if suffix == ".gz" and not file.name.lower().endswith(".nii.gz"):
        return None
    if suffix in FORMAT_OF_SUFFIX:
        return FORMAT_OF_SUFFIX[suffix]
    if suffix == ".info" and b"NUM_X" in _first_bytes(file, 4096).upper().replace(b"\0", b""):
        return "esrf"
    if suffix in (".hdr", ".img"):
        start = _first_bytes(file.with_suffix(".HDR" if file.suffix.isupper() else ".hdr"), 4)
        if {int.from_bytes(start), int.from_bytes(start, "little")} & {*_NIFTI_HEADER_LENGTHS}:
            return "nifti"
    # The files of a DICOM series often have no ending.
    return "dicom" if _first_bytes(file, 132)[128:] == b"DICM" else None


def _first_bytes(path: Path, count: int) -> bytes:
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(count)


def possible_headers(voxels: Path) -> list[Path]:
    """Return the headers that have the stem of a file of voxels or name it, likeliest first."""

    def rank(header: Path) -> tuple[bool, bool]:
        stem = fold_name(header.stem)
        if header.suffix.lower() == ".info":
            return stem == fold_name(voxels.name) and format_of(header) == "esrf", False
        return stem in stems_of(voxels), fold_name(voxels.name) in named_in(header)

    ranks = {header: rank(header) for header in headers_in(voxels.parent)}
    ranked = sorted(ranks, key=ranks.__getitem__, reverse=True)
    return [header for header in ranked if any(ranks[header])]
