"""Loads in a table, as a spreadsheet saves or copies it in any locale."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from napari_morphflow.io.atomic import PathLike
from napari_morphflow.io.loads import (
    FORCES,
    STRESSES,
    decimal_mark,
    load_text,
    parse_load,
    split_load,
    unit_name,
)
from napari_morphflow.io.readers.text import decode_lines, fold_name

_MOST_BYTES = 2**20
_LOAD_WORD = re.compile(
    r"load|force|stress|kraft|\blast|spannung|charge|contrainte|carga|fuerza|carico|forza|^f\b",
    re.IGNORECASE,
)
_COUNT_WORD = re.compile(r"step|stage|stufe|schritt|\bno\b|\bnr\b|number|time", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"[(\[]\s*([^)\]]+?)\s*[)\]]|(?:[\s_/]|^)(\w+)$")

Row = list[str]


def read_loads(path: PathLike, names: Sequence[str]) -> list[str | None]:
    """Read the load of each stage from a CSV file.

    The file may have any delimiter, decimal mark and encoding that a spreadsheet gives it. Of
    several columns, the one titled as a load, such as "Force (kN)", is taken.

    Parameters
    ----------
    path : path
        The file, with a row for each stage, and perhaps one for the reference before them.
    names : sequence of str
        The names of the stages after the reference. If a column holds them all, the rows may
        come in any order.

    Returns
    -------
    list of str or None
        A load for each name, such as "2.5 kN", as `estimate_series` takes them.

    Raises
    ------
    ValueError
        The column or a number is ambiguous, or the rows do not match the stages.
    OSError
        The file cannot be read.
    """
    file = Path(path).expanduser()
    try:
        if file.stat().st_size > _MOST_BYTES:
            raise ValueError("It is over 1 MB. Give a table with one row for each scan.")
        content = file.read_bytes()
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError("It is a workbook. Save it as CSV.")
        return _matched(table_of_loads(decode_lines(content)), names)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def table_of_loads(lines: Sequence[str]) -> list[tuple[Row, str | None]]:
    """Return the cells and the load of each row below the titles."""
    lines = [unicodedata.normalize("NFKC", line) for line in lines]
    lines = [line for line in lines if line.strip(' \t;,"') and not line.startswith("#")]
    delimiter = _delimiter(lines)
    try:
        cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [[cell.strip() for cell in row] for row in cells]
    except csv.Error as error:
        raise ValueError(f"It is no table ({error}).") from None
    width = max(map(len, rows), default=0)
    rows, column, unit = _load_column([row + [""] * (width - len(row)) for row in rows])
    mark = _mark([row[column] for row in rows], delimiter)
    loads = [parse_load(row[column], mark) if row[column] else None for row in rows]
    return [
        (row, load and load_text(load.value, load.unit or unit))
        for row, load in zip(rows, loads, strict=True)
    ]


def _delimiter(lines: Sequence[str]) -> str:
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return stated[1]
    for delimiter in "\t;|":
        if any(delimiter in line for line in lines[-2:]):
            return delimiter
    # One column may have decimal commas, with no quotes around them.
    first = len(lines)
    while first and split_load(lines[first - 1]):
        first -= 1
    numbers, title = lines[first:], lines[first - 1] if first else ""
    if not any("," in line for line in numbers) or "," in title:
        return ","
    if not title and all("," in line for line in numbers):
        raise ValueError(
            f"{numbers[0]!r} may be one number or two. Add a title above each column, such as Load."
        )
    return ";"


def _load_column(rows: list[Row]) -> tuple[list[Row], int, str]:
    """Return the rows of data, the column of their loads, and the unit in its title."""
    for index in reversed(range(len(rows))):
        titles = [i for i, cell in enumerate(rows[index]) if _is_load_title(cell)]
        if titles and not any(map(_is_bare_number, rows[index])):
            column = min(titles, key=lambda i: _unit_in(rows[index][i]) not in FORCES)
            below, unit = rows[index + 1 :], _unit_in(rows[index][column])
            # Testing machines put the units in a row of their own, which is the one found here.
            below = [row for row in below[:1] if row[column] not in ("-", "–")] + below[1:]
            if any(split_load(row[column]) for row in below):
                return below, column, unit
    rows = [row for row in rows if any(map(split_load, row))]
    columns = [i for i, cells in enumerate(zip(*rows, strict=True)) if all(map(split_load, cells))]
    counts = [[str(n) for n in range(first, first + len(rows))] for first in (0, 1)]
    columns = [i for i in columns if [row[i] for row in rows] not in counts] or columns
    if len(columns) != 1:
        problem = "Several columns hold numbers" if columns else "No column holds only numbers"
        raise ValueError(f'{problem}. Title that of the loads, such as "Load (kN)".')
    return rows, columns[0], ""


def _is_bare_number(cell: str) -> bool:
    return (parts := split_load(cell)) is not None and not parts[1]


def _is_load_title(cell: str) -> bool:
    if re.search(r"\d", re.sub(r"mm\^?2", "", cell)) or "unload" in cell.lower():
        return False  # A stage's name, such as load5
    is_named = _LOAD_WORD.search(cell) and not _COUNT_WORD.search(cell)
    return bool(is_named) or _unit_in(cell) in (*FORCES, *STRESSES)


def _unit_in(title: str) -> str:
    match = _UNIT_IN_TITLE.search(title)
    if match is None:
        return ""
    unit = unit_name((match[1] or match[2]).replace(" ", ""))
    return unit if match[1] or unit in (*FORCES, *STRESSES) else ""


def _mark(cells: Sequence[str], delimiter: str) -> str | None:
    """Return the decimal mark of a column, as far as its numbers or its delimiter show it."""
    numbers = [parts[0] for cell in cells if (parts := split_load(cell))]
    if marks := set(filter(None, map(decimal_mark, numbers))):
        return marks.pop() if len(marks) == 1 else None
    pointed = next((number for number in numbers if "." in number), None)
    if pointed and (delimiter == ";" or any(re.fullmatch(r"-?\d{3}", n) for n in numbers)):
        raise ValueError(
            f"The point in {pointed!r} may mark decimals or thousands. Write it as "
            f"{pointed.replace('.', '')} or {pointed}0."
        )
    return "," if delimiter == ";" else None


def _matched(table: list[tuple[Row, str | None]], names: Sequence[str]) -> list[str | None]:
    loads, wanted = [load for _, load in table], [fold_name(name) for name in names]
    for column in zip(*(row for row, _ in table), strict=True):
        for cells in (column, [PureWindowsPath(cell).stem for cell in column]):
            listed = [fold_name(cell) for cell in cells]
            if all(listed.count(name) == 1 for name in wanted):
                return [loads[listed.index(name)] for name in wanted]
    if len(loads) not in (len(names), len(names) + 1):
        raise ValueError(
            f"It has {len(loads)} loads for {len(names)} stage(s). Give a row for each scan, in "
            "the order of loading or with the scan's name."
        )
    return loads[len(loads) - len(names) :]
