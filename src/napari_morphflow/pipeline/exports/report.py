"""What goes into the HTML report."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from napari_morphflow.analysis.scanline import Scanline, line_length
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import Monitor, check_cancelled, phase, report, watched_by
from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.figures import (
    Section,
    data_url,
    growth_figure,
    section_figure,
)
from napari_morphflow.io.exports.report import Chapter, Picture, Table, write_report
from napari_morphflow.io.store.folder import program_version
from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.exports.crack_growth import growth, loads_of
from napari_morphflow.pipeline.exports.crack_table import crack_columns
from napari_morphflow.pipeline.exports.profiles import profile_figure
from napari_morphflow.pipeline.exports.volumes import cracks_of, stages_of
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS, map_limits
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.scanlines import ALONG, Sampler

_MOST_ROWS = 500
_SLICE_BLOCK = 512


def export_report(
    results: Result | Sequence[Result],
    path: PathLike,
    *,
    cracks: Cracks | Sequence[Cracks] | None = None,
    scanlines: Sequence[Scanline] = (),
    title: str = "MorphFlow report",
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> None:
    """Write one HTML file with the findings, pictures, quality measures and parameters.

    Unless `cracks` are given, they are looked for with the default sensitivity.
    """
    checked_suffix(path, (".html", ".htm"))
    stages = stages_of(results, Result)
    found = cracks_of(cracks, stages)
    lines = stages_of(scanlines, Scanline) if scanlines else []
    names = [stage.label or f"Stage {i}" for i, stage in enumerate(stages, 1)]
    with watched_by(monitor), new_file(path, overwrite=overwrite) as draft:
        with phase(0, 0.4):
            found = found or track_cracks(stages)
        found = [replace(each, label=name) for each, name in zip(found, names, strict=True)]
        chapters = [_findings(stages, found)]
        with phase(0.4, 0.7, "Drawing"):
            chapters.append(_pictures(stages, found))
            chapters += [_scanlines(stages, names, lines)] if lines else []
        with phase(0.7, 1, "Measuring the quality"):
            chapters += [_quality(stages, names), _scans(stages, names), _parameters(stages)]
        subtitle = f"napari-morphflow {program_version()}, {date.today().isoformat()}"
        write_report(draft, title, subtitle, chapters)


def _findings(stages: Sequence[Result], found: Sequence[Cracks]) -> Chapter:
    columns = [column for column in crack_columns(found[0].unit) if not column.is_detail]
    header = ["stage", "load", *(column.title for column in columns)]
    rows = [
        [cracks.label, _exact(cracks.load), *(column.value(row) for column in columns)]
        for cracks in found
        for row in cracks.table
    ]
    shown = [i for i in range(len(header)) if any(row[i] not in (None, "") for row in rows)]
    chapter = Chapter(
        "Findings",
        findings=[cracks.summary for cracks in found],
        warnings=[
            f"{cracks.label}: {warning}"
            for stage, cracks in zip(stages, found, strict=True)
            for warning in stage.warnings
        ],
        tables=[
            Table(
                [header[i].capitalize() for i in shown],
                [[row[i] for i in shown] for row in rows[:_MOST_ROWS]],
            )
        ],
        notes=[f"Cracks were looked for with a sensitivity of {found[0].sensitivity:g}."],
    )
    if rows:
        chapter.notes.append(
            "Opening is the jump of the displacement along the crack's normal, and sliding is the "
            "rest of it. Tilt is the angle between the crack and the z slices."
        )
    if len(rows) > _MOST_ROWS:
        chapter.notes.append(f"These are the first {_MOST_ROWS} of {len(rows)} rows.")
    if rows and len(found) > 1:
        chapter.pictures.append(_growth(found))
    return chapter


def _growth(found: Sequence[Cracks]) -> Picture:
    title, curves = growth(found, "largest_opening")
    places: Any = loads_of(found) or [cracks.label for cracks in found]
    figure = growth_figure({f"Crack {n}": values for n, values in curves.items()}, places, title)
    return Picture(data_url(figure), "The opening of the largest cracks.")


def _pictures(stages: Sequence[Result], found: Sequence[Cracks]) -> Chapter:
    largest = max(
        (row for cracks in found for row in cracks.table), key=lambda row: row.area, default=None
    )
    centre = np.array(stages[0].shape) / 2 if largest is None else np.array(largest.centre)
    where = "the middle of the scan" if largest is None else f"crack {largest.number}"
    limits, title = map_limits(stages), MAPS[DEFAULT_MAP].title
    chapter = Chapter("Strain")
    if len(stages) > 1:
        chapter.notes.append("All stages share their slices and their colour scale.")
    for index, (stage, cracks) in enumerate(zip(stages, found, strict=True)):
        with phase(index / len(stages), (index + 1) / len(stages)):
            sections = [_section(stage, axis, centre[axis]) for axis in range(3)]
        figure = section_figure(sections, "mm" if stage.voxel_size else "voxels", title, limits)
        over = " over the reference scan" if stage.reference else ""
        caption = f"{cracks.label}: {title[0].lower()}{title[1:]}{over}, in slices through {where}."
        chapter.pictures.append(Picture(data_url(figure), caption))
    return chapter


def _section(stage: Result, axis: int, voxel: float) -> Section:
    strain, scan = stage.strain(DEFAULT_MAP), stage.reference
    sample = min(max(round(voxel / stage.step), 0), strain.shape[axis] - 1)
    down, right = (other for other in range(3) if other != axis)
    edges = np.array(stage.voxel_size) / 1000 if stage.voxel_size else np.ones(3)
    return Section(
        title=f"{'zyx'[axis]} slice {sample * stage.step}",
        axes=("zyx"[down], "zyx"[right]),
        size=((stage.shape[down] - 1) * edges[down], (stage.shape[right] - 1) * edges[right]),
        scan=None if scan is None else _slice(scan.data, axis, sample * stage.step),
        scan_spacing=(edges[down], edges[right]),
        values=_slice(strain, axis, sample),
        spacing=(edges[down] * stage.step, edges[right] * stage.step),
    )


def _slice(array: Array, axis: int, index: int) -> np.ndarray:
    start, stop = [0, 0, 0], list(array.shape)
    start[axis], stop[axis] = index, index + 1
    plane = Box(tuple(start), tuple(stop))
    values = np.empty(plane.shape, np.float32)
    for block in plane.split(_SLICE_BLOCK):
        check_cancelled()
        values[block.within(plane).slices] = read(array, block)
    return values.squeeze(axis)


def _scanlines(
    stages: Sequence[Result], names: Sequence[str], lines: Sequence[Scanline]
) -> Chapter:
    sampler, unit, rows = Sampler(), stages[0].unit, []
    chapter = Chapter("Scanlines", notes=["The dashed lines are the markers of the gauge."])
    for number, line in enumerate(lines, 1):
        title, profiles = line.name or f"Line {number}", []
        for stage, name in zip(stages, names, strict=True):
            profiles.append(replace(sampler.profile(stage, line, ALONG), name=name))
            gauge = sampler.gauge(stage, line)
            rows.append([title, name, gauge.opening, gauge.sliding, gauge.elongation, gauge.length])
        marks = np.multiply(line.gauge, line_length(line, stages[0].voxel_size)).tolist()
        start, stop = (", ".join(f"{v:.0f}" for v in end) for end in (line.start, line.stop))
        caption = f"{title}, from voxel ({start}) to ({stop}) as (z, y, x), width {line.width}."
        chapter.pictures.append(Picture(data_url(profile_figure(profiles, marks)), caption))
    figures = [f"{name} ({unit})" for name in ("Opening", "Sliding", "Elongation", "Gauge length")]
    chapter.tables.append(Table(["Line", "Stage", *figures], rows))
    return chapter


def _quality(stages: Sequence[Result], names: Sequence[str]) -> Chapter:
    rows = []
    for index, (stage, name) in enumerate(zip(stages, names, strict=True)):
        report(index / len(stages))
        if stage.reference is not None and stage.deformed is not None:
            quality = stage.quality()
            rmse = (quality.initial_rmse, quality.rmse, 100 * quality.decay)
            multilevel = (quality.initial_multilevel_ssim, quality.multilevel_ssim)
            rows.append([name, *rmse, quality.initial_ssim, quality.ssim, *multilevel])
    header = [
        *("Stage", "RMSE before", "RMSE after", "Decay (%)", "SSIM before", "SSIM after"),
        *("Multi-level SSIM before", "Multi-level SSIM after"),
    ]
    notes = ["The match of the scans before and after warping, inside the mask."] if rows else []
    if len(rows) < len(stages):
        notes.append("The quality cannot be measured for stages whose scans were not found.")
    return Chapter("Quality", tables=[Table(header, rows)], notes=notes)


def _scans(stages: Sequence[Result], names: Sequence[str]) -> Chapter:
    first = stages[0]
    scans = [
        ("Reference", None, first.reference),
        *((name, stage.load, stage.deformed) for stage, name in zip(stages, names, strict=True)),
    ]
    rows = [
        [role, _exact(load), scan and scan.name, scan and scan.source] for role, load, scan in scans
    ]
    size = " × ".join(f"{edge:g}" for edge in first.voxel_size or ())
    resolution = "full resolution" if first.step == 1 else f"1/{first.step} resolution"
    if first.refined is not None:
        resolution += " in the refined regions, and is interpolated from a preview elsewhere"
    note = (
        f"{' × '.join(map(str, first.shape))} voxels (z, y, x) of "
        f"{size + ' µm' if size else 'unknown size'}. The field has {resolution}."
    )
    return Chapter("Scans", tables=[Table(["Stage", "Load", "Scan", "File"], rows)], notes=[note])


def _parameters(stages: Sequence[Result]) -> Chapter:
    rows = []
    for name, field in Parameters.model_fields.items():
        values = [_setting(getattr(stage.parameters, name)) for stage in stages]
        value = values[0] if len(set(values)) == 1 else "; ".join(values)
        rows.append([field.title, name, value, _setting(field.default)])
    return Chapter("Parameters", tables=[Table(["Parameter", "Name", "Value", "Default"], rows)])


def _exact(load: Any) -> str | None:
    """Keep the user's own figure from being rounded like a measured one."""
    return None if load is None else f"{load:.10g}"


def _setting(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    return "automatic" if value is None else str(value)
