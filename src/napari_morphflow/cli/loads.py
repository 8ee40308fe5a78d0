"""The options that give a run its loads."""

import argparse
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from napari_morphflow.cli import values
from napari_morphflow.io.load_log import Loads
from napari_morphflow.io.load_search import UNUSED_TABLE
from napari_morphflow.io.load_table import TABLE_SUFFIXES, read_loads
from napari_morphflow.io.loads import FORCES, STRESSES, load_text, unit_name
from napari_morphflow.io.scan_series import ScanSeries

_CHOICES = ("column", "table", "decimal", "holds", "times")


def add_load_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("loads").add_argument
    add(
        "--loads",
        nargs="+",
        type=_load,
        metavar="N",
        help="A load for each deformed scan, such as 2.5 or 2.5kN, or one file: a table, or the "
        "testing machine's log. Default: those in the scans' names, or in the folder's table.",
    )
    add("--load-column", metavar="TITLE", help="The file's column of loads, or its number.")
    add("--load-table", metavar="NAME", help="Its table, sheet or specimen, or that one's number.")
    add("--load-decimal", choices=(".", ","), metavar="MARK", help="Its decimal mark.")
    add(
        "--load-holds",
        nargs="+",
        type=int,
        metavar="N",
        help="The hold or row of each deformed scan, counted from 1.",
    )
    add(
        "--load-times",
        nargs="+",
        type=_time,
        metavar="TIME",
        help="When each was scanned: in the log's time, such as 600 or 600:1500, or as a date, "
        "such as 2025-03-03T10:15.",
    )


def chosen_loads(
    options: argparse.Namespace, test: ScanSeries, names: list[str]
) -> tuple[Sequence[float | str | None], list[str]]:
    """Return the loads, and the test's notes with those on the loads."""
    choices = {name: getattr(options, f"load_{name}") for name in _CHOICES}
    given = [f"--load-{name}" for name, choice in choices.items() if choice is not None]
    if not options.loads and not given:
        advice = " Give it with --loads."
        return test.loads, [note + advice * note.startswith(UNUSED_TABLE) for note in test.notes]
    replaced = test.loads.notes if isinstance(test.loads, Loads) else []
    notes = [n for n in test.notes if n not in replaced and not n.startswith(UNUSED_TABLE)]
    *others, last = options.loads or [*map(str, test.load_files)] or [0.0]
    is_file = isinstance(last, str) and not others
    if is_file and (Path(last).is_file() or last.lower().endswith(TABLE_SUFFIXES)):
        loads = read_loads(last, names, scans=test.scans, **choices)
        return loads, notes + loads.notes
    if given:
        raise ValueError(f"{given[0]} needs one file of loads. Give it with --loads.")
    if isinstance(last, str) and unit_name(last) in (*FORCES, *STRESSES):  # as in --loads 5 10 kN
        return [word if isinstance(word, str) else load_text(word, last) for word in others], notes
    return options.loads, notes


def _load(text: str) -> float | str:
    """Read a bare number. A load with a unit, a unit alone and a file's name stay text."""
    return values.number(text) if re.fullmatch(r"[-+−]?[\d.,]+(e[-+]?\d+)?", text) else text


def _time(text: str) -> datetime | float | tuple[float, ...]:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not like 2025-03-03T10:15") from None
    if re.search(r"(^|:)0\d|^\d\d?:\d\d$", text):
        raise argparse.ArgumentTypeError(f"{text!r} may be a time of day. Write its date before it")
    return tuple(map(values.number, text.split(":"))) if ":" in text else values.number(text)
