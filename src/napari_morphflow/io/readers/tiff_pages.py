"""The slices in the pages of a TIFF file, whatever its description says of them."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape, describe_voxels
from napari_morphflow.io.readers.pictures import to_grey
from napari_morphflow.io.readers.planes import Plane, PlaneStack, RawPlane


@dataclass(frozen=True)
class TiffPlane:
    """A compressed or tiled page. `offset` is where its tags start.

    `sample` picks one of its colours as the slice.
    """

    path: Path
    offset: int
    sample: int | None = None

    def decode(self) -> np.ndarray:
        with tifffile.TiffFile(self.path) as tiff:
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, index=0)
            pixels = page.asarray(maxworkers=1, squeeze=False)
        # tifffile's axes: separate samples, depth, y, x, interleaved samples.
        if self.sample is not None:
            return pixels[self.sample, 0, :, :, 0]
        samples = np.moveaxis(pixels[:, 0], 0, -1)
        return to_grey(self.path, samples.reshape(*samples.shape[:2], -1))


def page_plane(page: Any) -> Plane:
    """Return how to read a page, having checked that all of it is in its file."""
    path = Path(page.parent.filehandle.path)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > path.stat().st_size:
        raise cut_short(path)
    key = page.keyframe
    if key.is_tiled:
        check_shape(path, (key.tiledepth, key.tilelength, key.tilewidth), np.dtype(key.dtype))
    if key.is_final and key.samplesperpixel == 1 and page.is_contiguous:
        if page.dataoffsets[0] + key.nbytes > path.stat().st_size:
            raise cut_short(path)
        return RawPlane(path, page.dataoffsets[0], key.dtype.newbyteorder(page.parent.byteorder))
    return TiffPlane(path, page.offset)


def cut_short(path: Path) -> UnreadableFile:
    return UnreadableFile(
        path, "the file is too short: it ends before its last slice. Copy or export it again."
    )


def holds_slices(page: Any) -> bool:
    """Tell whether a page is several slices. tifffile saves three or four as its colours."""
    described = _described(page)
    as_colours = page.axes == "SYX" and len(described.get("shape", ())) == 3
    return as_colours or bool(described.get("truncated"))


def page_by_page(path: Path, tiff: tifffile.TiffFile) -> PlaneStack:
    """Stack pages that no description ties together. tifffile would check only a few of them."""
    tiff.pages.useframes = False
    pages = [page for page in (item.aspage() for item in tiff.pages) if not page.is_reduced]
    kinds = [((page.imagelength, page.imagewidth), np.dtype(page.dtype)) for page in pages]
    for number, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise UnreadableFile(
                path,
                f"its slices differ in size or type: page 1 is {describe_voxels(*kinds[0])}, "
                f"page {number + 1} is {describe_voxels(*kind)}. Export the scan again.",
            )
    planes = [plane for page in pages for plane in _planes(path, page)]
    find_axes(path, (len(planes), *kinds[0][0]), "iyx")
    return PlaneStack(path, planes, *kinds[0])


def _described(page: Any) -> dict[str, Any]:
    """Return what tifffile wrote of the array that starts with this page."""
    text = page.shaped_description or ""
    return dict(json.loads(text)) if text.startswith("{") else {}


def _planes(path: Path, page: Any) -> list[Plane]:
    first = page_plane(page)
    if not holds_slices(page):
        return [first]
    if not isinstance(first, RawPlane):
        return [TiffPlane(path, page.offset, sample) for sample in range(page.samplesperpixel)]
    # A truncated block has one page, and its other slices follow that page's pixels.
    end = first.offset + math.prod(_described(page)["shape"]) * first.stored.itemsize
    if end > path.stat().st_size:
        raise cut_short(path)
    return [
        RawPlane(path, offset, first.stored) for offset in range(first.offset, end, page.nbytes)
    ]
