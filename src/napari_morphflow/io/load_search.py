"""Finding the table of loads that lies beside a test's scans."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_morphflow.io.load_log import Loads
from napari_morphflow.io.load_table import TABLE_SUFFIXES, read_loads, read_tables
from napari_morphflow.io.loads import Undecided, in_one_unit, parse_load
from napari_morphflow.io.readers.text import untrimmed_lines, wide_encoding
from napari_morphflow.io.store.folder import is_run
from napari_morphflow.io.tables.blocks import tables_in
from napari_morphflow.io.tables.choice import has_loads
from napari_morphflow.io.tables.sheets import WORKBOOKS, text_sheet
from napari_morphflow.io.tables.table import Table
from napari_morphflow.io.tables.titles import load_rank
from napari_morphflow.io.volume import Volume

UNUSED_TABLE = "A table of loads was not used"
_MOST_FILES = 50
_START_BYTES = 2**17  # of a text, in which the titles are looked for
_NOMINAL = 0.1  # of the peak; by so much may a load in a name differ from the measured one


def load_files_in(folder: Path, scans: Sequence[Path]) -> list[Path]:
    """Return the files with a column of loads, in a folder and its subfolders that are no scans."""
    folders = [folder, *(e for e in sorted(folder.iterdir()) if e.is_dir() and e not in scans)]
    files = []
    for each in folders:
        with suppress(OSError):
            files += [] if is_run(each) else sorted(filter(_is_table, each.iterdir()))
    return list(filter(_holds_loads, files[:_MOST_FILES]))


def loads_from(
    files: Sequence[Path], scans: Sequence[Volume], named: list[str | None]
) -> tuple[list[str | None], list[str]]:
    """Return the stages' loads, and notes. Those in the names, `named`, are never replaced."""
    found, notes = [], []
    for file in files:
        try:
            found.append(read_loads(file, [scan.name for scan in scans[1:]], scans=scans))
        except (ValueError, OSError) as error:
            problem = error.problem if isinstance(error, Undecided) else str(error)
            notes.append(f"{UNUSED_TABLE}. {problem.replace(str(file), file.name)}")
    if not found:
        return named, notes
    best = max(found, key=lambda loads: len(loads.log.load) if loads.log else 0)
    sources = " and ".join(loads.log.source for loads in found if loads.log)
    if any(loads != best for loads in found):
        return named, [*notes, f"{UNUSED_TABLE}: {sources} give different loads."]
    if not any(named):
        return best, [*best.notes, *notes]
    if not _agree(named, best):
        listed = ", ".join(load or "none" for load in best)
        return named, [*notes, f"{UNUSED_TABLE}: {sources} gives {listed}, unlike the names."]
    column = best.log and best.log.load_column
    note = f'The loads are those in the names, and the curve is the column "{column}" of {sources}.'
    return Loads(named, best.log, best.rows, [note]), [note, *notes]


def _is_table(file: Path) -> bool:
    is_hidden = file.name.startswith((".", "~$"))
    return file.suffix.lower() in TABLE_SUFFIXES and not is_hidden and file.is_file()


def _holds_loads(file: Path) -> bool:
    with suppress(ValueError, OSError):
        with open(file, "rb") as opened:
            start = opened.read(_START_BYTES)
        if start.startswith(WORKBOOKS):
            tables = read_tables(file)
        elif b"\0" in start[:1024] and not wide_encoding(start):
            return False
        else:
            tables = tables_in([text_sheet(untrimmed_lines(start))])
        if any(has_loads(table) and not _is_crack_table(table) for table in tables):
            return True
    return load_rank(file.stem, "") is not None or file.suffix.lower() in (".mtr", ".tra", ".lvm")


def _is_crack_table(table: Table) -> bool:
    """Our own export repeats the loads of an earlier run."""
    return [name for name, _ in table.heads[:3]] == ["stage", "load", "crack"]


def _agree(named: Sequence[str | None], measured: Sequence[str | None]) -> bool:
    try:
        values, _ = in_one_unit([parse_load(t) if t else None for t in (*named, *measured)])
    except ValueError:
        return False
    nominal, actual = np.abs(np.array(values, float)).reshape(2, -1)
    return not (np.abs(nominal - actual) > _NOMINAL * np.nanmax(nominal)).any()
