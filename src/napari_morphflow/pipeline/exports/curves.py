"""Curves against load, stress or stage, as a table or a plot."""

import itertools
import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.io.loads import FORCES, STRESSES, Load, in_one_unit, load_title
from napari_morphflow.pipeline.curves import LoadCurve
from napari_morphflow.pipeline.exports.volumes import stages_of
from napari_morphflow.pipeline.result import check_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AGAINST = ("load", "stage", "stress")


class Chart(NamedTuple):
    lines: list[tuple[str, np.ndarray, np.ndarray]]  # (name, x, y)
    titles: tuple[str, str]  # of x and y


def export_curves(
    curves: LoadCurve | Sequence[LoadCurve],
    path: PathLike,
    *,
    against: str | None = None,
    area: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write curves as a table or as one plot. They may come from several runs.

    Parameters
    ----------
    curves : LoadCurve or sequence of LoadCurve
        What `gauge_curve` or `strain_curve` returned.
    path : path
        The file, ending in .csv, .png, .svg or .pdf.
    against : {"load", "stage", "stress"}, optional
        The plot's other axis. Stress is drawn upwards. Unless given, it is the stress if there
        is an `area`, the load if every stage has one, and otherwise the stage.
    area : float, optional
        The specimen's cross-section in mm², which turns a force into a stress in MPa.
    overwrite : bool, optional
        Replace a file that exists.

    Raises
    ------
    ValueError
        A load, its unit or the area is missing, or the curves of a plot have different units.
    OSError
        The file exists, or cannot be written.
    """
    suffix = checked_suffix(path, (".csv", ".png", ".svg", ".pdf"))
    listed = stages_of(curves, LoadCurve)
    if suffix == ".csv":
        write_csv(path, *_table(listed, area), overwrite=overwrite)
        return
    from napari_morphflow.io.exports.figures import save_figure  # Matplotlib is slow to import.

    figure = curves_figure(listed, against, area)
    with new_file(path, overwrite=overwrite) as draft:
        save_figure(figure, draft, suffix[1:])


def curves_figure(curves: Sequence[LoadCurve], against: str | None, area: float | None) -> "Figure":
    from napari_morphflow.io.exports.figures import points_figure

    if against is None:
        against = "stress" if area is not None else "load" if have_loads(curves) else "stage"
    return points_figure(*chart(curves, against, area), whole_numbers=against == "stage")


def have_loads(curves: Sequence[LoadCurve]) -> bool:
    return all(None not in curve.loads for curve in curves)


def chart(curves: Sequence[LoadCurve], against: str, area: float | None) -> Chart:
    check_name(against, AGAINST, "axis")
    if len({curve.unit for curve in curves}) > 1:
        raise ValueError("The curves have different units. Plot them separately.")
    if against != "stage" and not have_loads(curves):
        raise ValueError("Not every stage has a load. Give the loads, or plot against the stages.")
    title = curves[0].title
    if len({curve.quantity for curve in curves}) > 1:
        title = f"Length ({curves[0].unit})" if curves[0].unit else "Mean strain"
    if against == "stress":
        lines = [(curve.name, curve.values, _stress(curve, area)) for curve in curves]
        return Chart(lines, (title, "Stress (MPa)"))
    if against == "stage":
        lines = [(c.name, np.arange(1, len(c.values) + 1), c.values) for c in curves]
        return Chart(lines, ("Stage", title))
    loads, unit = in_one_unit([Load(load or 0.0, c.load_unit) for c in curves for load in c.loads])
    places = np.split(np.array(loads), np.cumsum([len(curve.loads) for curve in curves]))
    lines = [(c.name, x, c.values) for c, x in zip(curves, places, strict=False)]
    return Chart(lines, (load_title(unit), title))


def _stress(curve: LoadCurve, area: float | None) -> np.ndarray:
    loads, unit = np.array(curve.loads, float), curve.load_unit
    if unit in STRESSES:
        return loads * STRESSES[unit] / STRESSES["MPa"]
    if unit not in FORCES:
        raise ValueError("Stress needs loads with a unit of force or stress, such as 10 kN.")
    if not isinstance(area, Real) or not 0 < float(area) < math.inf:
        raise ValueError("Stress needs the area of the cross-section, in mm² and above 0.")
    return loads * FORCES[unit] / area


def _table(curves: Sequence[LoadCurve], area: float | None) -> tuple[list[str], list[list[object]]]:
    """Give each curve a column. Curves of the same stages share their labels and loads."""
    header: list[str] = []
    columns: list[Sequence[object]] = []
    for (labels, loads, unit), alike in itertools.groupby(
        curves, lambda curve: (curve.labels, curve.loads, curve.load_unit)
    ):
        group = list(alike)
        header += ["stage", f"load ({unit})" if unit else "load"]
        columns += [labels, loads]
        if area is not None:
            header.append("stress (MPa)")
            columns.append(_stress(group[0], area).tolist())
        header += [f"{curve.name}: {curve.title}" if curve.name else curve.title for curve in group]
        columns += [curve.values.tolist() for curve in group]
    return header, [list(row) for row in itertools.zip_longest(*columns)]
