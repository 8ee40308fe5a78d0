"""Which pyramid levels a run uses, and any level of a scan to look at."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Shape, grid_shape
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.multiscale.lattice import lattice_of
from napari_morphflow.multiscale.pyramid import Pyramid, shrink
from napari_morphflow.pipeline.absurd import plausible
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.scans import as_volume

SMALLEST_SCAN = 12
_FEWEST_SAMPLES = 4  # along each axis of the coarsest level
_PAPER_START = 12  # 1/16 resolution, where the paper begins


@dataclass(frozen=True)
class Level:
    """A pyramid level as an ordinary image, whose sample i lies at voxel i * step.

    On the dodecahedral and cuboidal lattices, the samples between the lattice's own points are
    means of their neighbours.

    Attributes
    ----------
    data : ndarray of float32, shape (z, y, x)
        The samples, in the scan's greys.
    step : int
        The distance between samples, in voxels of the scan.
    lattice : {"cubic", "dodecahedral", "cuboidal"}
        The lattice on which the level lives.
    """

    data: np.ndarray
    step: int
    lattice: str


def pyramid_level(scan: Any, level: int, parameters: Parameters | None = None) -> Level:
    """Return a level of a scan's pyramid: 0 is the scan, and every third halves its edges.

    Parameters
    ----------
    scan : array_like or Volume, shape (z, y, x)
        The scan. It is read block by block.
    level : int
        From 0 up. Only lifting has levels that are no multiple of 3.
    parameters : Parameters, optional
        Chooses the pyramid. By default it is min-lifting.

    Returns
    -------
    Level
        The level, with its step and the name of its lattice.

    Raises
    ------
    ValueError
        If the pyramid or the scan has no such level.

    Examples
    --------
    Min-lifting keeps a dark plane, one voxel thick, at a quarter of the resolution:

    >>> scan = np.full((16, 16, 16), 100.0)
    >>> scan[7] = 20
    >>> level = mf.pyramid_level(scan, 6)
    >>> level.data.shape, level.step, float(level.data.min())
    ((4, 4, 4), 4, 20.0)
    """
    pyramid = pyramid_of(parameters or Parameters())
    source = ScanWindow.of(plausible(as_volume(scan, "scan").data))
    if not isinstance(level, int | np.integer) or level < 0:
        raise ValueError(f"The level is {level!r}. Give a whole number from 0 up.")
    if not pyramid.has(level):
        raise ValueError(f"Only lifting has a level {level}. Give a multiple of 3.")
    if level > 3 * max(source.shape).bit_length():
        raise ValueError(f"A scan of {source.shape} voxels has no level {level}. Give a lower one.")
    step = step_of(int(level))
    (cubic,) = shrink(source.read, source.shape, [(pyramid, step)], reporting=True)
    data = pyramid.between(cubic, level % 3) + np.float32(source.centre)
    return Level(data, step, lattice_of(level).name)


def step_of(level: int) -> int:
    return int(2 ** (level // 3))


def level_of(step: int) -> int:
    return 3 * (step.bit_length() - 1)


def pyramid_of(parameters: Parameters) -> Pyramid:
    kind = parameters.pyramid
    if kind in ("min", "max"):
        return Pyramid(parameters.operators or (kind,) * 3, "zyx".index(parameters.long_axis))
    return Pyramid(low_pass=parameters.wavelet if kind == "daubechies" else kind)


def check_size(shape: Shape, parameters: Parameters) -> None:
    if min(shape) < SMALLEST_SCAN:
        raise ValueError(
            f"A scan of {shape} voxels is too small. It needs {SMALLEST_SCAN} along each axis."
        )
    for name, level in (("end", parameters.end_level), ("start", parameters.start_level)):
        if level is not None and level > _deepest(shape):
            raise ValueError(
                f"A scan of {shape} voxels is too small for the {name} level {level}. Choose "
                f"{_deepest(shape)} or lower."
            )


def levels_to_solve(shape: Shape, parameters: Parameters, handover: int) -> range:
    """Return MorphFlow's levels, coarsest first. With finishing, they end near `handover`."""
    deepest, start = _deepest(shape), parameters.start_level
    end = parameters.end_level
    if parameters.finishing:
        # Leave room for an octave with all three lattices.
        end = max(min(handover, (deepest if start is None else start) - 3), 0)
    if start is None:
        start = level_of(max(max(shape) // 16, 1)) if parameters.stabilise else _PAPER_START
        start = max(min(max(start, end + 3), deepest), end)
    return range(start, end - 1, -1)


def _deepest(shape: Shape) -> int:
    level = 0
    while min(grid_shape(shape, step_of(level + 3))) >= _FEWEST_SAMPLES:
        level += 3
    return level
