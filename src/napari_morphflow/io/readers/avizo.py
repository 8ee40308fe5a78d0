"""Avizo and Amira .am files that hold a uniform lattice."""

import math
import re
from pathlib import Path

import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_fits_memory
from napari_morphflow.io.readers.compressed import decompressed
from napari_morphflow.io.readers.planes import open_raw
from napari_morphflow.io.readers.text import parse_number, read_leading_lines
from napari_morphflow.io.readers.units import Spacing, likely_unit, to_spacing
from napari_morphflow.io.readers.voxel_files import volume_shape
from napari_morphflow.io.volume import Volume

_TYPES = {
    "byte": "u1",
    "sbyte": "i1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
# A lone CR ends the line only if it ends the one before too, since a voxel may look like an LF.
_FIRST_DATA = rb"\n@\d+[ \t]*\r*\n|\r@\d+[ \t]*\r"
_FIELD = re.compile(
    r"^lattice\s*\{\s*(?P<type>\S+)\s+(?P<name>[^}]*?)\s*\}\s*=?\s*(?P<mark>@\d+)"
    r"(\s*\(\s*(?P<packing>\w+))?",
    re.MULTILINE,
)
_LINE_END_BYTES = 4  # that may follow the voxels


def read_avizo(path: Path) -> Volume:
    lines, offset = read_leading_lines(path, _FIRST_DATA)
    header = "\n".join(lines).strip().lower()
    if not re.match(r"#\s*(amiramesh|avizo)", header):
        raise UnreadableFile(path, "it does not start with # Avizo or # AmiraMesh. Check its name.")
    sizes = re.search(r"^(define\s+|n)lattice\s+(\d+)\s+(\d+)\s+(\d+)", header, re.MULTILINE)
    fields = list(_FIELD.finditer(header))
    field = next((field for field in fields if header.endswith(f"\n{field['mark']}")), None)
    coordinates = re.search(r'coordtype\s+"?(\w+)', header)
    if not sizes or not field or (coordinates and coordinates[1] != "uniform"):
        raise UnreadableFile(
            path,
            "it holds no voxels on a uniform lattice. "
            "In Avizo, resample the scan to one, and save that.",
        )
    if field["type"] not in _TYPES:
        raise UnreadableFile(
            path, f"its voxels are of type {field['type']}, not grey values. Save one channel."
        )
    first_line = header.partition("\n")[0]
    stored = np.dtype(("<" if "little-endian" in first_line else ">") + _TYPES[field["type"]])
    shape = volume_shape(path, [int(size) for size in sizes.group(2, 3, 4)], stored)
    packing = "ascii" if "ascii" in first_line else field["packing"]
    data = _voxels(path, offset, shape, stored, packing, is_last=len(fields) == 1)
    spacing = _spacing(header, shape)
    notes = [f"It holds several fields. {field['name']} was read."] if len(fields) > 1 else []
    return Volume(data, spacing.size, notes=(*notes, *spacing.notes))


def _voxels(
    path: Path, offset: int, shape: Shape, stored: np.dtype, packing: str | None, *, is_last: bool
) -> Array:
    if packing is None:
        spare = _LINE_END_BYTES if is_last else path.stat().st_size
        return open_raw(path, shape, stored, offset, spare=spare)
    if packing == "hxzip":
        return decompressed(path, [path], shape, stored, offset=offset)
    if packing not in ("ascii", "hxbyterle"):
        raise UnreadableFile(path, f"it is packed as {packing}. Save it as Avizo binary.")
    size = math.prod(shape) * stored.itemsize
    check_fits_memory(path, size)
    content = path.read_bytes()[offset:]
    if packing == "ascii":
        values = np.fromstring(content.partition(b"@")[0], stored.newbyteorder("="), sep=" ")
    else:
        values = np.frombuffer(_expand_runs(content, size), stored)
    if values.size != math.prod(shape):
        raise UnreadableFile(
            path,
            f"it holds {values.size:,} voxels, but its lattice has {math.prod(shape):,}. "
            "Copy or export it again.",
        )
    return values.reshape(shape).astype(stored.newbyteorder("="), copy=False)


def _expand_runs(packed: bytes, size: int) -> bytearray:
    """Undo HxByteRLE: a count below 128 repeats the next byte; 128 + n copies the next n."""
    out, place = bytearray(), 0
    while len(out) < size and place < len(packed):
        is_copy, count = divmod(packed[place], 128)
        end = place + 1 + (count if is_copy else 1)
        out += packed[place + 1 : end] * (1 if is_copy else count)
        place = end
    return out


def _spacing(header: str, shape: Shape) -> Spacing:
    box = re.search(r"(?:^|[{,])\s*boundingbox((?:[ \t]+[^\s}]+){6})", header, re.MULTILINE)
    if box is None or min(shape) < 2:
        return Spacing()
    ends = np.reshape([parse_number(word.rstrip(",")) for word in box[1].split()], (3, 2))
    # The box runs from the centre of the first voxel to that of the last.
    lengths = (np.diff(ends)[::-1, 0] / (np.array(shape) - 1)).tolist()
    unit = re.search(r'units\s*\{[^}]*?coordinates\s+"([^"]*)"', header)
    # Avizo spells a unit as "mm", or as "millimeter [mm]".
    stated = unit[1].partition("[")[0].strip() if unit else ""
    return to_spacing(lengths, stated, usual=likely_unit(lengths))
