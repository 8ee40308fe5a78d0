"""Which table and which column hold the loads. Where two may, neither is taken."""

from collections.abc import Iterable, Sequence

import numpy as np

from napari_morphflow.io.loads import FORCES, Undecided
from napari_morphflow.io.tables import titles
from napari_morphflow.io.tables.table import Column, Table

_MOST_LISTED = 12
_SUMMARY_ROWS = 2  # a peak and a valley
_NO_RANK = 99


def choose_table(
    tables: Sequence[Table], wanted: int | str | None = None, column: int | str | None = None
) -> Table:
    if not tables:
        raise ValueError("No column holds numbers.")
    if wanted is not None:
        found = [t for n, t in enumerate(tables, 1) if str(wanted) == str(n)]
        found = found or [t for t in tables if _fold(str(wanted)) in _fold(t.name)]
        if len(found) != 1:
            problem = f"There is no single table {wanted!r}. There are {_tables(tables, tables)}."
            raise Undecided(problem, "table")
        return found[0]
    found = list(tables)
    if isinstance(column, str) and not column.isdigit():
        found = [table for table in tables if _named(table, column)] or found
    # A short table with no time, beside one that has a time, is a header or a summary.
    timed = [t for t in found if any(titles.is_time(*head) for head in t.heads) and has_loads(t)]
    longest = max((len(table.rows) for table in timed), default=0)
    found = [t for t in found if t in timed or len(t.rows) > min(_SUMMARY_ROWS, longest - 1)]
    found = [table for table in found if _best_rank(table) < titles.SECOND_BEST] or found
    found = [table for table in found if _has_load_unit(table)] or found
    found = [table for table in found if has_loads(table)] or found
    found = [table for table in found if len(table.rows) > 1] or found
    if len(found) > 1:
        problem = f"Several tables or specimens may hold the loads: {_tables(found, tables)}."
        raise Undecided(problem, "table")
    return found[0]


def choose_column(table: Table, wanted: int | str | None = None) -> Column:
    numeric = [column for column in table.columns if column.holds_numbers]
    if wanted is not None:
        found = _named(table, wanted)
        if len(found) != 1:
            problem = f"There is no single column {wanted!r} of numbers. There are"
            raise Undecided(f"{problem} {_columns(numeric)}.", "column")
        return found[0]
    if table.heads and numeric and numeric[-1].number > len(table.heads):
        problem = "There are more columns than titles, so these may be shifted"
        raise Undecided(f"{problem}: {_columns(numeric)}.", "column")
    best = _best_rank(table)
    found = [column for column in numeric if _rank(column) == best]
    if best == _NO_RANK:
        if any(titles.load_rank(*head) is not None for head in table.heads):
            found = []  # The column of the loads is empty.
        found = [c for c in found if not titles.is_never_load(c.name, c.unit)]
        found = [column for column in found if not column.counts_rows] or found
    if not found:
        raise Undecided(f"No column holds loads. There are {_columns(numeric)}.", "column")
    if not all(_are_one_force(table, found[0], other) for other in found[1:]):
        raise Undecided(f"Several columns may hold the loads: {_columns(found)}.", "column")
    return found[0]


def _rank(column: Column) -> int:
    rank = titles.load_rank(column.name, column.unit)
    is_count = not column.name and column.unit == "N" and column.counts_rows
    return _NO_RANK if rank is None or is_count or not column.holds_numbers else rank


def _best_rank(table: Table) -> int:
    return min(map(_rank, table.columns))


def has_loads(table: Table) -> bool:
    return _best_rank(table) < _NO_RANK


def _has_load_unit(table: Table) -> bool:
    """A header's "Load cell" has numbers below it too, but a long table needs no unit."""
    has_unit = any(c.unit for c in table.columns if _rank(c) < _NO_RANK)
    return has_unit or (has_loads(table) and sum(c.holds_numbers for c in table.columns) > 1)


def _are_one_force(table: Table, first: Column, second: Column) -> bool:
    """Say whether two columns give the same force in different units."""
    if first.unit == second.unit or not {first.unit, second.unit} <= FORCES.keys():
        return False
    one, other = (table.values_of(c)[0] * FORCES[c.unit] for c in (first, second))
    return np.allclose(one, other, 0, 1e-3 * np.nanmax(np.abs(one), initial=0), equal_nan=True)


def _named(table: Table, wanted: int | str) -> list[Column]:
    numeric, text = [c for c in table.columns if c.holds_numbers], _fold(str(wanted))
    if text.isdigit():
        return [column for column in numeric if column.number == int(text)]
    exact = [column for column in numeric if text in (_fold(column.title), _fold(column.name))]
    name, unit = titles.split_title(str(wanted))
    exact = exact or [c for c in numeric if (_fold(c.name), c.unit) == (_fold(name), unit)]
    return exact or [column for column in numeric if text in _fold(column.title)]


def _fold(text: str) -> str:
    return "".join(text.casefold().split())


def _tables(found: Sequence[Table], tables: Sequence[Table]) -> str:
    return listed(f"{tables.index(t) + 1} ({t.name}; {len(t.rows)} rows)" for t in found)


def _columns(columns: Sequence[Column]) -> str:
    return listed(f'{column.number} "{column.title}"' for column in columns) or "none with numbers"


def listed(items: Iterable[str]) -> str:
    texts = list(items)
    return ", ".join(texts[:_MOST_LISTED] + ["…"] * (len(texts) > _MOST_LISTED))
