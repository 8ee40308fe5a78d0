"""Bare .raw and .vol files, whose layout comes from the user or from the file's name."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.planes import RawArray, open_raw
from napari_morphflow.io.volume import Volume

_SHAPE = re.compile(r"(?<!\d)(\d{1,5})\s?([x×_-])\s?(\d{1,5})\s?\2\s?(\d{1,5})(?!\d)")
_TYPE_WORDS = {
    r"float64|f64|double|64.?bits?.?(real|float)": "f8",
    r"uint32|u32|32.?bits?.?unsigned|unsigned.?(int.?)?32.?(bits?)?": "u4",
    r"int32|[is]32|32.?bits?.?signed|signed.?32.?(bits?)?": "i4",
    r"float(32)?|f32|real(32)?|32.?bits?": "f4",
    r"uint16|ui?16|ushort|unsigned.?(short|(int.?)?16)": "u2",
    r"s?int16|[is]16|short|16.?bits?.?signed|signed.?16.?(bits?)?": "i2",
    r"16.?bits?": "u2",
    r"8.?bits?.?signed|signed.?(char|byte|8.?(bits?)?)": "i1",
    r"uint8|ui?8|uchar|unsigned.?char|u?byte|8.?bits?": "u1",
    r"s?int8|[is]8": "i1",
}
_BIG_ENDIAN = r"be|msb|big.?endian"
_TYPE_OF_BYTES = {2: "u2", 1: "u1", 4: "f4", 8: "f8"}
_LONGEST_HEADER = 2**16
_WIDEST_GUESS = 2**13
_MOST_ELONGATED = 8


class UnknownLayout(UnreadableFile):
    """Nothing tells the shape and type of a raw file."""


class RawLayout(NamedTuple):
    """How voxels lie in a file. It is `certain` where the name says so and the length agrees."""

    shape: Shape
    dtype: np.dtype
    header_bytes: int = 0
    certain: bool = False


def read_raw(
    path: Path,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    header_bytes: int | None = None,
) -> Volume:
    if shape is not None and dtype is not None:
        stored = np.dtype(dtype)
        # Whoever states a header has looked at the file, so a short footer may follow.
        spare = 0 if header_bytes is None else shape[1] * shape[2] * stored.itemsize - 1
        data = open_raw(path, shape, stored, header_bytes or 0, spare=spare)
        unread = path.stat().st_size - data.offset - data.nbytes
        notes = (f"The last {unread:,} bytes of the file were not read.",) if unread else ()
        return Volume(data, notes=notes)
    guess = guess_layout(path)
    if (shape, dtype, header_bytes) != (None,) * 3 or not guess.certain:
        raise UnknownLayout(
            path,
            f"no header says how its {path.stat().st_size:,} bytes are laid out. Give both "
            "`shape` and `dtype`, put its .vgi, .pcr or .mhd file beside it, or name it like "
            "scan_640x480x900_uint16.raw (x, y, z).",
        )
    order = "big" if guess.dtype.str.startswith(">") else "little"
    note = f"Its layout was taken from its name, as x × y × z, {guess.dtype.name}, {order}-endian."
    options = {"shape": list(guess.shape), "dtype": guess.dtype.str}
    return Volume(open_raw(path, guess.shape, guess.dtype), options=options, notes=(note,))


def guess_layout(path: Path) -> RawLayout:
    """Guess from the name, which gives sizes as x, y, z, and from the file's length."""
    name, length = path.stem.lower(), path.stat().st_size
    order, named = _type_in(name)
    dtypes = [np.dtype(order + code) for code in ([named] if named else _TYPE_OF_BYTES.values())]
    # Overlapping matches, so that the 2 in stage2_640_480_900 does not hide the size.
    matches = filter(None, (_SHAPE.match(name, start) for start in range(len(name))))
    shapes = [(int(match[4]), int(match[3]), int(match[1])) for match in matches]
    shapes = [shape for shape in shapes if min(shape) > 0]
    fits = [
        RawLayout(shape, dtype, surplus, certain=bool(named) and not surplus)
        for shape in shapes
        for dtype in dtypes
        if 0 <= (surplus := length - math.prod(shape) * dtype.itemsize) <= _LONGEST_HEADER
    ]
    if fits:
        return min(fits, key=lambda layout: layout.header_bytes)
    if squares := _square_layouts(length, dtypes):
        return min(squares, key=lambda layout: _roughness(path, layout))
    edge = max(int((length / dtypes[0].itemsize) ** (1 / 3)), 1)
    return RawLayout(shapes[-1] if shapes else (edge,) * 3, dtypes[0])


def parse_dtype(dtype: DTypeLike) -> np.dtype:
    """Return the type that NumPy's name means, or one like "UINT16" or "16-bit big-endian"."""
    if not isinstance(dtype, str):
        return np.dtype(dtype)
    for name in (dtype.strip(), dtype.strip().lower()):
        with suppress(TypeError, ValueError, SyntaxError):
            if np.dtype(name).kind not in "SU":  # "U16" and "S16" do not mean text.
                return np.dtype(name)
    order, code = _type_in(name)
    if code is None:
        raise ValueError(f"{dtype!r} is no type of voxel")
    return np.dtype(order + code)


def _type_in(text: str) -> tuple[str, str | None]:
    """Return the byte order and NumPy's code of the type that lower-case text names."""
    order = ">" if text.startswith(">") or _has_word(text, _BIG_ENDIAN) else "<"
    codes = (code for words, code in _TYPE_WORDS.items() if _has_word(text, words))
    return order, next(codes, None)


def _square_layouts(length: int, dtypes: list[np.dtype]) -> list[RawLayout]:
    """Return the layouts with square slices, as most scans have, and the most cube-like first."""
    layouts = [
        RawLayout((length // (edge**2 * dtype.itemsize), edge, edge), dtype)
        for dtype in dtypes
        for edge in range(2, min(math.isqrt(length // dtype.itemsize), _WIDEST_GUESS) + 1)
        if length % (edge**2 * dtype.itemsize) == 0
    ]

    def elongation(layout: RawLayout) -> float:
        return max(layout.shape) / min(layout.shape)

    return sorted((item for item in layouts if elongation(item) <= _MOST_ELONGATED), key=elongation)


def _roughness(path: Path, layout: RawLayout) -> float:
    """Return how much neighbours differ amid the volume. A wrong layout scrambles them."""
    depth, height, _ = layout.shape
    middle = slice(max(height // 2 - 16, 0), height // 2 + 16)
    rows = RawArray(path, layout.shape, layout.dtype, 0)[depth // 2, middle]
    # Ranks, because bytes read as the wrong type give any value at all.
    ranks = np.unique(rows, return_inverse=True)[1].reshape(rows.shape)
    steps = sum(np.abs(np.diff(ranks, axis=axis)).mean() for axis in (0, 1))
    return float(steps / ranks.std()) if ranks.any() else math.inf


def _has_word(name: str, pattern: str) -> bool:
    return re.search(rf"(?<![a-z])({pattern})(?=(le|be)?(?![a-z0-9]))", name) is not None
