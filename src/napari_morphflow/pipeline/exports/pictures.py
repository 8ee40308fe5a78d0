"""Maps over the scan and cracks in 3D, as figures and as animations over the stages."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from napari_morphflow.analysis.scanline import Scanline, points_at
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import Monitor, check_cancelled, report, watched_by
from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.animation import write_gif
from napari_morphflow.io.exports.figures import (
    Section,
    mark_line,
    pixels_of,
    plain,
    save_figure,
    section_figure,
)
from napari_morphflow.io.exports.surface_figures import Sheets, sheets_in_3d
from napari_morphflow.pipeline.cracks import CrackRow, Cracks, track_cracks
from napari_morphflow.pipeline.exports.crack_growth import jump_limits
from napari_morphflow.pipeline.exports.volumes import cracks_of, stages_of
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS, get_map, map_limits
from napari_morphflow.pipeline.outline import measured_box, wire_frame
from napari_morphflow.pipeline.result import Result, check_name
from napari_morphflow.pipeline.stage_names import stage_title
from napari_morphflow.pipeline.window import window_of

_JUMPS = ("opening", "sliding")
_MOST_VERTICES = 20_000  # Matplotlib draws each triangle on its own.
_SLICE_BLOCK = 512


def export_figure(
    results: Result | Sequence[Result],
    path: PathLike,
    name: str = DEFAULT_MAP,
    *,
    cracks: Cracks | Sequence[Cracks] | None = None,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> None:
    """Draw a map over three slices of the scan, or the cracks in 3D, with axes and a colour bar.

    Parameters
    ----------
    results : Result or sequence of Result
        The stages. They share their colour scale.
    path : path
        A .png, .svg or .pdf shows the last stage. A .gif is an animation over all of them.
    name : str, optional
        Any map of `get_map`; or "opening" or "sliding", for the crack surfaces in those colours.
    cracks : Cracks or sequence of Cracks, optional
        Those of the stages. The slices then pass through the largest crack, and not the middle.
        For the surfaces they are looked for, unless given.
    overwrite : bool, optional
        Replace a file that exists.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Raises
    ------
    ValueError
        There is no such map, or no crack to draw.
    OSError
        The file exists, or cannot be written.
    """
    suffix = checked_suffix(path, (".png", ".svg", ".pdf", ".gif"))
    check_name(name, [*MAPS, *_JUMPS], "map")
    stages = stages_of(results, Result)
    found = cracks_of(cracks, stages)
    shown = range(len(stages))[0 if suffix == ".gif" else -1 :]
    with watched_by(monitor), new_file(path, overwrite=overwrite) as draft:
        if name in _JUMPS and not any(found := found or track_cracks(stages)):
            raise ValueError("No crack was found, so there is no surface to draw.")

        def figures() -> Iterator[Figure]:
            limits = jump_limits(found, name) if name in _JUMPS else map_limits(stages, name)
            centre, frame = centre_of_interest(stages, found), wire_frame(stages[0])
            for index in shown:
                report(index / len(stages))
                if name in _JUMPS:
                    figure = sheets_in_3d(sheets_of(found[index], frame, name, limits))
                else:
                    figure = three_slices(stages[index], name, centre, limits)
                figure.suptitle(plain(stage_title(stages[index])))
                yield figure

        if suffix == ".gif":
            write_gif(draft, [pixels_of(figure) for figure in figures()])
        else:
            save_figure(next(figures()), draft, suffix[1:])


def largest_crack(found: Sequence[Cracks]) -> CrackRow | None:
    rows = (row for cracks in found for row in cracks.table)
    return max(rows, key=lambda row: row.area, default=None)


def centre_of_interest(stages: Sequence[Result], found: Sequence[Cracks]) -> np.ndarray:
    largest = largest_crack(found)
    return np.array(largest.centre) if largest else np.mean(measured_box(stages[0]), axis=0)


def figure_scale(stage: Result | Cracks) -> tuple[np.ndarray, str]:
    """Return the edges of a voxel in the unit of a figure's axes, and that unit."""
    return (np.array(stage.voxel_size) / 1000, "mm") if stage.voxel_size else (np.ones(3), "voxels")


def sheets_of(cracks: Cracks, frame: np.ndarray, name: str, limits: tuple[float, float]) -> Sheets:
    surface, (edges, unit) = cracks.surface(most_vertices=_MOST_VERTICES), figure_scale(cracks)
    return Sheets(
        triangles=(surface.vertices * edges)[surface.faces],
        values=getattr(surface, name)[surface.faces].mean(axis=1),
        outline=frame * edges,
        unit=unit,
        title=f"Crack {name} ({cracks.unit})",
        limits=limits,
    )


def three_slices(
    stage: Result, name: str, centre: np.ndarray, limits: tuple[float, float]
) -> Figure:
    sections = [_section(stage, name, axis, centre[axis]) for axis in range(3)]
    return section_figure(sections, figure_scale(stage)[1], _title(stage, name), limits)


def line_on_its_slice(stage: Result, line: Scanline, limits: tuple[float, float]) -> Figure:
    """Draw a scanline over the strain, in the slice through its middle that it leaves least."""
    rise = np.abs(np.subtract(line.stop, line.start))
    axis = line.plane if line.plane is not None and rise[line.plane] < 1 else int(np.argmin(rise))
    section = _section(stage, DEFAULT_MAP, axis, points_at(line, 0.5)[axis])
    edges, unit = figure_scale(stage)
    figure = section_figure([section], unit, _title(stage, DEFAULT_MAP), limits, size=(4.4, 3.4))
    points = np.delete(points_at(line, np.array([0, 1, *line.gauge])) * edges, axis, axis=1)
    mark_line(figure, points[:2], points[2:])
    return figure


def _title(stage: Result, name: str) -> str:
    kind = MAPS[name]
    return f"{kind.title} ({unit})" if (unit := kind.unit(stage)) else kind.title


def _section(stage: Result, name: str, axis: int, voxel: float) -> Section:
    window = window_of(stage) or Box.whole(stage.shape)
    samples, scan = window.sampled(stage.step), stage.reference
    sample = min(max(round(voxel / stage.step), samples.start[axis]), samples.stop[axis] - 1)
    down, right = (other for other in range(3) if other != axis)
    edges, _ = figure_scale(stage)
    size, origin = np.subtract(window.shape, 1) * edges, window.start * edges
    return Section(
        title=f"{'zyx'[axis]} slice {sample * stage.step}",
        axes=("zyx"[down], "zyx"[right]),
        size=(size[down], size[right]),
        scan=None if scan is None else _slice(scan.data, window, axis, sample * stage.step),
        scan_spacing=(edges[down], edges[right]),
        values=_slice(get_map(stage, name), samples, axis, sample),
        spacing=(edges[down] * stage.step, edges[right] * stage.step),
        origin=(origin[down], origin[right]),
    )


def _slice(array: Array, box: Box, axis: int, index: int) -> np.ndarray:
    start, stop = list(box.start), list(box.stop)
    start[axis], stop[axis] = index, index + 1
    plane = Box(tuple(start), tuple(stop))
    values = np.empty(plane.shape, np.float32)
    for block in plane.split(_SLICE_BLOCK):
        check_cancelled()
        values[block.within(plane).slices] = read(array, block)
    return values.squeeze(axis)
