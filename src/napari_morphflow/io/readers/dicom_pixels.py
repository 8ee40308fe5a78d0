"""Decoding one frame of a DICOM file, without parsing the file's header again."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import get_frame, parse_basic_offsets, parse_fragments
from pydicom.pixels import as_pixel_options, get_decoder

from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.pictures import to_grey

# For these pydicom needs further packages, while imagecodecs is at hand.
_CODECS: dict[str, str] = {
    uid.JPEGExtended12Bit: "jpeg8_decode",
    uid.JPEGLossless: "jpeg_decode",
    uid.JPEGLosslessSV1: "jpeg_decode",
    uid.JPEGLSLossless: "jpegls_decode",
    uid.JPEGLSNearLossless: "jpegls_decode",
    uid.HTJ2KLossless: "jpeg2k_decode",
    uid.HTJ2KLosslessRPCL: "jpeg2k_decode",
    uid.HTJ2K: "jpeg2k_decode",
}
_ITEM_HEADER = 8  # bytes: a tag and a length


class Pixels:
    """Where a file's frames lie, and how they are coded. All its frames share one."""

    def __init__(self, path: Path, header: Any, element: Any, dtype: np.dtype) -> None:
        self.path, self._start, self._dtype = path, element.value_tell, dtype
        stated = header.file_meta.get("TransferSyntaxUID")
        self._syntax = uid.UID(stated or uid.ImplicitVRLittleEndian)
        if self._syntax not in _CODECS and not _has_decoder(self._syntax):
            raise UnreadableFile(
                path,
                f"its compression, {self._syntax.name}, is not read. Export it uncompressed.",
            )
        keyword = pydicom.datadict.keyword_for_tag(element.tag)
        self._options = as_pixel_options(header, pixel_keyword=keyword, pixel_vr=element.VR or "OW")
        count = self._options["number_of_frames"]
        # A deflated file can only be read whole, which is too slow to do for each of many frames.
        is_held = self._syntax.is_deflated and count > 1
        self._inflated: bytes | None = header[keyword].value if is_held else None
        if self._syntax.is_encapsulated and count > 1 and "extended_offsets" not in self._options:
            with self._opened() as file:
                self._options |= _offset_table(file, count)

    def decode(self, index: int) -> np.ndarray:
        options = self._options
        with self._opened() as file:
            if self._syntax not in _CODECS:
                pixels, _ = get_decoder(self._syntax).as_array(file, index=index, **options)
                return to_grey(self.path, np.atleast_3d(pixels))
            packed = get_frame(
                file,
                index,
                number_of_frames=options["number_of_frames"],
                extended_offsets=options.get("extended_offsets"),
            )
        pixels = getattr(imagecodecs, _CODECS[self._syntax])(packed)
        # JPEG has no sign. Shifting up and back extends that of the stored bits.
        unused = options["bits_allocated"] - options["bits_stored"]
        return (to_grey(self.path, np.atleast_3d(pixels)).astype(self._dtype) << unused) >> unused

    def _opened(self) -> BinaryIO:
        """Return a stream that stands at the first byte of the pixels."""
        if self._syntax.is_deflated:
            keyword = self._options["pixel_keyword"]
            return io.BytesIO(self._inflated or pydicom.dcmread(self.path)[keyword].value)
        file = self.path.open("rb")
        file.seek(self._start)
        return file


@dataclass(frozen=True)
class EncodedFrame:
    pixels: Pixels
    index: int

    @property
    def path(self) -> Path:
        return self.pixels.path

    def decode(self) -> np.ndarray:
        return self.pixels.decode(self.index)


def _has_decoder(syntax: uid.UID) -> bool:
    try:
        return get_decoder(syntax).is_available
    except NotImplementedError:
        return False


def _offset_table(file: BinaryIO, count: int) -> dict[str, Any]:
    """Find the frames of a file that lists none, or pydicom would search it anew for each."""
    if parse_basic_offsets(file):
        return {}
    fragments, starts = parse_fragments(file)
    if fragments != count:
        return {}
    file.seek(starts[-1] + _ITEM_HEADER // 2)
    lengths = [*(np.diff(starts) - _ITEM_HEADER).tolist(), int.from_bytes(file.read(4), "little")]
    return {"extended_offsets": ([start - starts[0] for start in starts], lengths)}
