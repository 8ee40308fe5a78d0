"""A run's log of loads, as one part that its stages share."""

import hashlib
import shutil
from dataclasses import replace
from pathlib import Path
from weakref import WeakValueDictionary

from napari_morphflow.io.holds import Span
from napari_morphflow.io.load_log import LoadLog
from napari_morphflow.io.store.folder import SIGNS_OF_DAMAGE, Record, plain
from napari_morphflow.io.store.parts import read_arrays, write_arrays
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.stage_names import named

_LOST = "The saved run has lost its curve of the loads ({}). Read their file again."
_opened: WeakValueDictionary[str, LoadLog] = WeakValueDictionary()


def write_log(log: LoadLog | None, rows: Span | None, folder: Path) -> Record | None:
    """Write a log unless the run holds it already, and return a stage's record of it."""
    if log is None:
        return None
    arrays = {str(index): values for index, values in enumerate(log.columns.values())}
    content = hashlib.sha256(b"|".join(values.tobytes() for values in arrays.values()))
    part = folder / f"log0-{content.hexdigest()[:8]}"
    try:
        read_arrays(part)
    except SIGNS_OF_DAMAGE:  # It is not there yet, or is damaged.
        shutil.rmtree(part, ignore_errors=True)
        write_arrays(part, arrays)
    details = {key: value for key, value in vars(log).items() if key != "columns"}
    return plain({"arrays": part.name, "titles": list(log.columns), **details, "rows": rows})


def with_log(stage: Result, saved: Record | None, folder: Path) -> Result:
    """Give a stage its log. No field depends on it, so its loss is only a warning."""
    if not saved:
        return stage
    part = folder / Path(saved["arrays"]).name
    key = repr((part, saved | {"rows": None}))
    if (log := _opened.get(key)) is None:
        try:
            columns = dict(zip(saved["titles"], read_arrays(part).values(), strict=True))
        except SIGNS_OF_DAMAGE:
            return replace(stage, warnings=(*stage.warnings, _LOST.format(part.name)))
        _opened[key] = log = LoadLog(
            columns=columns,
            load_column=saved["load_column"],
            load_unit=saved["load_unit"],
            source=saved["source"],
            reference_rows=_span(saved["reference_rows"]),
        )
    return named(stage, load_log=log, log_rows=_span(saved["rows"]))


def _span(rows: list[int] | None) -> Span | None:
    return (rows[0], rows[1]) if rows else None
