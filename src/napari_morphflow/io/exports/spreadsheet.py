"""CSV files that a spreadsheet opens without running anything."""

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from napari_morphflow.io.atomic import new_file

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(
    path: str | os.PathLike[str],
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    overwrite: bool = False,
) -> None:
    """Write a table. Text stays text, numbers stay numbers, and None or NaN is an empty cell."""
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    with new_file(path, overwrite=overwrite) as draft:
        # Without the byte-order mark, Excel garbles "µm".
        draft.write_bytes(text.getvalue().encode("utf-8-sig", errors="replace"))


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return f"{float(value):.8g}" if math.isfinite(value) else ""
    text = str(value)
    if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r", "\n")):
        return "'" + text
    return text
