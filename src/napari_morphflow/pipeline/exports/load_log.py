"""The testing machine's whole curve with the scans marked, as a plot or a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.io.holds import Span
from napari_morphflow.io.load_log import LoadLog, drawn_rows
from napari_morphflow.pipeline.exports.volumes import stages_of
from napari_morphflow.pipeline.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LogChart(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    marks: list[tuple[str, float, float]]  # the name, x and y of each scan
    titles: tuple[str, str]  # of x and y


def export_load_log(
    results: Result | Sequence[Result],
    path: PathLike,
    *,
    against: str | None = None,
    overwrite: bool = False,
) -> None:
    """Plot the testing machine's whole curve with the scans marked, or write it as a table.

    Parameters
    ----------
    results : Result or sequence of Result
        The stages of a run whose loads came from `read_loads`.
    path : path
        The file, ending in .csv, .png, .svg or .pdf. A table has every column.
    against : str, optional
        The column along which the load is plotted, such as "Clip gauge". A part of its title
        will do. Unless given, it is the time.
    overwrite : bool, optional
        Replace a file that exists.

    Raises
    ------
    ValueError
        The run has no log, or the log has no such column.
    OSError
        The file exists, or cannot be written.
    """
    suffix = checked_suffix(path, (".csv", ".png", ".svg", ".pdf"))
    stages = stages_of(results, Result)
    if suffix == ".csv":
        log = _checked_log(stages)
        scans = np.full(len(log.load), "", object)
        for name, rows in scans_on(log, stages):
            scans[slice(*rows)] = name
        table = zip(*(values.tolist() for values in log.columns.values()), scans, strict=True)
        write_csv(path, [*log.columns, "scan"], list(map(list, table)), overwrite=overwrite)
        return
    from napari_morphflow.io.exports.figures import save_figure  # Matplotlib is slow to import.

    figure = log_figure(stages, against)
    with new_file(path, overwrite=overwrite) as draft:
        save_figure(figure, draft, suffix[1:])


def log_of(stages: Sequence[Result]) -> LoadLog | None:
    return next((stage.load_log for stage in reversed(stages) if stage.load_log), None)


def axes_of(log: LoadLog) -> list[str]:
    """Return the columns against which the load can be plotted, the time first."""
    return [title for title in log.columns if title != log.load_column]


def scans_on(log: LoadLog, stages: Sequence[Result]) -> list[tuple[str, Span]]:
    named = [("Reference", log.reference_rows)] + [
        (stage.label or f"Stage {number}", stage.log_rows if stage.load_log is log else None)
        for number, stage in enumerate(stages, 1)
    ]
    return [(name, rows) for name, rows in named if rows]


def log_chart(stages: Sequence[Result], against: str | None = None) -> LogChart:
    log = _checked_log(stages)
    axes = axes_of(log)
    found = [title for title in axes if title == against] if against else axes[:1]
    found = found or [title for title in axes if str(against).casefold() in title.casefold()]
    if len(found) != 1:
        raise ValueError(f"The log has no single column {against!r}. It has {', '.join(axes)}.")
    points = [(n, log.reading(r, found[0]), log.reading(r)) for n, r in scans_on(log, stages)]
    marks = [(name, x, y) for name, x, y in points if x is not None and y is not None]
    rows = drawn_rows(log)
    return LogChart(log.columns[found[0]][rows], log.load[rows], marks, (found[0], log.load_column))


def log_figure(stages: Sequence[Result], against: str | None = None) -> "Figure":
    from napari_morphflow.io.exports.figures import marked_figure

    return marked_figure(*log_chart(stages, against))


def _checked_log(stages: Sequence[Result]) -> LoadLog:
    if (log := log_of(stages)) is None:
        raise ValueError("The run has no log of its loads. Read them from the machine's file.")
    return log
