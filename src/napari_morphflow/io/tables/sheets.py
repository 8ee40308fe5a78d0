"""From a text file or a workbook to rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from napari_morphflow.io.loads import decimal_mark, parse_load, split_load
from napari_morphflow.io.readers.text import untrimmed_lines

Row = list[str]

_MOST_BYTES = 2**27
_SAMPLED_LINES = 500
_TALLEST_ROW = 20  # lines
_QUOTED = re.compile(r'(?<![^,;\t])"[^"]*"(?![^,;\t])')
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ONE_COLUMN = "\x1f"  # a delimiter that no line holds


@dataclass
class Sheet:
    rows: list[Row]
    name: str = ""
    delimiter: str = ""
    mark: str | None = None  # the decimal mark, where the file states it
    starts: list[datetime] = field(default_factory=list)  # the readings of when its time was 0
    is_one_test: bool = False  # Blocks with the same titles belong together.


def read_sheets(file: Path) -> list[Sheet]:
    if file.stat().st_size > _MOST_BYTES:
        raise ValueError(f"It is over {_MOST_BYTES >> 20} MB. Export it with fewer rows a second.")
    content = file.read_bytes()
    if content.startswith(WORKBOOKS):
        return _workbook(content)
    if content.startswith(b"TDSm"):
        raise ValueError("It is a binary TDMS file. Export it as text or as a workbook.")
    return [text_sheet(untrimmed_lines(content))]


def text_sheet(lines: Sequence[str], delimiter: str = "") -> Sheet:
    lines = _uncommented([unicodedata.normalize("NFKC", line) for line in lines])
    lines = _unwrapped(lines)
    delimiter = delimiter or _delimiter([line for line in lines if line.strip(' \t;,"')])
    return Sheet([_cells(line, delimiter) for line in lines], delimiter=delimiter)


def _uncommented(lines: list[str]) -> list[str]:
    """Blank the comments, but for one right above the first numbers, which may hold the titles."""
    first = next((i for i, line in enumerate(lines) if not line.startswith("#")), 0)
    if first and not any(map(split_load, re.split(r"[\s,;]+", lines[first - 1]))):
        lines[first - 1] = re.sub(r"^# *(?![,;\t])", "", lines[first - 1]).replace("#", "No.", 1)
    return ["" if line.startswith("#") else line for line in lines]


def _unwrapped(lines: list[str]) -> list[str]:
    """Join the lines of a cell in quotes, such as a title with its unit below it."""
    for index in [i for i, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        ends = range(index + 1, min(index + _TALLEST_ROW, len(lines)) + 1)
        joined = (" ".join(lines[index:end]) for end in ends)
        for count, line in enumerate(joined):
            if '"' not in _QUOTED.sub("", line):
                lines[index : index + count + 1] = [line] + [""] * count
                break
    return lines


def _cells(line: str, delimiter: str) -> Row:
    if delimiter == " " and '"' not in line:
        is_aligned = "  " in line.strip() and not any(map(split_load, line.split()))
        return re.split(r"\s{2,}" if is_aligned else r"\s+(?![(\[\s])", line.strip())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:  # Line by line, since a stray quote in a header would swallow the lines below it.
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"It is no table ({error}).") from None
    return [cell.strip() for cell in cells]


def _delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that sets a number apart in most lines."""
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))):
        return stated[1]
    sample = lines[-_SAMPLED_LINES:]
    counts = {d: sum(_parts(line, d) for line in sample) for d in ("\t", ";", "|", " ", ",")}
    delimiter = max(counts, key=counts.__getitem__)
    # One column may have decimal commas, with no quotes around them.
    whole = [line for line in sample if _is_one_load(line.strip('" '))]
    if len(whole) < counts[delimiter]:
        return delimiter
    if not any("," in line for line in whole):
        return _ONE_COLUMN
    first = lines.index(whole[0])
    title = lines[first - 1] if first else ""
    if "," in title:
        return ","
    if not title and all("," in line and '"' not in line for line in whole):
        raise ValueError(
            f"{whole[0]!r} may be one number or two. Add a title above each column, such as Load."
        )
    return _ONE_COLUMN


def _is_one_load(text: str) -> bool:
    try:
        return bool(parse_load(text, ","))
    except ValueError:
        return False


def _parts(line: str, delimiter: str) -> bool:
    if delimiter in ", " and re.search("[\t;|]", re.sub('"[^"]*"', "", line).strip()):
        return False
    if delimiter == " " and (split_load(line) or re.search(r',\s|",|,"', line)):
        return False
    cells = _cells(line, delimiter)
    return len(cells) > 1 and any(map(split_load, cells[-1:] if delimiter == " " else cells))


def _workbook(content: bytes) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name).to_python(False) for name in book.sheet_names}
    except CalamineError as error:
        raise ValueError(f"The workbook cannot be read ({error}). Save it as CSV.") from None
    return [
        Sheet([list(map(_text, row)) for row in rows], name=name) for name, rows in sheets.items()
    ]


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        text = f"{value:.15g}"
        # A further zero shows that the point in 1.234 marks decimals.
        return text + "0" * ("." in text and decimal_mark(text) is None)
    return unicodedata.normalize("NFKC", str(value)).strip()
