"""Single slices in PNG, BMP, JPEG and JPEG 2000 files."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_fits_memory, check_shape

_PNG_START, _PNG_END = b"\x89PNG", b"IEND\xaeB`\x82"
_PNG_BITS = 24  # the place of the bits per sample
_JP2_START = b"\0\0\0\x0cjP  "
_CODESTREAM_START, _CODESTREAM_END = b"\xff\x4f\xff\x51", b"\xff\xd9"
# `Image.open` would refuse a slice of more than 13,377² pixels as an attack.
_OPENERS: dict[bytes, Callable[[Path], Image.Image]] = {
    _PNG_START: PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
}


@dataclass(frozen=True)
class PicturePlane:
    path: Path
    as_indices: bool = False

    def decode(self) -> np.ndarray:
        start = _start_of(self.path)
        # Pillow would cut 16-bit colours to 8 bits, and stretch JPEG 2000's 12 bits to 16.
        if _is_jpeg_2000(start) or _is_16_bit_png(start):
            decode = imagecodecs.jpeg2k_decode if _is_jpeg_2000(start) else imagecodecs.png_decode
            return to_grey(self.path, np.atleast_3d(decode(self.path.read_bytes())))
        with _open(self.path, start) as image:
            if image.mode == "1":
                return np.asarray(image.convert("L"))
            pixels = np.asarray(image)
            if image.mode != "P":
                return to_grey(self.path, np.atleast_3d(pixels))
            palette = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
        # A coloured palette is only a way of showing the grey values that its indices are.
        is_coloured = (palette != palette[:, :1]).any()
        return pixels if self.as_indices or is_coloured else palette[pixels, 0]


def picture_layout(path: Path) -> tuple[Shape, np.dtype]:
    """Return the shape and type from a picture's header, having checked that it is complete."""
    start, length = _start_of(path), path.stat().st_size
    with open(path, "rb") as file:
        file.seek(max(length - 4096, 0))
        tail = file.read()
    if _is_jpeg_2000(start):
        offset, end = _codestream(path, start)
        if end > length or (end == length and not tail.rstrip(b"\0").endswith(_CODESTREAM_END)):
            raise _cut_short(path)
        shape, dtype = _jpeg_2000_layout(path, offset)
    else:
        with _open(path, start) as image:
            is_deep = image.mode.startswith("I") or _is_16_bit_png(start)
            shape, dtype = (image.height, image.width), np.dtype("u2" if is_deep else "u1")
        if (start.startswith(b"BM") and length < int.from_bytes(start[2:6], "little")) or (
            start.startswith(_PNG_START) and _PNG_END not in tail
        ):
            raise _cut_short(path)
    check_shape(path, shape, dtype)
    check_fits_memory(path, shape[0] * shape[1] * dtype.itemsize)
    return shape, dtype


def to_grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    """Return the grey values of (y, x, sample) pixels. Grey is often saved as RGB or with alpha."""
    if pixels.shape[-1] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise UnreadableFile(
            path, "it holds colour (RGB) images, not grey values. Export the scan in grey."
        )
    return pixels[..., 0]


def _cut_short(path: Path) -> UnreadableFile:
    return UnreadableFile(path, "the file is too short. Copy or export it again.")


def _start_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(32)


def _open(path: Path, start: bytes) -> Image.Image:
    opener = next((item for mark, item in _OPENERS.items() if start.startswith(mark)), None)
    return opener(path) if opener else Image.open(path)


def _is_16_bit_png(start: bytes) -> bool:
    return start.startswith(_PNG_START) and start[_PNG_BITS] == 16


def _is_jpeg_2000(start: bytes) -> bool:
    return start.startswith((_JP2_START, _CODESTREAM_START))


def _codestream(path: Path, start: bytes) -> tuple[int, int]:
    """Return where the image in a JPEG 2000 file starts and ends. A .jp2 is a row of boxes."""
    file_length = path.stat().st_size
    if start.startswith(_CODESTREAM_START):
        return 0, file_length
    with open(path, "rb") as file:
        while True:
            box = file.tell()
            length, kind = struct.unpack(">I4s", file.read(8))
            if length == 1:
                (length,) = struct.unpack(">Q", file.read(8))
            end = box + length if length else file_length
            if kind == b"jp2c":
                return file.tell(), end
            file.seek(max(end, file.tell()))


def _jpeg_2000_layout(path: Path, offset: int) -> tuple[Shape, np.dtype]:
    """Read the codestream's SIZ segment (ISO 15444-1, A.5.1), which alone tells bits and sign."""
    with open(path, "rb") as file:
        file.seek(offset)
        right, bottom, left, top, depth = struct.unpack(">8x4I18xB", file.read(43))
    is_signed, bits = depth >> 7, depth % 128 + 1
    size = 1 if bits <= 8 else 2 if bits <= 16 else 4
    return (bottom - top, right - left), np.dtype(f"{'i' if is_signed else 'u'}{size}")
