"""What goes into the HTML report."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from napari_morphflow.analysis.scanline import Scanline, line_length
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import Monitor, phase, report, watched_by
from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.figures import data_url
from napari_morphflow.io.exports.report import Chapter, Picture, Table, write_report
from napari_morphflow.io.exports.surface_figures import sheets_along, sheets_in_3d
from napari_morphflow.io.loads import FORCES, load_text, load_title
from napari_morphflow.io.store.folder import program_version
from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.curves import gauge_curve, strain_curve
from napari_morphflow.pipeline.exports import verdict
from napari_morphflow.pipeline.exports.crack_growth import (
    HISTOGRAM,
    crack_figure,
    jump_limits,
    loads_of,
)
from napari_morphflow.pipeline.exports.crack_table import Column, crack_columns, further_columns
from napari_morphflow.pipeline.exports.crack_totals import TOTALS, total
from napari_morphflow.pipeline.exports.curves import curves_figure, have_loads
from napari_morphflow.pipeline.exports.load_log import axes_of, log_figure, log_of, scans_on
from napari_morphflow.pipeline.exports.pictures import (
    centre_of_interest,
    largest_crack,
    line_on_its_slice,
    sheets_of,
    three_slices,
)
from napari_morphflow.pipeline.exports.profiles import profile_figure
from napari_morphflow.pipeline.exports.volumes import cracks_of, stages_of
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS, map_limits
from napari_morphflow.pipeline.outline import wire_frame
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.regions import Region, as_regions
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.scanlines import ALONG, Sampler
from napari_morphflow.pipeline.stage_names import named_like, stage_title, warnings_of

_MOST_ROWS = 15  # for each stage
_MOST_CHANNELS = 4  # of the testing machine, besides the time
_PAPER = (
    "T. Nogatz, C. Redenbach and K. Schladitz, MorphFlow: Estimating Motion in In Situ Tests of "
    "Concrete, arXiv:2310.11109."
)


def export_report(
    results: Result | Sequence[Result],
    path: PathLike,
    *,
    cracks: Cracks | Sequence[Cracks] | None = None,
    scanlines: Sequence[Scanline] = (),
    title: str = "MorphFlow report",
    overwrite: bool = False,
    monitor: Monitor | None = None,
    specimen: str = "",
    operator: str = "",
    notes: str = "",
    regions: Sequence[Region | Box] = (),
    area: float | None = None,
) -> None:
    """Write a lab report as one HTML file: a verdict, then pictures, curves, tables and method.

    Parameters
    ----------
    results : Result or sequence of Result
        The stages of a run.
    path : path
        The file, ending in .html. A browser prints it to PDF.
    cracks : Cracks or sequence of Cracks, optional
        Those of the stages. Unless given, they are looked for with the default sensitivity.
    scanlines : sequence of Scanline, optional
        Each is drawn on its slice, with its profiles and the readings of its gauge.
    title : str, optional
        The heading.
    overwrite : bool, optional
        Replace a file that exists.
    monitor : Monitor, optional
        Follows the progress, and can cancel.
    specimen, operator, notes : str, optional
        Stated below the heading.
    regions : sequence of Region or Box, optional
        Parts whose mean strain is plotted, besides that of the whole.
    area : float, optional
        The cross-section in mm². With it, the mean strain is plotted against stress.

    Raises
    ------
    ValueError
        The cracks do not belong to the results.
    OSError
        The file exists, or cannot be written.
    """
    checked_suffix(path, (".html", ".htm"))
    stages = stages_of(results, Result)
    found, parts = cracks_of(cracks, stages), as_regions(regions)
    lines = stages_of(scanlines, Scanline) if scanlines else []
    stages = [s if s.label else replace(s, label=f"Stage {i}") for i, s in enumerate(stages, 1)]
    lines = [x if x.name else x.replace(name=f"Line {i}") for i, x in enumerate(lines, 1)]
    fields = {"Specimen": specimen, "Operator": operator, "Notes": notes}
    with watched_by(monitor), new_file(path, overwrite=overwrite) as draft:
        with phase(0, 0.3):
            found = named_like(found or track_cracks(stages), stages)
        with phase(0.3, 0.5, "Drawing"):
            limits = map_limits(stages)
            chapters = [_verdict(stages, found), *_load_history(stages), _cracks(stages, found)]
            chapters += [_growth(found), _totals(found)] if any(found) else []
        with phase(0.5, 0.8, "Drawing"):
            chapters += [_curves(stages, lines, parts, area), _strain(stages, found, limits)]
            chapters += [_scanlines(stages, lines, limits)] if lines else []
        with phase(0.8, 1, "Measuring the quality"):
            chapters += [_quality(stages), _scans(stages), _method(stages), _parameters(stages)]
        subtitle = f"napari-morphflow {program_version()}, {date.today().isoformat()}"
        facts = [(name, str(text)) for name, text in fields.items() if text]
        write_report(draft, title, subtitle, facts, chapters)


def _verdict(stages: Sequence[Result], found: Sequence[Cracks]) -> Chapter:
    return Chapter(
        "Verdict",
        findings=[verdict.headline(stages, found)],
        facts=verdict.answers(stages, found),
        warnings=warnings_of(stages),
        doubts=verdict.doubts(stages, found),
    )


def _load_history(stages: Sequence[Result]) -> list[Chapter]:
    if (log := log_of(stages)) is None:
        return []
    time, *further = axes_of(log)
    shown = [time] * (len(log.load) > len(stages) + 1) + further[:_MOST_CHANNELS]
    columns = [log.load_column, *shown]
    rows = [[name, *(log.reading(r, c) for c in columns)] for name, r in scans_on(log, stages)]
    chapter = Chapter("Load history", tables=[Table(["Scan", *columns], rows)])
    for title in shown:
        caption = f"{log.load_column} against {title}, with the scans marked."
        chapter.pictures.append(Picture(data_url(log_figure(stages, title)), caption))
    chapter.notes.append(f"From {log.source}. Each figure is the median over the scan's rows.")
    return [chapter] if shown else []


def _cracks(stages: Sequence[Result], found: Sequence[Cracks]) -> Chapter:
    columns = crack_columns(found[0].unit)
    # The uncertainty stands beside the mean opening.
    columns.insert(4, further_columns(found[0].unit)[0])
    table = _crack_table(found, columns)
    chapter = Chapter("Cracks", findings=[cracks.summary for cracks in found], tables=[table])
    if table.rows:
        chapter.pictures += _crack_pictures(stages, found)
        chapter.notes.append(
            "Opening is the jump of the displacement along the crack's normal, and sliding is the "
            "rest of it. Tilt is the angle between the crack and the z slices. About 95% of true "
            "mean openings lie within twice the uncertainty."
        )
    if any(len(cracks) > _MOST_ROWS for cracks in found):
        chapter.notes.append(
            f"Only the {_MOST_ROWS} largest cracks of a stage are listed. The CSV file has all."
        )
    return chapter


def _crack_table(found: Sequence[Cracks], columns: Sequence[Column]) -> Table:
    columns = [column for column in columns if not column.is_detail]
    header = ["Stage", load_title(found[0].load_unit)]
    header += [column.title[0].upper() + column.title[1:] for column in columns]
    rows = [
        [cracks.label, load_text(cracks.load), *(column.value(row) for column in columns)]
        for cracks in found
        for row in sorted(cracks.table, key=lambda row: -row.area)[:_MOST_ROWS]
    ]
    shown = [i for i in range(len(header)) if any(row[i] not in (None, "") for row in rows)]
    return Table([header[i] for i in shown], [[row[i] for i in shown] for row in rows])


def _growth(found: Sequence[Cracks]) -> Chapter:
    number, further = crack_columns(found[0].unit)[0], further_columns(found[0].unit)[1:]
    chapter = Chapter("Crack growth", tables=[_crack_table(found, [number, *further])])
    chapter.notes.append(
        "The front is a crack's edge in whole material. The witnesses are what showed the crack: "
        "a jump of the displacement, and a dark sheet in the scan. It touches the cracks that it "
        "joins. Its parents are earlier cracks that it has taken in or has split off from."
    )
    if len(found) > 1:
        chapter.pictures += [
            _plot(found, "mean_opening", "The largest cracks. Bars are twice the uncertainty."),
            _plot(found, "length", "The length of the largest cracks."),
        ]
    return chapter


def _totals(found: Sequence[Cracks]) -> Chapter:
    columns = dict(total(found, name) for name in TOTALS)
    columns["Searched (%)"] = [100 * cracks.searched_share for cracks in found]
    rows = [
        [cracks.label, load_text(cracks.load), *(values[index] for values in columns.values())]
        for index, cracks in enumerate(found)
    ]
    header = ["Stage", load_title(found[0].load_unit), *columns]
    chapter = Chapter("All cracks together", tables=[Table(header, rows)])
    chapter.notes.append("Area and volume are divided by the volume that was searched.")
    if len(found) > 1:
        chapter.pictures.append(_plot(found, "area_density", "The area of all cracks."))
    chapter.pictures.append(_plot(found, HISTOGRAM, "How much crack area has each width."))
    return chapter


def _plot(found: Sequence[Cracks], quantity: str, caption: str) -> Picture:
    return Picture(data_url(crack_figure(found, quantity, loads_of(found) is not None)), caption)


def _crack_pictures(stages: Sequence[Result], found: Sequence[Cracks]) -> list[Picture]:
    last = next(cracks for cracks in reversed(found) if len(cracks))
    sheets = sheets_of(last, wire_frame(stages[0]), "opening", jump_limits([last], "opening"))
    axis = int(np.argmax(np.abs(max(last.table, key=lambda row: row.area).normal)))
    seen = f"{stage_title(last)}: the width of the cracks, seen along {'zyx'[axis]}."
    inside = f"{stage_title(last)}: the cracks inside the outline of what was measured."
    return [
        Picture(data_url(sheets_along(sheets, axis)), seen, True),
        Picture(data_url(sheets_in_3d(sheets)), inside, True),
    ]


def _curves(
    stages: Sequence[Result],
    lines: Sequence[Scanline],
    regions: Sequence[Region],
    area: float | None,
) -> Chapter:
    strains = [replace(strain_curve(stages, name), name=name) for name in ("zz", "yy", "xx")]
    main = max(strains, key=lambda curve: np.nan_to_num(np.abs(curve.values)).max()).name
    for region in regions:
        strains.append(replace(strain_curve(stages, main, region), name=f"{region.name}, {main}"))
    rows = [
        [stage.label, *(100 * curve.values[index] for curve in strains)]
        for index, stage in enumerate(stages)
    ]
    header = ["Stage", *(f"{curve.name} (%)" for curve in strains)]
    chapter = Chapter("Curves", tables=[Table(header, rows)])
    chapter.notes.append("A mean strain includes the opening of the cracks in its region.")
    if len(stages) > 1:
        has_forces = have_loads(strains) and stages[0].load_unit in FORCES
        figure = curves_figure(strains, None, area if has_forces else None)
        caption = "The mean strain of all that was measured"
        caption += ", and of each region." if regions else "."
        caption += f" The cross-section is {area:g} mm²." if area and has_forces else ""
        chapter.pictures.append(Picture(data_url(figure), caption))
    if len(stages) > 1 and lines:
        figure = curves_figure([gauge_curve(stages, line) for line in lines], None, None)
        caption = "The elongation of each scanline's gauge, as a clip gauge would read it."
        chapter.pictures.append(Picture(data_url(figure), caption))
    return chapter


def _strain(
    stages: Sequence[Result], found: Sequence[Cracks], limits: tuple[float, float]
) -> Chapter:
    largest, centre = largest_crack(found), centre_of_interest(stages, found)
    where = "the middle" if largest is None else f"crack {largest.number}"
    chapter, title = Chapter("Strain"), MAPS[DEFAULT_MAP].title
    if len(stages) > 1:
        chapter.notes.append("All stages share their slices and their colour scale.")
    for stage in stages:
        over = " over the reference scan" if stage.reference else ""
        caption = f"{stage_title(stage)}: {title[0].lower()}{title[1:]}{over}, through {where}."
        figure = three_slices(stage, DEFAULT_MAP, centre, limits)
        chapter.pictures.append(Picture(data_url(figure), caption))
    return chapter


def _scanlines(
    stages: Sequence[Result], lines: Sequence[Scanline], limits: tuple[float, float]
) -> Chapter:
    sampler, unit, rows = Sampler(), stages[0].unit, []
    chapter = Chapter("Scanlines")
    for line in lines:
        profiles = [sampler.profile(stage, line, ALONG) for stage in stages]
        for stage in stages:
            gauge = sampler.gauge(stage, line)
            readings = gauge.opening, gauge.sliding, gauge.elongation, gauge.length
            axis = "the line" if gauge.normal is None else "the crack's normal"
            rows.append([line.name, stage.label, *readings, axis])
        marks = np.multiply(line.gauge, line_length(line, stages[0].voxel_size)).tolist()
        start, stop = (", ".join(f"{v:.0f}" for v in end) for end in (line.start, line.stop))
        place = f"{line.name}, from voxel ({start}) to ({stop}) as (z, y, x), width {line.width}."
        along = f"The displacement along {line.name}. The dashed lines are the gauge's markers."
        plot = profile_figure(profiles, marks)
        plot.set_size_inches(3.4, 3.2)
        chapter.pictures += [
            Picture(data_url(line_on_its_slice(stages[-1], line, limits)), place, True),
            Picture(data_url(plot), along, True),
        ]
    figures = [f"{name} ({unit})" for name in ("Opening", "Sliding", "Elongation", "Gauge length")]
    chapter.tables.append(Table(["Line", "Stage", *figures, "Opening along"], rows))
    chapter.notes.append(
        "Where a line crosses no crack, its opening and sliding are only the jump along the line "
        "and across it."
    )
    return chapter


def _method(stages: Sequence[Result]) -> Chapter:
    parameters = stages[0].parameters
    kind = parameters.pyramid
    pyramid = f"{kind}-lifting" if kind in ("min", "max") else kind.capitalize()
    finishing = ", and was then fitted to the grey values of every voxel" * parameters.finishing
    pairs = "the one before, and the steps were composed" if parameters.chain else "the reference"
    text = (
        f"Displacement was measured by digital volume correlation with napari-morphflow "
        f"{program_version()}, an independent implementation of MorphFlow [1]. Each scan was "
        f"matched to {pairs}. The field was found by TV-L1 optical flow on a {pyramid} "
        f"pyramid{finishing}. It has {_resolution(stages[0])}. Strain follows from the field's "
        "gradient. A crack's opening and sliding are the parts of the field's jump along and "
        "across the crack's normal."
    )
    return Chapter("Method", paragraphs=[text, f"[1] {_PAPER}"])


def _resolution(stage: Result) -> str:
    if stage.refined is not None:
        return "full resolution in the refined regions, and is a preview's elsewhere"
    return "full resolution" if stage.step == 1 else f"1/{stage.step} resolution"


def _quality(stages: Sequence[Result]) -> Chapter:
    rows = []
    for index, stage in enumerate(stages):
        report(index / len(stages))
        if stage.reference is not None and stage.deformed is not None:
            quality = stage.quality()
            rmse = (quality.initial_rmse, quality.rmse, 100 * quality.decay)
            multilevel = (quality.initial_multilevel_ssim, quality.multilevel_ssim)
            rows.append([stage.label, *rmse, quality.initial_ssim, quality.ssim, *multilevel])
    header = [
        *("Stage", "RMSE before", "RMSE after", "Decay (%)", "SSIM before", "SSIM after"),
        *("Multi-level SSIM before", "Multi-level SSIM after"),
    ]
    notes = ["The match of the scans before and after warping, inside the mask."] if rows else []
    if len(rows) < len(stages):
        notes.append("The quality cannot be measured for stages whose scans were not found.")
    return Chapter("Quality", tables=[Table(header, rows)], notes=notes)


def _scans(stages: Sequence[Result]) -> Chapter:
    first = stages[0]
    scans = [("Reference", None, first.reference), *((s.label, s.load, s.deformed) for s in stages)]
    rows = [[role, load_text(load), s and s.name, s and s.source] for role, load, s in scans]
    size = " × ".join(f"{edge:g}" for edge in first.voxel_size or ())
    shape = " × ".join(map(str, first.shape))
    found = "None. The specimen was found." if first.parameters.air_mask else "None"
    facts = [
        ("Size", f"{shape} voxels (z, y, x) of {size + ' µm' if size else 'unknown size'}"),
        ("Mask", first.given_mask.name if first.given_mask else found),
    ]
    if log := log_of(stages):
        facts.append(("Loads", f'The column "{log.load_column}" of {log.source}'))
    header = ["Stage", load_title(first.load_unit), "Scan", "File"]
    return Chapter("Scans", facts=facts, tables=[Table(header, rows)])


def _parameters(stages: Sequence[Result]) -> Chapter:
    rows = []
    for name, field in Parameters.model_fields.items():
        values = [_setting(getattr(stage.parameters, name)) for stage in stages]
        value = values[0] if len(set(values)) == 1 else "; ".join(values)
        rows.append([field.title, name, value, _setting(field.default)])
    return Chapter("Parameters", tables=[Table(["Parameter", "Name", "Value", "Default"], rows)])


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    return "automatic" if value is None else str(value)
