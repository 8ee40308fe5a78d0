"""NRRD: a .nrrd file, or a .nhdr header beside its voxels.

pynrrd knows the types and reads voxels written as text. It can neither read lazily nor bear a
header that is not to the letter, so the rest is done here.
"""

import io
import math
import re
import shlex
from pathlib import Path

import nrrd
import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape
from napari_morphflow.io.readers.compressed import AT_THE_END
from napari_morphflow.io.readers.data_files import DataFiles
from napari_morphflow.io.readers.file_array import FileArray, LazySeries
from napari_morphflow.io.readers.text import (
    QUOTES,
    Fields,
    parse_number,
    read_leading_lines,
    read_lines,
    split_numbers,
)
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.readers.voxel_files import open_voxels, volume_shape
from napari_morphflow.io.volume import Volume

_ENCODINGS = {
    "raw": None,
    "gzip": "deflate",
    "gz": "deflate",
    "bzip2": "bzip2",
    "bz2": "bzip2",
    "ascii": "text",
    "text": "text",
    "txt": "text",
}
_COMPONENT_KINDS = re.compile(
    "color|vector|matrix|point|normal|gradient|complex|quaternion|scalar|stub"
)
_STAGE_KINDS = ("list", "time")
_BLANK_LINE = rb"\n[ \t]*\r*\n|\r\r"


class _Interleaved(FileArray):
    """One of `count` volumes whose voxels alternate along the rows of `rows`."""

    def __init__(self, rows: FileArray, stage: int, count: int) -> None:
        super().__init__(rows.path, (*rows.shape[:2], rows.shape[2] // count), rows.dtype)
        self.rows, self.stage, self.count = rows, stage, count

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        start, stop, step = (self.count * n for n in (box[2].start, box[2].stop, box[2].step))
        self.rows.read_into(out, (*box[:2], slice(start + self.stage, stop, step)))


def read_nrrd(data_files: DataFiles) -> Volume:
    path = data_files.header
    lines, header_length = read_leading_lines(path, _BLANK_LINE)
    if path.suffix.lower() == ".nhdr":  # No voxels follow, so a blank line does not end it.
        lines = read_lines(path)
    header = Fields(path)
    for line in lines:
        if not re.match("[^:]*:=", line):  # These are the user's own fields.
            header.add(line, ":")
    if not next(filter(None, lines), "").upper().startswith("NRRD"):
        raise UnreadableFile(path, "it does not start with NRRD. Check the file's name.")

    encoding = header.choice("encoding", _ENCODINGS)
    stored = _stored_type(header, needs_order=encoding != "text")
    sizes = header.integers("sizes", header.integer("dimension"))
    axes = _volume_axes(header, sizes)
    shape = volume_shape(path, [sizes[axis] for axis in axes], stored)
    files, start = [path], header_length
    if "data file" in header:
        last = max(i for i, line in enumerate(lines) if re.match(r"(?i)data\s*file", line))
        files, start = data_files.listed(header.text("data file"), lines[last + 1 :]), 0
    stages = sizes[0] if axes[0] else 1
    data = _open(header, files, start, (*shape[:-1], shape[-1] * stages), stored, encoding)
    if stages > 1 and isinstance(data, FileArray):
        data = LazySeries([_Interleaved(data, stage, stages) for stage in range(stages)])
    elif stages > 1:
        data = np.moveaxis(np.asarray(data).reshape(*shape, stages), -1, 0)
    spacing = _spacing(header, sizes, axes[2::-1])
    return Volume(data, spacing.size, notes=spacing.notes)


def _stored_type(header: Fields, *, needs_order: bool) -> np.dtype:
    try:
        dtype = _parse_text(header, b"0", (1,)).dtype
    except (KeyError, ValueError, TypeError):
        raise header.wrong("type", "a type of number, such as uint16") from None
    if dtype.itemsize == 1 or not needs_order:
        return dtype
    return dtype.newbyteorder(header.choice("endian", {"little": "<", "big": ">"}))


def _parse_text(header: Fields, text: bytes, shape: Shape) -> np.ndarray:
    fields = {
        "type": " ".join(header.word("type").lower().split()),
        "dimension": len(shape),
        "sizes": np.array(shape[::-1]),
        "encoding": "text",
    }
    return np.asarray(nrrd.read_data(fields, io.BytesIO(text), index_order="C"))


def _volume_axes(header: Fields, sizes: list[int]) -> list[int]:
    """Return the axes from x on. An axis of stages, as in 3D Slicer's sequences, may come first."""
    kinds = header.word("kinds", "domain").lower().split() or ["domain"]
    has_direction = not header.text("space directions", "").lower().startswith("none")
    if any(kind in _STAGE_KINDS for kind in kinds[1:3]) and len(sizes) > 3:
        raise header.wrong("kinds", "such that the list of stages comes first or last")
    is_series = kinds[0] in _STAGE_KINDS and len(sizes) == 4
    if has_direction and not is_series and not _COMPONENT_KINDS.search(kinds[0]):
        return list(range(len(sizes)))
    if sizes[0] > 1 and not is_series:
        raise UnreadableFile(
            header.path,
            f"each voxel holds {sizes[0]} values, such as RGB. Export the scan in grey.",
        )
    check_shape(header.path, (sizes[0], *sizes[:0:-1]), np.dtype(np.uint8))
    return list(range(1, len(sizes)))


def _open(
    header: Fields,
    files: list[Path],
    start: int,
    shape: Shape,
    stored: np.dtype,
    encoding: str | None,
) -> Array:
    for _ in range(header.integer("line skip", 0)):
        with open(files[0], "rb") as file:
            file.seek(start)
            if not (line := file.readline()) or len(files) > 1:
                raise header.wrong("line skip", "within the one file of voxels")
        start += len(line)
    skip = header.integer("byte skip", 0)
    if skip < AT_THE_END:
        raise header.wrong("byte skip", "at least -1")
    if encoding == "text":
        text = b" ".join(file.read_bytes()[start + max(skip, 0) :] for file in files)
        return _parse_text(header, text, shape)
    if encoding:
        return open_voxels(
            header.path, files, shape, stored, offset=start, compression=encoding, skip=skip
        )
    offset = AT_THE_END if skip == AT_THE_END else start + skip
    return open_voxels(header.path, files, shape, stored, offset=offset)


def _spacing(header: Fields, sizes: list[int], axes: list[int]) -> Spacing:
    """Return the spacing of the given axes, which are z, y and x."""
    dimensions = len(sizes)
    if "space directions" in header:
        lengths = _direction_lengths(header, dimensions)
        units = _words(header.text("space units", ""))[2::-1]
    elif "spacings" in header or ("axis mins" in header and "axis maxs" in header):
        lengths = _axis_spacings(header, sizes)
        per_axis = _words(header.text("units", ""))
        units = [per_axis[axis] for axis in axes] if len(per_axis) == dimensions else []
    else:
        return Spacing()
    return to_spacing(
        [lengths[axis] for axis in axes], units if len(units) == 3 else "", usual="mm"
    )


def _axis_spacings(header: Fields, sizes: list[int]) -> list[float]:
    if "spacings" in header:
        return header.numbers("spacings", len(sizes))
    extents = np.subtract(
        header.numbers("axis maxs", len(sizes)), header.numbers("axis mins", len(sizes))
    )
    # The extent of cells includes half a voxel at each end, and that of nodes does not.
    has_nodes = "node" in header.text(header.first_of("centers", "centerings"), "").lower()
    return (extents / np.maximum(np.subtract(sizes, has_nodes), 1)).tolist()


def _words(text: str) -> list[str]:
    return [word.strip(QUOTES) for word in shlex.split(text)]


def _direction_lengths(header: Fields, dimensions: int) -> list[float]:
    vectors = re.findall(r"(?i)\(([^)]*)\)|none", header.text("space directions"))
    count = header.integer("space dimension", 4 if "time" in header.text("space", "") else 3)
    lengths = []
    try:
        for axis, vector in enumerate(vectors):
            along = sum(map(bool, vectors[:axis]))
            lengths.append(math.hypot(*_components(vector, count, along)) if vector else math.nan)
    except ValueError:
        lengths = []
    if len(lengths) != dimensions:
        raise header.wrong("space directions", "a vector per axis, written with decimal points")
    return lengths


def _components(vector: str, count: int, along: int) -> list[float]:
    """Read a vector. Decimal commas can be told from its own commas in two cases."""
    words = split_numbers(vector)
    if len(words) != count:
        words = [word.strip() for word in vector.split(",")]
    if len(words) == 2 * count:  # Every component has one.
        words = [".".join(words[i : i + 2]) for i in range(0, len(words), 2)]
    elif len(words) == count + 1 and not any(map(float, words[:along] + words[along + 2 :])):
        return [float(".".join(words[along : along + 2]))]  # It points along its own axis.
    if len(words) != count:
        raise ValueError(vector)
    return [parse_number(word) for word in words]
