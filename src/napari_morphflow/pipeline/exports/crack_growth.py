"""How the cracks change from stage to stage, as curves."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.pipeline.cracks import Cracks, crack_stages
from napari_morphflow.pipeline.exports.crack_table import shown_unit
from napari_morphflow.pipeline.exports.crack_totals import TOTALS, histograms, total
from napari_morphflow.pipeline.stage_names import stage_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALL_CRACKS = 0  # stands for a crack's number in the curve of a total
HISTOGRAM = "histogram"
QUANTITIES = {
    "largest_opening": "Largest opening",
    "mean_opening": "Mean opening",
    "largest_sliding": "Largest sliding",
    "mean_sliding": "Mean sliding",
    "area": "Area",
    "length": "Length",
    "front": "Front",
    "volume": "Volume",
    **TOTALS,
    HISTOGRAM: "Histogram of widths",
}
_MOST_CURVES = 6


class Growth(NamedTuple):
    title: str
    curves: dict[int, list[float]]  # for each crack's number, one value for each stage


def growth(stages: Sequence[Cracks], quantity: str, numbers: Sequence[int] | None = None) -> Growth:
    """Return the curve of a total, or one for each of the given cracks, or of the largest."""
    if quantity not in QUANTITIES:
        raise ValueError(f"There is no quantity {quantity!r}. Use {', '.join(QUANTITIES)}.")
    if quantity in TOTALS:
        title, values = total(stages, quantity)
        return Growth(title, {ALL_CRACKS: values})
    factor, unit = shown_unit(quantity, stages[0].unit)
    curves = {
        number: [factor * value for value in _history(stages, number, quantity)]
        for number in (largest_cracks(stages) if numbers is None else numbers)
    }
    return Growth(f"{QUANTITIES[quantity]} ({unit})", curves)


def error_bars(
    stages: Sequence[Cracks], quantity: str, numbers: Sequence[int]
) -> dict[int, list[float]]:
    """Return twice the uncertainty along each crack's curve. Only the mean opening has one."""
    if quantity != "mean_opening":
        return {}
    return {n: [2 * error for error in _history(stages, n, "opening_uncertainty")] for n in numbers}


def curve_name(number: int) -> str:
    return "All cracks" if number == ALL_CRACKS else f"Crack {number}"


def _history(stages: Sequence[Cracks], number: int, name: str) -> list[float]:
    """A crack reads zero where it was not found, but NaN once another has taken it in."""
    rows = [next((row for row in stage.table if row.number == number), None) for stage in stages]
    if not any(rows):
        raise ValueError(f"There is no crack {number!r}. Take the numbers from the table.")
    values, missing = [], 0.0
    for stage, row in zip(stages, rows, strict=True):
        if row is not None:
            missing = 0.0
        elif any(number in other.parents for other in (*stage.table, *stage.rejected)):
            missing = math.nan
        value = missing if row is None else getattr(row, name)
        values.append(math.nan if value is None else value)
    return values


def largest_cracks(stages: Sequence[Cracks]) -> list[int]:
    """Return the numbers of as many cracks as a plot can tell apart."""
    rows = sorted((row for stage in stages for row in stage.table), key=lambda row: -row.area)
    return sorted(list(dict.fromkeys(row.number for row in rows))[:_MOST_CURVES])


def jump_limits(stages: Sequence[Cracks], name: str) -> tuple[float, float]:
    """Return colour limits for "opening" or "sliding" that hold across the stages."""
    largest = [getattr(row, f"largest_{name}") for stage in stages for row in stage.table]
    limit = max([stages[0].threshold, *map(abs, largest)])
    return -limit if min(largest, default=0) < 0 else 0.0, limit


def loads_of(stages: Sequence[Cracks]) -> list[float] | None:
    """Return the load of every stage, or None unless all have one."""
    loads = [stage.load for stage in stages if stage.load is not None]
    return loads if len(loads) == len(stages) else None


def export_crack_plot(
    cracks: Cracks | Sequence[Cracks],
    path: PathLike,
    *,
    quantity: str = "largest_opening",
    against_load: bool = False,
    numbers: Sequence[int] | None = None,
    overwrite: bool = False,
) -> None:
    """Plot each crack, or all together, against the stages or their loads.

    Parameters
    ----------
    cracks : Cracks or sequence of Cracks
        What `track_cracks` returned.
    path : path
        The file, ending in .png, .svg or .pdf.
    quantity : str, optional
        Of each crack: "largest_opening", "mean_opening" with error bars of twice its uncertainty,
        "largest_sliding", "mean_sliding", "area", "length", "front" or "volume". Of all together:
        "count", "area_density", "volume_fraction", or "histogram" for the widths at each stage.
    against_load : bool, optional
        Put the loads on the horizontal axis. Every stage must have one.
    numbers : sequence of int, optional
        The cracks to plot. Unless given, the six largest.
    overwrite : bool, optional
        Replace a file that exists.

    Raises
    ------
    ValueError
        There is no crack to plot, or a stage lacks its load.
    OSError
        The file exists, or cannot be written.
    """
    # Matplotlib is slow to import.
    from napari_morphflow.io.exports.figures import save_figure

    kind = checked_suffix(path, (".png", ".svg", ".pdf"))[1:]
    figure = crack_figure(crack_stages(cracks), quantity, against_load, numbers)
    with new_file(path, overwrite=overwrite) as draft:
        save_figure(figure, draft, kind)


def crack_figure(
    stages: Sequence[Cracks],
    quantity: str,
    against_load: bool,
    numbers: Sequence[int] | None = None,
) -> "Figure":
    from napari_morphflow.io.exports.figures import growth_figure, histogram_figure

    places = loads_of(stages) if against_load else [stage.label for stage in stages]
    if places is None:
        raise ValueError("Not every stage has a load. Give the loads, or plot against the stages.")
    if quantity == HISTOGRAM and any(stages):
        edges, areas, titles = histograms(stages)
        return histogram_figure(edges, areas, list(map(stage_title, stages)), titles)
    title, curves = growth(stages, quantity, [] if quantity == HISTOGRAM else numbers)
    if not curves:
        raise ValueError("There is no crack to plot. Try a higher sensitivity.")
    named = {curve_name(number): values for number, values in curves.items()}
    errors = list(error_bars(stages, quantity, list(curves)).values())
    return growth_figure(named, places, title, stages[0].load_unit, errors)
