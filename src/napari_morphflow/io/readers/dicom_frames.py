"""The slices in one DICOM file: what pydicom says of each, and where it lies."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape, reading
from napari_morphflow.io.readers.dicom_pixels import EncodedFrame, Pixels
from napari_morphflow.io.readers.planes import Plane, RawPlane

_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_UNDEFINED_LENGTH = 0xFFFFFFFF
# Where an enhanced, multi-frame file keeps what a classic one states at its top level.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "SpacingBetweenSlices": "PixelMeasuresSequence",
    "SliceThickness": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}


@dataclass(frozen=True)
class Frame:
    """A slice. Lengths are in mm, and what the file does not state is empty."""

    plane: Plane
    layout: tuple[Shape, np.dtype]
    series: str
    series_names: tuple[str, ...]
    number: tuple[float, ...]
    position: tuple[float, ...]
    location: tuple[float, ...]
    orientation: tuple[float, ...]
    pixel_size: tuple[float, ...]  # (y, x)
    thickness: tuple[float, ...]
    slope: float
    intercept: float


def frames_in(path: Path) -> list[Frame]:
    """Return a file's slices. A report or an index has none."""
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydicom warns of every departure from the standard.
        header, element = _read_header(path)
        if element is None:
            kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
            if not kind or "Rows" in header or "Image" in kind.name:
                raise _cut_short(path)
            return []
        layout = ((int(header.Rows), int(header.Columns)), _stored_type(header))
        check_shape(path, (_frame_count(header), *layout[0]), layout[1])
        planes = _planes(path, header, element, *layout)
        return [_frame(header, index, plane, layout) for index, plane in enumerate(planes)]


def _read_header(path: Path) -> tuple[Any, Any]:
    """Return the header, and the unread element that holds the pixels."""
    header = pydicom.dcmread(path, defer_size=1024, force=True)
    keyword = next((keyword for keyword in _PIXEL_KEYWORDS if keyword in header), None)
    return header, keyword and header.get_item(keyword, keep_deferred=True)


def _cut_short(path: Path) -> UnreadableFile:
    return UnreadableFile(path, "the file is too short, or is not DICOM. Copy or export it again.")


def _frame_count(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _stored_type(header: Any) -> np.dtype:
    kind = "f" if "PixelData" not in header else "i" if header.get("PixelRepresentation") else "u"
    return np.dtype(f"{kind}{max(header.BitsAllocated // 8, 1)}")


def _planes(path: Path, header: Any, element: Any, shape: Shape, dtype: np.dtype) -> list[Plane]:
    syntax, count = header.file_meta.get("TransferSyntaxUID"), _frame_count(header)
    bits, samples = header.BitsAllocated, header.get("SamplesPerPixel", 1)
    if syntax != uid.DeflatedExplicitVRLittleEndian and element.length != _UNDEFINED_LENGTH:
        length = shape[0] * shape[1] * bits // 8
        if min(element.length, path.stat().st_size - element.value_tell) < count * length:
            raise _cut_short(path)
        is_little = header.original_encoding[1]
        if is_little and samples == 1 and 8 <= bits == header.get("BitsStored", bits):
            stored = dtype.newbyteorder("<")
            return [RawPlane(path, element.value_tell + z * length, stored) for z in range(count)]
    pixels = Pixels(path, header, element, dtype)
    return [EncodedFrame(pixels, index) for index in range(count)]


def _frame(header: Any, index: int, plane: Plane, layout: tuple[Shape, np.dtype]) -> Frame:
    own = (header.get("PerFrameFunctionalGroupsSequence") or [])[index : index + 1]
    groups = [*own, *(header.get("SharedFunctionalGroupsSequence") or [])]

    def numbers(*keywords: str) -> tuple[float, ...]:
        for keyword in keywords:
            items = [item for group in groups for item in group.get(_GROUPS.get(keyword, ""), ())]
            for holder in (*items, header):
                if (value := holder.get(keyword)) not in (None, ""):
                    return tuple(np.ravel(np.array(value, float)).tolist())
        return ()

    names = (header.get(keyword) for keyword in ("SeriesNumber", "SeriesDescription"))
    return Frame(
        plane,
        layout,
        series=str(header.get("SeriesInstanceUID", "")),
        series_names=tuple(str(name) for name in names if name not in (None, "")),
        number=numbers("InstanceNumber"),
        position=numbers("ImagePositionPatient"),
        location=numbers("SliceLocation"),
        orientation=numbers("ImageOrientationPatient"),
        pixel_size=numbers("PixelSpacing", "NominalScannedPixelSpacing", "ImagerPixelSpacing"),
        thickness=numbers("SpacingBetweenSlices", "SliceThickness"),
        slope=(*numbers("RescaleSlope"), 1.0)[0] or 1.0,
        intercept=(*numbers("RescaleIntercept"), 0.0)[0],
    )
