"""The table of all cracks at all stages."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

from napari_morphflow.analysis.cracks.table import area_unit
from napari_morphflow.io.atomic import PathLike
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.pipeline.cracks import CrackRow, Cracks, crack_stages
from napari_morphflow.pipeline.exports.crack_totals import TOTALS, histogram_columns, total
from napari_morphflow.pipeline.stage_names import bare_finding


class Column(NamedTuple):
    title: str
    value: Callable[[CrackRow], object]
    is_detail: bool = False  # left out where a page has no room for it


def shown_unit(name: str, unit: str) -> tuple[float, str]:
    """Return the factor and the unit in which a figure of `CrackRow` reads best."""
    if name == "area":
        return area_unit(unit)
    if name == "volume":
        return (1e-9, "mm³") if unit == "µm" else (1.0, f"{unit}³")
    return (1e-3, "mm") if unit == "µm" and name in ("length", "front") else (1.0, unit)


def listed(items: Sequence[object]) -> str:
    """Join with a word, so that no spreadsheet takes two numbers for a decimal or a date."""
    return " and ".join(map(str, items))


def crack_columns(unit: str) -> list[Column]:
    """Return the columns that come before the finding, in the units that the dock shows."""
    factor, area = area_unit(unit)

    def along(name: str, axis: int) -> Callable[[CrackRow], object]:
        return lambda row: getattr(row, name)[axis]

    columns = [
        Column("crack", attrgetter("number")),
        Column("first stage", attrgetter("first_stage")),
        Column(f"area ({area})", lambda row: row.area * factor),
        *(
            Column(f"{kind} {name} ({unit})", attrgetter(f"{kind}_{name}"))
            for name in ("opening", "sliding")
            for kind in ("mean", "largest")
        ),
        Column("tilt (°)", attrgetter("tilt")),
        Column("azimuth (°)", attrgetter("azimuth"), True),
        *(Column(f"normal {a}", along("normal", i), True) for i, a in enumerate("zyx")),
        *(Column(f"centre {a} (voxels)", along("centre", i), True) for i, a in enumerate("zyx")),
    ]
    # Scripts may look for the area in the unit of `CrackRow`.
    return columns + [Column(f"area ({unit}²)", attrgetter("area"), True)] * (factor != 1)


def further_columns(unit: str) -> list[Column]:
    """Return the columns that come after the finding, where they move no other."""

    def figure(title: str, name: str, is_detail: bool = False) -> Column:
        factor, shown = shown_unit(name, unit)

        def value(row: CrackRow) -> float | None:
            return None if getattr(row, name) is None else factor * getattr(row, name)

        return Column(f"{title} ({shown})", value, is_detail)

    return [
        figure("opening uncertainty", "opening_uncertainty"),
        figure("widest", "widest", True),
        *(figure(name, name) for name in ("volume", "length", "front")),
        Column("witnesses", lambda row: listed(row.witnesses)),
        Column("joins", lambda row: listed(row.joins)),
        Column("parents", lambda row: listed(row.parents)),
    ]


def crack_table(cracks: Cracks | Sequence[Cracks]) -> tuple[list[str], list[list[object]]]:
    """Return the header, and a row for each crack at each stage, or for a stage without one."""
    stages = crack_stages(cracks)
    first, further = crack_columns(stages[0].unit), further_columns(stages[0].unit)

    def cells(columns: list[Column], row: CrackRow | None) -> list[object]:
        return [row and column.value(row) for column in columns]

    rows: list[list[object]] = []
    for stage in stages:
        finding = bare_finding(stage)
        for row in stage.table or [None]:
            rows.append(
                [
                    stage.label,
                    stage.load,
                    *cells(first, row),
                    finding,
                    *cells(further, row),
                    stage.load_unit,
                ]
            )
    titles = [*(c.title for c in first), "finding", *(c.title for c in further)]
    # Scripts look for "load", so its unit has a column of its own.
    return ["stage", "load", *titles, "load unit"], rows


def totals_table(cracks: Cracks | Sequence[Cracks]) -> tuple[list[str], list[list[object]]]:
    """Return the header, and a row for each stage with its totals and its histogram."""
    stages = crack_stages(cracks)
    figures = [total(stages, name) for name in TOTALS]
    columns: list[tuple[str, Sequence[object]]] = [
        *((title.lower(), values) for title, values in figures),
        ("rejected cracks", [len(stage.rejected) for stage in stages]),
        (f"detection limit ({stages[0].unit})", [stage.limit for stage in stages]),
        ("searched (%)", [100 * stage.searched_share for stage in stages]),
        ("finding", [bare_finding(stage) for stage in stages]),
        *histogram_columns(stages),
    ]
    rows: list[list[object]] = [
        [stage.label, stage.load, *(values[index] for _, values in columns)]
        for index, stage in enumerate(stages)
    ]
    return [*_stage_titles(stages), *(title for title, _ in columns)], rows


def _stage_titles(stages: Sequence[Cracks]) -> list[str]:
    return ["stage", f"load ({stages[0].load_unit})" if stages[0].load_unit else "load"]


def export_crack_table(
    cracks: Cracks | Sequence[Cracks],
    path: PathLike,
    *,
    overwrite: bool = False,
    totals: bool = False,
) -> None:
    """Write the crack table as a CSV file, with a row for each crack at each stage.

    A stage without a crack has one row too, whose finding says how thin a crack was ruled out.
    Rejected cracks are left out.

    Parameters
    ----------
    cracks : Cracks or sequence of Cracks
        What `find_cracks` or `track_cracks` returned.
    path : path
        The file.
    overwrite : bool, optional
        Replace a file that exists.
    totals : bool, optional
        Write a row for each stage instead: the number of cracks, their area and their volume per
        specimen volume, and the histogram of their widths.

    Raises
    ------
    ValueError
        Some stages are in µm and some in voxels.
    OSError
        The file exists, or cannot be written.
    """
    write_csv(path, *(totals_table if totals else crack_table)(cracks), overwrite=overwrite)
