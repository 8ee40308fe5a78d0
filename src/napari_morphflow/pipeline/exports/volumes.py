"""Results as files for other programs.

Each export streams block by block, appears whole or not at all, and replaces a file only with
`overwrite=True`. A `monitor` follows its progress, and can cancel it.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, grid_shape
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import Monitor, phase, report, watched_by
from napari_morphflow.core.parallel import each
from napari_morphflow.io.atomic import PathLike, checked_suffix, new_file
from napari_morphflow.io.exports.mesh import MESH_WRITERS
from napari_morphflow.io.exports.spreadsheet import write_csv
from napari_morphflow.io.exports.tiff import write_tiff
from napari_morphflow.io.exports.vtk import PointData, write_image_data
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.maps import DEFAULT_MAP, MAPS, get_map, map_limits
from napari_morphflow.pipeline.regions import region_mask
from napari_morphflow.pipeline.result import Result, check_name, field_of

CRACK_MAPS = {"labels": "Crack labels", "opening": "Crack opening", "sliding": "Crack sliding"}
_TIFF = (".tif", ".tiff")
_VTK_TENSOR = ("xx", "yy", "zz", "yx", "zy", "zx")  # VTK's order for a symmetric tensor
_PIECE = 64


def export_tiff(
    source: Result | Cracks | Sequence[Result] | Sequence[Cracks],
    path: PathLike,
    name: str | None = None,
    *,
    gauge: float | None = None,
    remove_rigid: bool = False,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> None:
    """Write a map as an ImageJ TIFF with its scale. Stages become the frames of a hyperstack.

    Parameters
    ----------
    source : Result or Cracks, or a sequence of either
        One stage or several, on one grid.
    path : path
        The file, ending in .tif.
    name : str, optional
        For results, any map ("von_mises" unless given) or "mask". For cracks, "labels" (unless
        given), "opening" or "sliding".
    gauge : float, optional
        For strain, the gauge length in the result's unit.
    remove_rigid : bool, optional
        Take the specimen's shift and rotation out of displacement and strain.
    overwrite : bool, optional
        Replace a file that exists.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Raises
    ------
    ValueError
        There is no such map, or the stages lie on different grids.
    OSError
        The file exists, or cannot be written.
    """
    checked_suffix(path, _TIFF)
    stages = _on_one_grid(source)
    first, limits = stages[0], None
    with _exporting([path], overwrite, monitor) as (draft,):
        if isinstance(first, Cracks):
            name = name or "labels"
            check_name(name, list(CRACK_MAPS), "crack map")
            maps, title = [getattr(stage, name) for stage in stages], CRACK_MAPS[name]
            most = max((row.number for stage in stages for row in stage.table), default=0)
            dtype = "uint16" if name == "labels" and most < 2**16 else "float32"
            unit = "" if name == "labels" else first.unit
        elif name == "mask":
            maps, title, unit, dtype = [stage.mask for stage in stages], "Mask", "", "uint8"
            limits = (0.0, 1.0)
        else:
            name = name or DEFAULT_MAP
            check_name(name, [*MAPS, "mask"], "map")
            maps = [get_map(s, name, gauge=gauge, remove_rigid=remove_rigid) for s in stages]
            title, unit, dtype = MAPS[name].title, MAPS[name].unit(first), "float32"
            limits = map_limits(stages, name, gauge=gauge, remove_rigid=remove_rigid)
        frames = [f"Frame {i}: {stage.label}" for i, stage in enumerate(stages, 1) if stage.label]
        write_tiff(
            draft,
            [partial(_read_in_pieces, [array]) for array in maps],
            grid_shape(first.shape, first.step),
            dtype,
            spacing=_spacing(first, first.step),
            in_microns=first.voxel_size is not None,
            info="\n".join([f"{title} ({unit})" if unit else title, *frames]),
            limits=limits,
        )


def export_vtk(
    results: Result | Sequence[Result],
    path: PathLike,
    *,
    cracks: Cracks | Sequence[Cracks] | None = None,
    gauge: float | None = None,
    remove_rigid: bool = False,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> list[Path]:
    """Write displacement and strain as VTK image data.

    Parameters
    ----------
    results : Result or sequence of Result
        One stage or several.
    path : path
        The file, ending in .vti. Several stages go to name_1.vti, name_2.vti and so on, which
        ParaView opens as a time series.
    cracks : Cracks or sequence of Cracks, optional
        Their labels, opening and sliding are written too.
    gauge : float, optional
        For strain, the gauge length in the result's unit.
    remove_rigid : bool, optional
        Take the specimen's shift and rotation out of displacement and strain.
    overwrite : bool, optional
        Replace a file that exists.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Returns
    -------
    list of Path
        The files, one for each stage.

    Raises
    ------
    ValueError
        The cracks do not belong to the results.
    OSError
        The file exists, or cannot be written.
    """
    checked_suffix(path, (".vti",))
    stages = stages_of(results, Result)
    found = cracks_of(cracks, stages)
    paths = stage_paths(path, len(stages))
    active = {"Scalars": DEFAULT_MAP, "Vectors": "displacement", "Tensors": "strain"}
    with _exporting(paths, overwrite, monitor) as drafts:
        for index, (stage, draft) in enumerate(zip(stages, drafts, strict=True)):
            arrays = _point_data(stage, found[index] if found else None, gauge, remove_rigid)
            with phase(index / len(stages), (index + 1) / len(stages)):
                grid = grid_shape(stage.shape, stage.step)
                write_image_data(draft, arrays, grid, _spacing(stage, stage.step), active)
    return paths


def export_mesh(
    cracks: Cracks | Sequence[Cracks],
    path: PathLike,
    *,
    deformed: bool = False,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> list[Path]:
    """Write the crack surfaces as triangle meshes, in (x, y, z) and in the cracks' unit.

    Parameters
    ----------
    cracks : Cracks or sequence of Cracks
        One stage or several.
    path : path
        The file, ending in .vtp, .ply or .stl. Several stages are numbered as in `export_vtk`.
    deformed : bool, optional
        Put the surfaces where the cracks are in the deformed scan.
    overwrite : bool, optional
        Replace a file that exists.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Returns
    -------
    list of Path
        The files, one for each stage.

    Raises
    ------
    ValueError
        No stage has a crack.
    OSError
        The file exists, or cannot be written.
    """
    write = MESH_WRITERS[checked_suffix(path, tuple(MESH_WRITERS))]
    stages = stages_of(cracks, Cracks)
    if not any(len(stage) for stage in stages):
        raise ValueError("No crack was found, so there is no surface. Try a higher sensitivity.")
    paths = stage_paths(path, len(stages))
    with _exporting(paths, overwrite, monitor) as drafts:
        for index, (stage, draft) in enumerate(zip(stages, drafts, strict=True)):
            with phase(index / len(stages), (index + 1) / len(stages)):
                vertices, faces, opening, sliding, number = stage.surface(deformed=deformed)
                report(0.8)
                values = {"opening": opening, "sliding": sliding, "crack": number}
                # Reversing the axes mirrors the triangles, so their corners are reversed too.
                write(draft, (vertices * _spacing(stage))[:, ::-1], faces[:, ::-1], values)
    return paths


def export_regions(
    source: Result | Cracks,
    path: PathLike,
    *,
    margin: int | None = None,
    overwrite: bool = False,
    monitor: Monitor | None = None,
) -> None:
    """Write the refined parts of a result, or the surroundings of cracks, for other tools.

    Parameters
    ----------
    source : Result or Cracks
        A refined result, or the cracks of one stage.
    path : path
        A .tif is a mask of the reference scan's shape; a .csv or .json is a list of boxes.
    margin : int, optional
        How many voxels the boxes reach beyond the cracks. Unless given, one sample.
    overwrite : bool, optional
        Replace a file that exists.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Raises
    ------
    ValueError
        The result is not refined.
    OSError
        The file exists, or cannot be written.
    """
    suffix = checked_suffix(path, (*_TIFF, ".csv", ".json"))
    boxes = _regions(source, margin)
    if suffix == ".csv":
        header = [f"{axis} {end}" for end in ("start", "stop") for axis in "zyx"]
        write_csv(path, header, [(*box.start, *box.stop) for box in boxes], overwrite=overwrite)
        return
    with _exporting([path], overwrite, monitor) as (draft,):
        if suffix == ".json":
            record = {
                "axes": ["z", "y", "x"],
                "shape": source.shape,
                "voxel_size_um": source.voxel_size,
                "boxes": [box._asdict() for box in boxes],
            }
            draft.write_text(json.dumps(record, default=np.generic.item) + "\n", "utf-8")
        else:
            write_tiff(
                draft,
                [partial(read, region_mask(boxes, source.shape))],
                source.shape,
                "uint8",
                spacing=_spacing(source),
                in_microns=source.voxel_size is not None,
                limits=(0, 1),
            )


def stages_of(items: Any, kind: type) -> list[Any]:
    """Return one `kind`, or a sequence of them, as a list."""
    stages = list(items) if isinstance(items, Sequence) else [items]
    if not stages or not all(isinstance(stage, kind) for stage in stages):
        given = type(stages[0]).__name__ if stages else "an empty list"
        raise ValueError(f"Cannot export {given}. Pass a {kind.__name__}, or a list of them.")
    return stages


def cracks_of(cracks: Any, stages: Sequence[Result]) -> list[Cracks]:
    """Return the cracks of each stage, or an empty list if none were given."""
    if cracks is None:
        return []
    found = stages_of(cracks, Cracks)
    if list(map(_grid, found)) != list(map(_grid, stages)):
        raise ValueError(
            "The cracks do not belong to these results: they differ in the number of stages or in "
            "resolution. Pass what find_cracks or track_cracks returned for them."
        )
    return found


def stage_paths(path: PathLike, count: int) -> list[Path]:
    path = Path(path)
    return [path] if count == 1 else [path.with_stem(f"{path.stem}_{i + 1}") for i in range(count)]


@contextmanager
def _exporting(
    paths: Sequence[PathLike], overwrite: bool, monitor: Monitor | None
) -> Iterator[list[Path]]:
    """Yield a draft of each file. None takes its place until all are written."""
    with watched_by(monitor), phase(0, 1, "Exporting"), ExitStack() as stack:
        yield [stack.enter_context(new_file(path, overwrite=overwrite)) for path in paths]
        report(1)


def _on_one_grid(source: Any) -> list[Any]:
    first = source[0] if isinstance(source, Sequence) and source else source
    stages = stages_of(source, Cracks if isinstance(first, Cracks) else Result)
    if len(set(map(_grid, stages))) > 1:
        raise ValueError("The stages differ in shape or resolution. Export them separately.")
    return stages


def _grid(stage: Result | Cracks) -> tuple[Any, ...]:
    return tuple(stage.shape), stage.step, _spacing(stage)


def _spacing(stage: Result | Cracks, step: int = 1) -> tuple[float, ...]:
    return tuple(float(edge) * step for edge in stage.voxel_size or (1, 1, 1))


def _read_in_pieces(components: Sequence[Array], box: Box) -> np.ndarray:
    """Read a box of each array on all cores, as (z, y, x, component)."""
    values = np.empty((*box.shape, len(components)), components[0].dtype)

    def fill(piece: Box) -> None:
        for index, array in enumerate(components):
            values[..., index][piece.within(box).slices] = read(array, piece)

    each(fill, box.split((*box.shape[:2], _PIECE)))
    return values


def _point_data(
    stage: Result, cracks: Cracks | None, gauge: float | None, remove_rigid: bool
) -> list[PointData]:
    def of_maps(name: str, dtype: str, *arrays: Array) -> PointData:
        return PointData(name, dtype, len(arrays), partial(_read_in_pieces, arrays))

    def vectors(box: Box) -> np.ndarray:
        # Finite outside the mask too, as ParaView's Warp By Vector needs.
        return np.moveaxis(field_of(stage).vectors(box, remove_rigid=remove_rigid)[::-1], 0, -1)

    strain = partial(stage.strain, gauge=gauge, remove_rigid=remove_rigid)
    arrays = [
        PointData("displacement", "float32", 3, vectors),
        of_maps("strain", "float32", *map(strain, _VTK_TENSOR)),
        of_maps(DEFAULT_MAP, "float32", strain(DEFAULT_MAP)),
        of_maps("uncertainty", "float32", stage.uncertainty()),
        of_maps("mask", "uint8", stage.mask),
    ]
    if cracks is not None:
        arrays.append(of_maps("crack", "int32", cracks.labels))
        arrays += [
            of_maps(name, "float32", getattr(cracks, name)) for name in ("opening", "sliding")
        ]
    return arrays


def _regions(source: Any, margin: int | None) -> list[Box]:
    if isinstance(source, Cracks):
        return source.boxes(margin=margin)
    if not isinstance(source, Result) or source.refined is None:
        raise ValueError("There are no regions. Pass a refined result, or the cracks of one stage.")
    if margin is not None:
        raise ValueError("The refined regions are fixed. A margin is only for cracks.")
    return list(source.refined)
