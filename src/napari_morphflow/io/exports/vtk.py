"""VTK's XML formats for image data and surfaces, with the arrays appended as raw bytes.

VTK counts x first, so every vector and tensor given here must be in x, y, z order already.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.monitor import phase
from napari_morphflow.io.exports.raw import BoxReader, check_room, write_volume

_SIZE = struct.Struct("<Q")  # stands before each array
_END = b"\n</AppendedData>\n</VTKFile>\n"


class PointData(NamedTuple):
    name: str
    dtype: str
    components: int
    read: BoxReader


class _Layout:
    """Declares arrays in the XML, and gives each its place in the appended bytes."""

    def __init__(self, kind: str, **attributes: str) -> None:
        self._kind = kind
        self._offset = 0
        self.root = Element(kind, attributes)

    def declare(
        self, parent: Element, name: str, dtype: np.dtype, components: int, nbytes: int
    ) -> None:
        kind = {"f": "Float", "i": "Int", "u": "UInt"}[dtype.kind]
        attributes = {
            "type": f"{kind}{8 * dtype.itemsize}",
            "Name": name,
            "NumberOfComponents": str(components),
            "format": "appended",
            "offset": str(self._offset),
        }
        SubElement(parent, "DataArray", attributes)
        self._offset += _SIZE.size + nbytes

    def header(self) -> bytes:
        indent(self.root)
        return (
            '<?xml version="1.0"?>\n'
            f'<VTKFile type="{self._kind}" version="1.0" byte_order="LittleEndian" '
            f'header_type="UInt64">\n{tostring(self.root, "unicode")}\n'
            '<AppendedData encoding="raw">\n_'
        ).encode()


def write_image_data(
    path: Path,
    arrays: Sequence[PointData],
    shape: Shape,
    spacing: Sequence[float],
    active: Mapping[str, str],
) -> None:
    """Write a .vti file. `shape` and `spacing` are (z, y, x).

    `active` names the arrays that stand for "Scalars", "Vectors" and "Tensors".
    """
    dtypes = [np.dtype(array.dtype).newbyteorder("<") for array in arrays]
    widths = [dtype.itemsize * a.components for dtype, a in zip(dtypes, arrays, strict=True)]
    check_room(path, shape, sum(widths))
    extent = " ".join(f"0 {size - 1}" for size in reversed(shape))
    layout = _Layout(
        "ImageData",
        WholeExtent=extent,
        Origin="0 0 0",
        Spacing=" ".join(repr(float(edge)) for edge in reversed(spacing)),
    )
    points = SubElement(SubElement(layout.root, "Piece", Extent=extent), "PointData", dict(active))
    sizes = [width * math.prod(shape) for width in widths]
    for array, dtype, size in zip(arrays, dtypes, sizes, strict=True):
        layout.declare(points, array.name, dtype, array.components, size)
    with path.open("wb") as file:
        file.write(layout.header())
        for index, (array, dtype, size) in enumerate(zip(arrays, dtypes, sizes, strict=True)):
            file.write(_SIZE.pack(size))
            start = file.tell()
            with phase(sum(sizes[:index]) / sum(sizes), sum(sizes[: index + 1]) / sum(sizes)):
                write_volume(file, start, shape, dtype, array.read)
            file.seek(start + size)
        file.write(_END)


def write_poly_data(
    path: Path, points: np.ndarray, triangles: np.ndarray, values: Mapping[str, np.ndarray]
) -> None:
    """Write a .vtp file of triangles, with `values` at the points. The first colours them."""
    layout = _Layout("PolyData")
    piece = SubElement(
        layout.root, "Piece", NumberOfPoints=str(len(points)), NumberOfPolys=str(len(triangles))
    )
    point_data = SubElement(piece, "PointData", Scalars=next(iter(values)))
    coordinates, polygons = SubElement(piece, "Points"), SubElement(piece, "Polys")
    parts = [
        *((point_data, name, array) for name, array in values.items()),
        (coordinates, "Points", points.astype(np.float32)),
        (polygons, "connectivity", triangles.astype(np.int64).ravel()),
        (polygons, "offsets", 3 * np.arange(1, len(triangles) + 1, dtype=np.int64)),
    ]
    for parent, name, array in parts:
        layout.declare(parent, name, array.dtype, math.prod(array.shape[1:]), array.nbytes)
    with path.open("wb") as file:
        file.write(layout.header())
        for _, _, array in parts:
            file.write(_SIZE.pack(array.nbytes))
            file.write(array.astype(array.dtype.newbyteorder("<")).tobytes())
        file.write(_END)
