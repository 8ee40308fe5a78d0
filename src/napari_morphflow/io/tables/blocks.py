"""Finding the tables among the headers, summaries and closing rows of a sheet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from napari_morphflow.io.tables import titles
from napari_morphflow.io.tables.machines import without_header
from napari_morphflow.io.tables.sheets import Row, Sheet
from napari_morphflow.io.tables.table import Table, is_blank, is_number

_LONGEST_HEAD = 60  # rows
_RULE = re.compile(r"[-=_*]{3,}")
_NUMBER_START = re.compile(r"[-+]?[.,]?\d")
_FLAG = re.compile(r"-?[01]?([.,]0+)?")
_CLOSING = re.compile(
    r"(max(imum)?|min(imum)?|mean|average|avg|median|total|sum(me)?|mittel(wert)?|count|ende"
    r"|std\.? ?(dev)?|standard ?(deviation|abweichung)|(test )?end( of .*)?|eof)\W*",
    re.IGNORECASE,
)


class _Head(NamedTuple):
    heads: list[tuple[str, str]]
    first: int  # its rows among those that were waiting
    last: int
    is_sure: bool


def tables_in(sheets: Sequence[Sheet]) -> list[Table]:
    tables: list[Table] = []
    for sheet in map(without_header, sheets):
        for table in _joined([_without_closing_rows(block) for block in _blocks(sheet)]):
            tables += _by_specimen(table)
    return tables


def _blocks(sheet: Sheet) -> list[Table]:
    """Split a sheet wherever titles stand above numbers."""
    blocks: list[Table] = []
    waiting: list[Row] = []  # the rows since the last one of data
    numeric: list[int] = []  # the columns in which the open block began with numbers
    for line, row in enumerate(sheet.rows, 1):
        if numeric and not waiting and _goes_on(row, numeric):
            blocks[-1].rows.append(row)
            continue
        if all(not cell or _RULE.fullmatch(cell) for cell in row):
            continue
        own = [index for index, cell in enumerate(row) if is_number(cell)]
        head = _head(waiting, own) if own else None
        name = f"{sheet.name}, row {line}" if sheet.name else f"line {line}"
        if head and (head.is_sure or own != numeric or not blocks[-1].heads):
            unloaded = [r for r in waiting[head.last + 1 :] if _is_without_numbers(r, own)]
            caption = " ".join(filter(None, waiting[head.first - 1])) if head.first else ""
            name += f", {caption[:40]}" if caption else ""
            blocks.append(Table(name, head.heads, [*unloaded, row], sheet))
            waiting, numeric = [], own
        elif own and blocks and _fits(row, own, numeric):
            blocks[-1].rows.extend([*waiting, row])
            waiting = []
        elif own and not (blocks and blocks[-1].heads):
            blocks.append(Table(name, [], [row], sheet))
            waiting, numeric = [], own
        else:
            waiting.append(row)
    if blocks:
        blocks[-1].rows.extend(row for row in waiting if not _is_footer(row, numeric, blocks[-1]))
    return blocks


def _goes_on(row: Row, numeric: list[int]) -> bool:
    """A quick test, which most rows of a log pass."""
    match = _NUMBER_START.match
    return len(row) > numeric[-1] and bool(match(row[numeric[0]]) and match(row[numeric[-1]]))


def _fits(row: Row, own: list[int], numeric: list[int]) -> bool:
    words = [i for i in numeric if i < len(row) and i not in own and not is_blank(row[i])]
    return len(set(own) & set(numeric)) > len(words)


def _is_without_numbers(row: Row, numeric: list[int]) -> bool:
    """Say whether a row is that of a scan with no load."""
    return not is_blank(row[0]) and all(map(is_blank, row[numeric[0] :])) and len(row) > 1


def _is_footer(row: Row, numeric: list[int], table: Table) -> bool:
    if any(row[1:]):
        return not any(row[i] for i in numeric if 0 < i < len(row))
    is_sentence = len(row[0].split()) > max(2, len(table.rows[-1][0].split())) or ":" in row[0]
    return is_sentence or (numeric[0] == 0 and len(table.rows[-1]) > 1)


def _head(waiting: list[Row], own: list[int]) -> _Head | None:
    """Return the titles and units that stand above a row with numbers in the columns `own`."""
    names, units = [], []
    for index in reversed(range(max(len(waiting) - _LONGEST_HEAD, 0), len(waiting))):
        row = waiting[index]
        if any(map(is_number, row)):
            break
        above = [row[i] for i in own if i < len(row) and not is_blank(row[i])]
        # The first column, which often counts the rows, needs no title.
        covers = all(i == 0 or (i < len(row) and row[i]) for i in own)
        is_named = any(map(titles.names_a_quantity, above))
        if any(map(titles.is_unit, above)) and not is_named:
            units.append(index)
        elif above and (covers or (is_named and sum(map(bool, row)) > 1)):
            is_sure = is_named or any(titles.is_unit(titles.split_title(c)[1]) for c in above)
            names.append((index, is_sure))
    if not names and not units:
        return None
    if units and any(index == units[0] - 1 for index, _ in names):
        title = units[0] - 1
    else:
        title = max(names, key=lambda each: each[1])[0] if names else units[0]
    below = units[0] if units and units[0] >= title - 1 else title
    heads = [titles.split_title(cell) for cell in waiting[title]]
    if below != title or not names:
        pairs = zip_longest(waiting[title] if names else [], waiting[below], fillvalue="")
        stated = [(name, titles.bare_unit(unit)) for name, unit in pairs]
        heads = [(name, unit) if unit else titles.split_title(name) for name, unit in stated]
    while heads and not any(heads[-1]):
        heads.pop()
    is_sure = bool(units) or any(sure for _, sure in names)
    return _Head(heads, min(title, below), max(title, below), is_sure)


def _without_closing_rows(table: Table) -> Table:
    rows, count = table.rows, len(table.rows)
    while count > 1 and _CLOSING.fullmatch(next(filter(None, rows[count - 1]))):
        count -= 1
    # A machine's closing row is all zeros and flags, and sets the time back.
    time = next((i for i, head in enumerate(table.heads) if titles.is_time(*head)), None)
    if count > 1 and time is not None and all(map(_FLAG.fullmatch, rows[count - 1])):
        count -= _is_zero(rows[count - 1], time) and not _is_zero(rows[count - 2], time)
    if count == len(rows):
        return table
    note = f"Left out, as no reading: the closing row {', '.join(filter(None, rows[count]))}."
    return replace(table, rows=rows[:count], notes=(note,))


def _is_zero(row: Row, index: int) -> bool:
    return index < len(row) and bool(re.fullmatch(r"0[0.,]*", row[index]))


def _joined(blocks: list[Table]) -> list[Table]:
    """Join the blocks that have the same titles, unless the time starts again."""
    tables: list[Table] = []
    for block in blocks:
        earlier = next((t for t in reversed(tables) if t.heads == block.heads), None)
        if earlier is not None and block.heads and _continues(earlier, block):
            earlier.rows.extend(block.rows)
        else:
            tables.append(block)
    return tables


def _continues(earlier: Table, block: Table) -> bool:
    if replace(block, rows=block.rows[:2]).clock() is None:
        return block.sheet.is_one_test
    return replace(block, rows=earlier.rows[-1:] + block.rows[:2]).clock() is not None


def _by_specimen(table: Table) -> Iterator[Table]:
    """Split a table that lists several specimens, each in several rows."""
    for index, (name, _) in enumerate(table.heads):
        if titles.is_specimen(name):
            groups: dict[str, list[Row]] = {}
            for row, cell in zip(table.rows, table.columns[index].cells, strict=True):
                groups.setdefault(cell or next(reversed(groups), ""), []).append(row)
            if 1 < len(groups) <= len(table.rows) / 2:
                yield from (replace(table, name=f"{name} {k}", rows=v) for k, v in groups.items())
                return
    yield table
