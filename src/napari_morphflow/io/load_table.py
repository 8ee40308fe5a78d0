"""Reading the loads of a test from a table, or from a testing machine's whole log."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.io.atomic import PathLike
from napari_morphflow.io.load_log import LoadLog, Loads, load_at
from napari_morphflow.io.load_match import Match, Matcher, span_text
from napari_morphflow.io.loads import Undecided, load_text, parse_load
from napari_morphflow.io.scan_times import times_of
from napari_morphflow.io.tables import titles
from napari_morphflow.io.tables.blocks import tables_in
from napari_morphflow.io.tables.choice import choose_column, choose_table
from napari_morphflow.io.tables.sheets import read_sheets, text_sheet
from napari_morphflow.io.tables.table import Column, Table, is_blank
from napari_morphflow.io.volume import Volume

TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".asc", ".tra", ".mtr", ".lvm"),
    *(".xlsx", ".xlsm", ".xls", ".ods"),
)


def read_loads(
    path: PathLike,
    names: Sequence[str],
    *,
    column: int | str | None = None,
    table: int | str | None = None,
    decimal: str | None = None,
    holds: Sequence[int | None] | None = None,
    times: Sequence[Any] | None = None,
    scans: Sequence[Volume] | None = None,
) -> Loads:
    """Read the load of each stage from a table, or from a testing machine's whole log.

    Where the file can be read in two ways, the error names both, and the keyword that chooses.

    Parameters
    ----------
    path : path
        A text file with any delimiter and encoding, or a workbook.
    names : sequence of str
        The names of the stages after the reference. If a column holds them all, the rows may
        come in any order.
    column : int or str, optional
        The column of the loads: its title, or its number from 1.
    table : int or str, optional
        Which of several tables, sheets or specimens: a part of its name, or its number from 1.
    decimal : {".", ","}, optional
        The decimal mark.
    holds : sequence of int or None, optional
        The hold of each stage, counted from 1, and perhaps that of the reference before them. In
        a table without holds, its row.
    times : sequence, optional
        When each stage was scanned, and perhaps the reference before them: as datetimes, or as
        numbers or pairs (start, stop) in the log's own time.
    scans : sequence of Volume, optional
        The reference and the stages, whose headers may tell when they were scanned.

    Returns
    -------
    Loads
        A list with a load for each name, such as "2.5 kN" or None, as `estimate_series` takes it.
        Its `notes` say which column was taken, and its `log` holds the whole curve.

    Raises
    ------
    ValueError
        The table, the column or a number is ambiguous, or the rows do not match the stages.
    OSError
        The file cannot be read.

    Examples
    --------
    >>> with open("loads.csv", "w") as file:
    ...     _ = file.write("Scan;Weg [mm];Kraft [kN]\\nb;0,1;2,5\\nc;0,3;10\\n")
    >>> loads = mf.read_loads("loads.csv", ["b", "c"])
    >>> loads, loads.log.load_column
    (['2.5 kN', '10 kN'], 'Kraft (kN)')
    """
    file, names = Path(path).expanduser(), list(names)
    if decimal not in (None, ".", ","):
        raise ValueError(f'The decimal mark is {decimal!r}. Give "." or ",".')
    if holds is not None and times is not None:
        raise ValueError("Give only one of `holds` and `times`.")
    try:
        chosen = choose_table(read_tables(file), table, column)
        source = LoadColumn(chosen, choose_column(chosen, column), decimal, file.name)
        matcher = source.matcher(names)
        if holds is not None:
            match = matcher.chosen(list(holds))
        elif times is not None:
            match = matcher.at(list(times))
        else:
            match = matcher.found(scan_times(matcher, scans))
        return source.loads(matcher, match)
    except Undecided as error:
        raise Undecided(f"{file}: {error.problem}", error.keyword, error.offer) from None
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def read_tables(file: Path) -> list[Table]:
    return tables_in(read_sheets(file))


def scan_times(matcher: Matcher, scans: Sequence[Volume] | None) -> list[list[datetime | None]]:
    is_log = matcher.clock is not None and len(matcher.log.load) > len(matcher.names) + 1
    return times_of(matcher.names, scans) if is_log else []


def pasted_loads(text: str) -> list[str | None]:
    """Read cells that a spreadsheet has copied. It parts them by tabs, so a comma is a mark."""
    table = choose_table(tables_in([text_sheet(text.splitlines(), "\t")]))
    source = LoadColumn(table, choose_column(table))
    return [source.load_in(row) for row in range(len(table.rows))]


class LoadColumn:
    """The column that is taken for the load, with the rest of its table as a log."""

    def __init__(
        self, table: Table, column: Column, decimal: str | None = None, source: str = ""
    ) -> None:
        self._table, self._column = table, column
        self._mark = decimal or table.mark_of(column)
        self._clock = clock = table.clock(decimal)
        self._travel = None
        columns = {clock.title: clock.times} if clock else {"Row": np.arange(len(table.rows)) + 1.0}
        load, unit = table.values_of(column, self._mark)
        for each in table.columns:
            title = f"{each.title} [{each.number}]" if each.title in columns else each.title
            if each is column:
                columns[load_title := title] = load
            elif each.holds_numbers and not (each.counts_rows or (clock and each in clock.columns)):
                with suppress(ValueError):  # A column that is in doubt is not kept.
                    columns[title] = table.values_of(each, decimal)[0]
                    if self._travel is None and titles.is_travel(each.name, each.unit):
                        self._travel = columns[title]
        self.log = LoadLog(columns=columns, load_column=load_title, load_unit=unit, source=source)

    def matcher(self, names: Sequence[str]) -> Matcher:
        return Matcher(self._table, self.log, self._clock, self._travel, names)

    def load_in(self, row: int) -> str | None:
        """Return the load in one row, in the unit that it has there."""
        if is_blank(cell := self._column.cells[row]):
            return None
        load = parse_load(cell, self._mark)
        return load_text(load.value, load.unit or self._column.unit)

    def loads(self, matcher: Matcher, match: Match) -> Loads:
        log, rows = matcher.log_for(match), match.rows[1:]
        loads = [self.load_in(r[0]) if r and r[1] - r[0] == 1 else load_at(log, r) for r in rows]
        notes = [f'The loads are the column "{log.load_column}" of {log.source}, {match.how}.']
        if matcher.holds:
            pairs = zip(matcher.names, loads, rows, strict=True)
            places = [f"{name}: {load} at {span_text(log, r)}" for name, load, r in pairs if r]
            notes.append("; ".join(places) + ".")
        if lacking := [name for name, load in zip(matcher.names, loads, strict=True) if not load]:
            notes.append(f"It has no load for {', '.join(lacking)}.")
        return Loads(loads, log, rows, [*notes, *match.doubts, *self._table.notes])
