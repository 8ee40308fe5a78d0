"""Single slices in PNG, BMP and JPEG files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import UnreadableFile

_PNG_END = b"IEND\xaeB`\x82"


@dataclass(frozen=True)
class PicturePlane:
    path: Path
    as_indices: bool = False

    def decode(self) -> np.ndarray:
        with Image.open(self.path) as image:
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
    with Image.open(path) as image:
        dtype = np.dtype(np.uint16 if image.mode.startswith("I") else np.uint8)
        shape, kind = (image.height, image.width), image.format
    length = path.stat().st_size
    with open(path, "rb") as file:
        stated_length = int.from_bytes(file.read(6)[2:], "little")
        file.seek(max(length - 4096, 0))
        tail = file.read()
    if (kind == "BMP" and length < stated_length) or (kind == "PNG" and _PNG_END not in tail):
        raise UnreadableFile(path, "the file is too short. Copy or export it again.")
    return shape, dtype


def to_grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    """Return the grey values of (y, x, sample) pixels. Grey is often saved as RGB or with alpha."""
    if pixels.shape[-1] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise UnreadableFile(
            path, "it holds colour (RGB) images, not grey values. Export the scan in grey."
        )
    return pixels[..., 0]
