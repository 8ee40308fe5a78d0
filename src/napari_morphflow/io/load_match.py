"""Which rows of a table belong to which scan: by name, by time, or else in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from numbers import Real
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.io.holds import Span, find_holds
from napari_morphflow.io.load_log import LoadLog, load_at, rows_between
from napari_morphflow.io.loads import Undecided
from napari_morphflow.io.readers.text import fold_name
from napari_morphflow.io.stage_order import names_the_reference
from napari_morphflow.io.tables.choice import listed
from napari_morphflow.io.tables.table import Clock, Column, Table

_UNLOADED = 0.1  # of the peak; a preload is less
_SETTLING = 0.1  # of a hold's load
_LONGEST_LIST = 1000  # rows; a longer table is not searched for names


class Match(NamedTuple):
    rows: list[Span | None]  # of the reference, then of each stage
    how: str
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Matcher:
    """Matches the stages that are called `names`, and their reference, to the rows of a log."""

    table: Table
    log: LoadLog
    clock: Clock | None
    travel: np.ndarray | None
    names: Sequence[str]

    @cached_property
    def holds(self) -> list[Span]:
        """The holds of a log. A list of loads has none."""
        if self._listed_rows <= len(self.names) + 1:
            return []
        found = find_holds(self.log.time, self.log.load, self.travel, len(self.names) + 1)
        # Two equal loads in a short list are no hold.
        is_short = len(self.log.load) < 2 * len(self.names) + 2
        return [] if is_short and sum(b - a for a, b in found) < len(self.log.load) else found

    @property
    def places(self) -> list[Span]:
        """What `holds=` counts: the holds, or else the rows."""
        return self.holds or [(row, row + 1) for row in range(len(self.log.load))]

    def chosen(self, numbers: Sequence[int | None]) -> Match:
        places = self.places
        numbers = self._with_reference(numbers, "holds")
        if not all(number is None or number in range(1, len(places) + 1) for number in numbers):
            raise ValueError(f"The numbers in `holds` must be from 1 to {len(places)}, or None.")
        rows = [None if number is None else places[int(number) - 1] for number in numbers]
        return Match(rows, f"by the {'holds' if self.holds else 'rows'} that were chosen")

    def at(self, times: Sequence[Any]) -> Match:
        """Match by times that the user gives: moments, or times of the log, or pairs of these."""
        times = self._with_reference(times, "times")
        if all(time is None or isinstance(time, datetime) for time in times):
            if match := self._by_moments([time and time.replace(tzinfo=None) for time in times]):
                return match
            raise self._undecided("The times do not fit the log.")
        return Match([self._rows_at(time) for time in times], "by the times that were given")

    def found(self, readings: Sequence[Sequence[datetime | None]] = ()) -> Match:
        """Match without help. `readings` are the ways to read when each scan was taken."""
        if match := self._by_names():
            return match
        if self._listed_rows <= len(self.names) + 1:
            return self._by_rows()
        timed = list(filter(None, map(self._by_moments, readings)))
        timed = [match for match in timed if not match.doubts] or timed
        if timed and all(match.rows[1:] == timed[0].rows[1:] for match in timed):
            return timed[0]
        match = self._by_holds()
        if readings and self.clock and self.clock.seconds:
            return match._replace(doubts=(*match.doubts, "The scans' times did not settle it."))
        return match

    @cached_property
    def _listed_rows(self) -> int:
        """The number of rows, without any empty ones that are left over at the end."""
        filled = np.flatnonzero(np.isfinite(self.log.load)).max(initial=-1) + 1
        return max(int(filled), min(len(self.log.load), len(self.names) + 1))

    def _with_reference(self, values: Sequence[Any], keyword: str) -> list[Any]:
        if len(values) - len(self.names) not in (0, 1):
            raise ValueError(
                f"There are {len(values)} `{keyword}` for {len(self.names)} stage(s). Give one "
                "for each, and perhaps one for the reference before them."
            )
        return [None, *values][-len(self.names) - 1 :]

    def _rows_at(self, time: Any) -> Span | None:
        if time is None:
            return None
        ends = list(time) if isinstance(time, tuple | list | np.ndarray) else [time, time]
        first, last = self.log.time[[0, -1]]
        if len(ends) != 2 or not all(isinstance(e, Real) and first <= e <= last for e in ends):
            raise ValueError(
                f"One of the `times` is {time!r}. Give a number from {first:g} to {last:g}, as in "
                f'the column "{next(iter(self.log.columns))}", or a pair (start, stop).'
            )
        hold = self._hold_at(ends[0]) if ends[0] == ends[1] else None
        return hold or rows_between(self.log, *sorted(ends))

    def _hold_at(self, time: float) -> Span | None:
        times = self.log.time
        return next((h for h in self.holds if times[h[0]] <= time <= times[h[1] - 1]), None)

    def _hold_from(self, time: float) -> Span | None:
        """Return the hold of a scan that began then, when the load may still have been settling."""
        hold = next((h for h in self.holds if time <= self.log.time[h[1] - 1]), None)
        if hold is None or self._hold_at(time):
            return hold
        before = rows_between(self.log, time, self.log.time[hold[0]])
        change = np.abs(self.log.load[slice(*before)] - self.log.load[hold[0]]).max()
        is_near = time >= self.log.time[0] and change <= _SETTLING * abs(self.log.load[hold[0]])
        return hold if is_near else None

    @cached_property
    def _rows_named(self) -> list[list[int]]:
        """The rows that name each stage, in the column that names most of them."""
        best: list[list[int]] = [[] for _ in self.names]
        for column in self.table.columns:
            is_load = column.title == self.log.load_column
            if is_load or len(cells := set(column.cells)) > _LONGEST_LIST:
                continue
            forms = {c: {fold_name(c), fold_name(PureWindowsPath(c).stem)} for c in cells}
            if column.holds_numbers:  # The stem of 1.5 is no name.
                forms = {cell: {fold_name(cell)} for cell in cells}
            rows = []
            for name in map(fold_name, self.names):
                own = {c for c in cells if fold_name(c) == name}
                own = own or {c for c in cells if name in forms[c]}
                rows.append([i for i, c in enumerate(column.cells) if c in own] if own else [])
            if all(rows) or not column.holds_numbers:
                best = max(best, rows, key=lambda each: sum(map(bool, each)))
        return best

    def _by_names(self) -> Match | None:
        rows = self._rows_named
        if not all(rows) or (self.holds and all(name.isdigit() for name in self.names)):
            return None
        for name, own in zip(self.names, rows, strict=True):
            is_steady = len(own) == 1 or bool(self.holds) or np.ptp(self.log.load[own]) == 0
            if own[-1] - own[0] >= len(own) or not is_steady:
                raise self._undecided(f"{name} stands in several rows.")
        spans = [(own[0], own[-1] + 1) for own in rows]
        if self.holds:  # A name in one row of a log marks its hold.
            spans = [(b - a == 1 and self._hold_at(self.log.time[a])) or (a, b) for a, b in spans]
        is_first_left = self._listed_rows == len(rows) + 1 and min(spans)[0] == 1
        return Match([(0, 1) if is_first_left else None, *spans], "by the scans' names")

    def _by_rows(self) -> Match:
        count, stages = self._listed_rows, len(self.names)
        rows: list[Span | None] = [(row, row + 1) for row in range(count)]
        if count < stages:
            raise self._mismatch()
        for index, (name, own) in enumerate(zip(self.names, self._rows_named, strict=True)):
            if own and own != [index + count - stages]:
                lacking = self.names[self._rows_named.index([])]
                raise self._undecided(f"It names {name}, but not {lacking}.")
        sizes = np.abs(self.log.load[:count])
        is_unloaded = not sizes[0] > _UNLOADED * np.nanmax(sizes, initial=0)
        is_named = any(map(names_the_reference, self.table.rows[0]))
        is_zeroth = any(c.counts_rows and c.cells[0] == "0" for c in self._other_columns())
        if count > stages:
            is_told = is_named or is_zeroth or any(self._rows_named)
            if not (is_told or is_unloaded or sizes[0] <= sizes.min()):
                problem = "It has a row too many, and the first does not look like the reference's."
                raise self._undecided(problem)
            return Match(rows, "row by row, the first being the reference's")
        if stages > 1 and (is_named or (is_zeroth and is_unloaded)) and not self._rows_named[0]:
            problem = "Its first row is the reference's, so a stage has none."
            raise self._undecided(problem)
        doubt = "The first stage has no load. If its row is the reference's, a row is missing."
        return Match([None, *rows], "row by row", (doubt,) * bool(sizes[0] == 0))

    def _other_columns(self) -> list[Column]:
        return [column for column in self.table.columns if column.title != self.log.load_column]

    def _by_moments(self, moments: Sequence[datetime | None]) -> Match | None:
        clock, known = self.clock, [moment for moment in moments if moment]
        if clock is None or clock.seconds is None or not all(moments[1:]):
            return None

        def times_from(start: datetime) -> np.ndarray:
            return np.array([(m - start).total_seconds() for m in known]) / clock.seconds

        def match(rows: Sequence[Span | None], *doubts: str) -> Match:
            return Match([None, *rows][-len(moments) :], "by the scans' times", doubts)

        first, last = self.log.time[[0, -1]]
        for times in map(times_from, clock.starts):
            stages = times[-len(self.names) :]
            if all(map(self._hold_from, stages)):
                return match(list(map(self._hold_from, times)))
            is_ramp = 2 * len(self.holds) <= len(self.names) + 1
            if is_ramp and first <= stages.min() and stages.max() <= last:
                rows = [rows_between(self.log, t, t) if t >= first else None for t in times]
                return match(rows, "The load was not held, so it is that at each scan's time.")
        # The clocks differ, or the log has only a running time. Still the intervals must agree.
        times = times_from(known[0])
        starts = self.log.time[[start for start, _ in self.holds]]
        shifts = (starts[:, None] - times).ravel() + 1e-9 * (last - first)
        ways = {tuple(map(self._hold_at, times + shift)) for shift in shifts}
        whole = [way for way in ways if all(way)]
        whole = [way for way in whole if len(set(way)) == len(way)] or whole
        if len(whole) != 1 or len(set(whole[0])) < 3:
            return None
        doubt = "The log's clock is not the scanner's, so only the intervals were compared."
        return match(whole[0], doubt)

    def _by_holds(self) -> Match:
        holds, stages = self.holds, len(self.names)
        if not holds:
            raise self._mismatch()
        sizes = np.abs([self.log.reading(hold) or 0.0 for hold in holds])
        is_idle = sizes <= _UNLOADED * np.nanmax(np.abs(self.log.load))
        if len(holds) == stages and not is_idle[0]:
            return Match([None, *holds], "by its holds in order")
        # The machine may have stood unloaded before the reference, and after the last scan.
        firsts = [
            first
            for first in range(len(holds) - stages)
            if is_idle[: first + 1].all() and is_idle[first + stages + 1 :].all()
        ]
        if not firsts and len(holds) == stages + 1 and sizes[0] == sizes.min():
            firsts = [0]
        if len(firsts) != 1:
            problem = f"It has {len(holds)} holds for the reference and {stages} stage(s)."
            raise self._undecided(problem)
        spare = len(holds) - stages - 1
        doubt = f"{spare} unloaded hold(s) at its ends were taken to have no scan."
        rows: list[Span | None] = [*holds[firsts[0] : firsts[0] + stages + 1]]
        return Match(rows, "by its holds in order", (doubt,) * bool(spare))

    def _mismatch(self) -> Undecided:
        count, stages = self._listed_rows, len(self.names)
        if count > 3 * (stages + 1):
            return Undecided(f"Its {count} rows show no hold for the {stages} stage(s).", "times")
        return self._undecided(f"It has {count} loads for {stages} stage(s).")

    def _undecided(self, problem: str) -> Undecided:
        return Undecided(problem, "holds", self._offer())

    def _offer(self) -> str:
        if not self.holds:
            rows = range(min(len(self.log.load), _LONGEST_LIST))
            texts = (f"{row + 1} ({load_at(self.log, (row, row + 1)) or 'empty'})" for row in rows)
            return f"The rows are {listed(texts)}."
        return f"The holds are {listed(map(self._described, range(len(self.holds))))}."

    def _described(self, index: int) -> str:
        hold = self.holds[index]
        return f"{index + 1} ({load_at(self.log, hold)}, {span_text(self.log, hold)})"

    def log_for(self, match: Match) -> LoadLog:
        return replace(self.log, reference_rows=match.rows[0])


def span_text(log: LoadLog, rows: Span) -> str:
    """Return when these rows were logged, such as "1460 to 2650 s"."""
    title, (start, stop) = next(iter(log.columns)), log.time[[rows[0], rows[1] - 1]]
    text = f"{start:.7g}" if start == stop else f"{start:.7g} to {stop:.7g}"
    unit = re.search(r"\((\w+)\)$", title)
    return f"{text} {unit[1]}" if unit else f"{title.lower()} {text}"
