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
from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.text import (
    QUOTES,
    Fields,
    parse_number,
    read_leading_lines,
    read_lines,
    split_numbers,
)
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.readers.voxel_files import (
    AT_THE_END,
    listed_files,
    open_voxels,
    volume_shape,
)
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
    "color|vector|matrix|list|point|normal|gradient|complex|quaternion|scalar|stub"
)
_BLANK_LINE = rb"\n[ \t]*\r*\n|\r\r"


def read_nrrd(path: Path) -> Volume:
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
        files, start = listed_files(path, header.text("data file"), lines[last + 1 :]), 0
    data = _open(header, files, start, shape, stored, encoding)
    spacing = _spacing(header, len(sizes), axes[2::-1])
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
    """Return the axes from x on. A colour or vector axis would come before it."""
    kind = header.word("kinds", "domain").lower().partition(" ")[0]
    has_direction = not header.text("space directions", "").lower().startswith("none")
    if has_direction and not _COMPONENT_KINDS.search(kind):
        return list(range(len(sizes)))
    if sizes[0] > 1:
        raise UnreadableFile(
            header.path,
            f"each voxel holds {sizes[0]} values, such as RGB. Export the scan in grey.",
        )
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
    if skip < AT_THE_END or (encoding and skip > 0):
        raise header.wrong("byte skip", "0 for encoded voxels, and at least -1 for raw ones")
    if encoding == "text":
        text = b" ".join(file.read_bytes()[start:] for file in files)
        return _parse_text(header, text, shape)
    offset = AT_THE_END if skip == AT_THE_END and not encoding else start + max(skip, 0)
    return open_voxels(header.path, files, shape, stored, offset=offset, compression=encoding)


def _spacing(header: Fields, dimensions: int, axes: list[int]) -> Spacing:
    """Return the spacing of the given axes, which are z, y and x."""
    if "space directions" in header:
        lengths = _direction_lengths(header, dimensions)
        units = _words(header.text("space units", ""))[2::-1]
    elif "spacings" in header:
        lengths = header.numbers("spacings", dimensions)
        per_axis = _words(header.text("units", ""))
        units = [per_axis[axis] for axis in axes] if len(per_axis) == dimensions else []
    else:
        return Spacing()
    return to_spacing(
        [lengths[axis] for axis in axes], units if len(units) == 3 else "", usual="mm"
    )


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
