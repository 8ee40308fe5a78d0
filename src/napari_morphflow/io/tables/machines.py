"""What the headers of some testing machines state, and where they hide their titles."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from napari_morphflow.io.loads import split_load
from napari_morphflow.io.moments import NO_DATE, moment_in
from napari_morphflow.io.readers.text import parse_number
from napari_morphflow.io.tables.sheets import Row, Sheet

_HEADER_ROWS = 100


def without_header(sheet: Sheet) -> Sheet:
    """Take in what a known header states. Rows that would pass for titles or data are blanked."""
    first = next((" ".join(row) for row in sheet.rows if any(row)), "")
    for start, reader in (("LabVIEW Meas", _labview), ("HBM_CATMAN", _catman), ("MTS793", _mts)):
        if first.startswith(start):
            return reader(sheet)
    starts = (row for row in sheet.rows[:_HEADER_ROWS] if re.match("(?i)(test )?start", _key(row)))
    return replace(sheet, starts=_readings(" ".join(cell for row in starts for cell in row[1:])))


def _labview(sheet: Sheet) -> Sheet:
    header: dict[str, Row] = {}
    rows: list[Row] = []
    starts: list[datetime] = []
    for row in sheet.rows:
        if _key(row) == "X_Value":
            labels = header.get("Y_Unit_Label", [])
            units = ["s" if t == "X_Value" else _at(labels, i) for i, t in enumerate(row)]
            rows.append([f"{t} ({u})" if u else t for t, u in zip(row, units, strict=True)])
            when = " ".join(_at(header.get(key, []), 1) for key in ("Date", "Time"))
            starts = starts or _readings(when)
        elif _key(row) and not split_load(row[0]):
            header[row[0]] = row
            rows.append([])
        else:
            rows.append(row)
    mark = _at(header.get("Decimal_Separator", []), 1)
    return replace(sheet, rows=rows, mark=_mark(mark), starts=starts, is_one_test=True)


def _catman(sheet: Sheet) -> Sheet:
    """The names and units come first, then dozens of rows on the sensors, then a blank one."""
    rows = sheet.rows
    names = next((i for i, row in enumerate(rows) if sum(map(bool, row)) > 1), 0)
    blank = next((i for i in range(names, len(rows)) if not any(rows[i])), names)
    if not any(any(row) for row in rows[blank:]):
        blank = names
    zero = next((row[0] for row in rows[:_HEADER_ROWS] if _key(row).startswith("T0")), "")
    kept = [row if i - names in (0, 1) or i > blank else [] for i, row in enumerate(rows)]
    return replace(sheet, rows=kept, starts=_readings(zero))


def _mts(sheet: Sheet) -> Sheet:
    """Each block is headed by the running time at which it was written, and perhaps the date."""
    signature = next(sheet.delimiter.join(row) for row in sheet.rows if any(row))
    starts: list[datetime] = []
    for row in sheet.rows[:_HEADER_ROWS]:
        cells = list(filter(None, row))
        if not starts and len(cells) >= 5 and cells[-4].endswith(":"):
            with suppress(ValueError, OverflowError):
                running = timedelta(seconds=parse_number(cells[-3]))
                starts = [moment - running for moment in _readings(cells[-1])]
    mark = _mark(_at(signature.split("|"), 5))
    return replace(sheet, mark=mark, starts=starts, is_one_test=True)


def _readings(text: str) -> list[datetime]:
    moment = moment_in(text)
    readings = moment.readings if moment and moment.has_time else []
    return [reading for reading in readings if reading.year > NO_DATE.year]


def _mark(text: str) -> str | None:
    return text if text in (".", ",") else None


def _key(row: Row) -> str:
    return _at(row, 0)


def _at(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""
