"""Where a file's header puts its voxels: the offset and the directions of the axes."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.io.read import find_format
from napari_morphflow.io.readers.text import Fields, read_leading_lines, split_numbers
from napari_morphflow.io.readers.units import to_spacing
from napari_morphflow.io.volume import Volume


class Frame(NamedTuple):
    """Voxel i, as (x, y, z), lies at `axes @ i + origin`, in mm of DICOM's space (LPS)."""

    axes: np.ndarray
    origin: np.ndarray
    start: np.ndarray | None = None  # the voxel of its scan at which 3D Slicer has cropped it

    @property
    def directions(self) -> np.ndarray:
        return np.asarray(self.axes / np.linalg.norm(self.axes, axis=0))


def frame_of(volume: Volume) -> Frame | None:
    """Return the frame that a volume's file states, unless its voxels are no longer the file's."""
    if volume.source is None or "shape" in volume.options:
        return None
    with suppress(OSError, ValueError, KeyError):
        header, kind = find_format(Path(volume.source))
        if kind in _READERS and (found := _READERS[kind](header)):
            sizes, frame = found
            is_sound = np.isfinite([*frame.axes.flat, *frame.origin]).all()
            if is_sound and np.linalg.det(frame.axes) and sizes == [*volume.data.shape[:-4:-1]]:
                return frame
    return None


def _nrrd(path: Path) -> tuple[list[int], Frame] | None:
    header = Fields(path)
    for line in read_leading_lines(path, rb"\n[ \t]*\r*\n|\r\r")[0]:
        header.add(line.replace(":=", ":", 1), ":")
    vectors = re.findall(r"(?i)\(([^)]*)\)|none", header.text("space directions"))
    pairs = zip(header.integers("sizes", len(vectors)), vectors, strict=True)
    sizes, axes = zip(*((size, _numbers(text)) for size, text in pairs if text), strict=True)
    origin = _numbers(header.text("space origin", "0,0,0").strip("()"))
    space = "".join(word[0] for word in header.word("space", "LPS").upper().split("-"))
    space = space if len(space) > 1 else header.word("space", "LPS").upper()
    unit = header.text("space units", "mm").split()[0].strip('"')
    scale = _in_mm(unit) * np.array([-1 if s in space[:2] else 1 for s in "RA"] + [1])
    key = "Segmentation_ReferenceImageExtentOffset"
    start = np.array(header.integers(key, 3)) if key in header else None
    return list(sizes), Frame(scale[:, None] * np.transpose(axes), scale * origin, start)


def _metaimage(path: Path) -> tuple[list[int], Frame] | None:
    header = Fields(path)
    for line in read_leading_lines(path, rb"ElementDataFile")[0]:
        header.add(line)

    def stated(default: Any, *keys: str) -> np.ndarray:
        key = header.first_of(*keys)
        return np.array(header.numbers(key, len(default)) if key in header else default)

    rows = stated(np.eye(3).ravel(), "TransformMatrix", "Rotation", "Orientation").reshape(3, 3)
    axes = rows.T * stated([1, 1, 1], "ElementSpacing", "ElementSize")
    origin = stated([0, 0, 0], "Offset", "Origin", "Position")
    scale = _in_mm(header.word("DistanceUnits", "mm"))
    return header.integers("DimSize", 3), Frame(scale * axes, scale * origin)


def _nifti(path: Path) -> tuple[list[int], Frame] | None:
    import nibabel

    image: Any = nibabel.load(path)
    header = image.header
    if "sform_code" not in header or not (header["sform_code"] or header["qform_code"]):
        return None
    affine = _in_mm(header.get_xyzt_units()[0]) * np.diag([-1, -1, 1]) @ image.affine[:3]
    return list(image.shape[:3]), Frame(affine[:, :3], affine[:, 3])


def _numbers(text: str) -> list[float]:
    x, y, z = map(float, split_numbers(text))
    return [x, y, z]


def _in_mm(unit: str) -> float:
    # Tried with 2, since a size of 1 is taken for a placeholder.
    size = to_spacing([2.0] * 3, unit, usual="mm").size
    return size[0] / 2000 if size else 1.0


_READERS = {"nrrd": _nrrd, "metaimage": _metaimage, "nifti": _nifti}
