"""A table's columns, and the numbers and times in them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_morphflow.io.loads import (
    Load,
    Undecided,
    decimal_mark,
    in_one_unit,
    parse_load,
    split_load,
)
from napari_morphflow.io.moments import NO_DATE, consistent_readings, moment_in
from napari_morphflow.io.tables import titles
from napari_morphflow.io.tables.sheets import Row, Sheet

_BLANKS = ("", "-", "–", "n/a", "#n/a", "na", "nan")
_SAMPLED_CELLS = 1000
_DAY = 86400


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    parts = split_load(cell)
    return parts is not None and not (parts[1] and titles.names_a_quantity(parts[1]))


@dataclass(frozen=True, eq=False)
class Column:
    number: int  # from 1
    name: str
    unit: str
    cells: Sequence[str]

    @property
    def title(self) -> str:
        name = self.name or f"Column {self.number}"
        return f"{name} ({self.unit})" if self.unit else name

    @cached_property
    def sample(self) -> list[str]:
        filled = [cell for cell in self.cells if cell]
        return [c for c in filled[:: len(filled) // _SAMPLED_CELLS + 1] if not is_blank(c)]

    @cached_property
    def holds_moments(self) -> bool:
        cells = self.sample[:10]
        found = [(cell, moment_in(cell)) for cell in cells if not cell.isdigit()]
        return 2 * sum(bool(m and m.span == (0, len(cell))) for cell, m in found) > len(cells)

    @cached_property
    def holds_numbers(self) -> bool:
        count = sum(map(is_number, self.sample))
        return 2 * count >= len(self.sample) > 0 and not self.holds_moments

    @property
    def counts_rows(self) -> bool:
        first = self.cells[0]
        return first in ("0", "1") and all(
            cell == str(number) for number, cell in enumerate(self.cells, int(first))
        )

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that its numbers show."""
        digits = [parts[0] for cell in self.sample if (parts := split_load(cell))]
        shown = set(filter(None, map(decimal_mark, digits)))
        # Beside 1250, the mark in 1.250 cannot part thousands.
        if not shown and any(re.fullmatch(r"[-+]?\d{4,}", number) for number in digits):
            return set(re.findall("[.,]", "".join(digits)))
        return shown


class Clock(NamedTuple):
    title: str
    times: np.ndarray  # of each row, never falling
    seconds: float | None = None  # in a unit of `times`
    starts: Sequence[datetime] = ()  # the readings of when `times` was 0
    columns: Sequence[Column] = ()  # those that it was read from


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    heads: list[tuple[str, str]]  # the name and the unit of each column that has a title
    rows: list[Row]
    sheet: Sheet
    notes: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> list[Column]:
        width = max(len(self.heads), *map(len, self.rows))
        heads = self.heads + [("", "")] * (width - len(self.heads))
        return [
            Column(i + 1, *heads[i], [row[i] if i < len(row) else "" for row in self.rows])
            for i in range(width)
        ]

    def mark_of(self, column: Column) -> str | None:
        """Return a column's decimal mark, as far as the file shows it."""
        if column.marks:
            return next(iter(column.marks)) if len(column.marks) == 1 else None
        others = {mark for each in self.columns if each.holds_numbers for mark in each.marks}
        if self.sheet.mark or len(others) == 1:
            return self.sheet.mark or others.pop()
        doubtful = next((c for c in column.sample if split_load(c) and re.search("[.,]", c)), None)
        if doubtful is None:
            return None
        # A list that is parted by commas has decimal points, and one by semicolons has commas.
        usual = {",": ".", ";": ","}.get(self.sheet.delimiter)
        has_hundreds = any(re.fullmatch(r"-?\d{3}", cell) for cell in column.sample)
        if usual and usual in doubtful and not has_hundreds:
            return usual
        readings = (f"{parse_load(doubtful, mark).value:g}" for mark in ".,")
        raise Undecided(
            f"The mark in {doubtful!r} may part decimals or thousands: {' or '.join(readings)}.",
            "decimal",
        )

    def values_of(self, column: Column, mark: str | None = None) -> tuple[np.ndarray, str]:
        """Return a column's numbers, with NaN for any other cell, and their unit."""
        mark = mark or self.mark_of(column)
        text = "\n".join(column.cells)
        if ("." if mark == "," else ",") not in text and "_" not in text:
            with suppress(ValueError):  # Plain numbers are read many times faster.
                cells = text.replace(",", ".").split("\n")
                values = np.array([float(cell or "nan") for cell in cells])
                if len(values) == len(column.cells):
                    return np.where(np.isfinite(values), values, np.nan), column.unit
        loads = {cell: _load(cell, mark, column.unit) for cell in set(column.cells)}
        numbers, unit = in_one_unit([loads[cell] for cell in column.cells])
        return np.array(numbers, float), unit or column.unit

    def clock(self, mark: str | None = None) -> Clock | None:
        """Return the time of each row, from dates and times of day or else from a running time."""
        dated = [column for column in self.columns if column.holds_moments][:2]
        clocks = [_dated(dated) or _dated(dated[:1]) or _dated(dated[1:])]
        for column in self.columns:
            if column.holds_numbers and titles.is_time(column.name, column.unit):
                with suppress(ValueError):
                    times, unit = self.values_of(column, mark)
                    seconds = titles.SECONDS.get(unit.lower())
                    clocks.append(Clock(column.title, times, seconds, self.sheet.starts, [column]))
        for clock in filter(None, clocks):
            known = np.flatnonzero(np.isfinite(clock.times))
            steps = np.diff(clock.times[known])
            if len(known) and (steps >= 0).all() and (steps.any() or len(known) == 1):
                rows = np.arange(len(clock.times))
                return clock._replace(times=np.interp(rows, known, clock.times[known]))
        return None


def _load(cell: str, mark: str | None, unit: str) -> Load | None:
    try:
        load = parse_load(cell, mark)
    except ValueError:
        return None
    return Load(load.value, load.unit or unit)


def _dated(columns: Sequence[Column]) -> Clock | None:
    """Read a column of moments, or one of dates and one of times."""
    if not columns:
        return None
    columns = sorted(columns, key=lambda column: ":" in column.sample[0])
    if len(columns) == 2 and ":" in columns[0].sample[0]:
        return None
    found = [moment_in(" ".join(cells)) for cells in zip(*(c.cells for c in columns), strict=True)]
    ways = consistent_readings(list(filter(None, found)))
    if not any(ways):
        return None
    elapsed = [np.array([(moment - way[0]).total_seconds() for moment in way]) for way in ways]
    seconds = min(elapsed, key=lambda each: np.abs(each).max())
    if not np.array_equal(elapsed[0], elapsed[-1]) and np.abs(np.diff(seconds)).max() >= _DAY:
        return None  # Only a log that runs through midnight shows which number is the day.
    starts = [way[0] for way, own in zip(ways, elapsed, strict=True) if (own == seconds).all()]
    if starts[0] - NO_DATE < timedelta(days=365):
        seconds, starts = seconds + _DAY * np.cumsum(np.diff(seconds, prepend=0) < -_DAY / 2), []
    times = np.full(len(found), math.nan)
    times[[moment is not None for moment in found]] = seconds
    return Clock("Time (s)", times, 1.0, starts, columns)
