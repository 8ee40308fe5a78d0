"""A testing machine's whole record, and the loads that were taken from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.io.holds import Span
from napari_morphflow.io.loads import load_text

_MOST_DRAWN = 10_000  # stretches of a curve


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadLog:
    """The numbers in a file of loads, from its first row to its last.

    Attributes
    ----------
    columns : dict of str to (rows,) ndarray
        Each column by its title, such as "Clip gauge (mm)", with NaN in empty cells. The first is
        the time, or else "Row".
    load_column : str
        The title of the column that was taken for the load.
    load_unit : str
        Its unit, or "".
    source : str
        The name of the file.
    reference_rows : tuple of int or None
        The rows of the reference scan, as (start, stop), where they are known.
    """

    columns: dict[str, np.ndarray]
    load_column: str
    load_unit: str = ""
    source: str = ""
    reference_rows: Span | None = None

    @property
    def time(self) -> np.ndarray:
        """The first column."""
        return next(iter(self.columns.values()))

    @property
    def load(self) -> np.ndarray:
        """The column of the loads."""
        return self.columns[self.load_column]

    def reading(self, rows: Span | None, column: str | None = None) -> float | None:
        """Return the median of a column over the rows of a scan.

        Parameters
        ----------
        rows : tuple of int or None
            (start, stop), such as a stage's `log_rows`.
        column : str, optional
            Its title. Unless given, it is the load.

        Returns
        -------
        float or None
            None where these rows hold no number.
        """
        values = self.columns[column or self.load_column][slice(*rows or (0, 0))]
        values = values[np.isfinite(values)]
        return float(np.quantile(values, 0.5, method="nearest")) if values.size else None


class Loads(list[str | None]):
    """The load of each stage, as `read_loads` returns it: a list that knows where it came from.

    Given as the `loads` of `estimate_series`, it passes its log on to the results.

    Attributes
    ----------
    notes : list of str
        Which column was taken, how its rows were matched to the scans, and any doubt. Read them.
    log : LoadLog or None
        The whole record.
    rows : list of tuple of int or None
        For each stage, its rows in the log, as (start, stop).
    """

    def __init__(
        self,
        loads: Iterable[str | None] = (),
        log: LoadLog | None = None,
        rows: Sequence[Span | None] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(loads)
        self.log, self.rows, self.notes = log, list(rows), list(notes)


def load_at(log: LoadLog, rows: Span | None) -> str | None:
    return load_text(log.reading(rows), log.load_unit) or None


def drawn_rows(log: LoadLog) -> np.ndarray:
    """Return few enough rows to draw, among them every peak and valley that could be seen."""
    rows = np.flatnonzero(np.isfinite(log.load))
    size = len(rows) // _MOST_DRAWN + 1
    blocks = np.pad(rows, (0, -len(rows) % size), "edge").reshape(-1, size)
    picks = (pick(log.load[blocks], axis=1)[:, None] for pick in (np.argmin, np.argmax))
    return np.unique([np.take_along_axis(blocks, pick, 1) for pick in picks])


def rows_between(log: LoadLog, start: float, stop: float) -> Span:
    """Return the rows from one time to another, or else the one nearest to their middle."""
    first, end = np.searchsorted(log.time, start), np.searchsorted(log.time, stop, "right")
    if end <= first:
        end = (first := np.abs(log.time - (start + stop) / 2).argmin()) + 1
    return int(first), int(end)
