"""The scanline figure and the strain maps for `paper.py`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

import napari_morphflow as mf


class Cut(NamedTuple):
    """A line along the axis `across`, through `point`, in a slice at right angles to `normal`."""

    point: np.ndarray
    across: int
    normal: int

    @classmethod
    def through_crack(cls, result: mf.Result, judged: np.ndarray) -> "Cut":
        gauge = 7
        strain = np.where(judged, np.asarray(result.strain(gauge=gauge)), np.nan)
        point = np.unravel_index(np.nanargmax(strain), strain.shape)
        stretches = [abs(float(result.strain(2 * axis, gauge=gauge)[point])) for axis in "zyx"]
        across = int(np.argmax(stretches))
        return cls(np.array(point), across, 1 if across == 0 else 0)

    def plane(self, volume: Any, step: int) -> np.ndarray:
        """Return the slice, with the line along its rows."""
        index = min(round(self.point[self.normal] / step), volume.shape[self.normal] - 1)
        plane = np.asarray(volume[(*[slice(None)] * self.normal, index)])
        return plane if self.across > self.row_axis else plane.T

    @property
    def row_axis(self) -> int:
        return 3 - self.across - self.normal


def draw_scanlines(
    result: mf.Result, judged: np.ndarray, levels: dict[str, np.ndarray], path: Path
) -> None:
    """Draw a slice of the deformed scan and of each 1/4 level, above their grey profiles."""
    assert result.deformed is not None
    cut = Cut.through_crack(result, judged)
    # On a line that every level holds.
    point = mf.carry_points(cut.point, result)[0]
    cut = cut._replace(point=np.round(point / 4) * 4)
    panels = {"Deformed scan": (result.deformed.data, 1)}
    panels |= {f"{name}, 1/4": (level, 4) for name, level in levels.items()}
    low, high = np.nanpercentile(cut.plane(result.deformed.data, 1), (0, 100))
    figure = Figure((2.2 * len(panels), 4.4), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex=True, sharey="row")
    for (title, (volume, step)), (above, below) in zip(panels.items(), axes.T, strict=True):
        plane = cut.plane(volume, step)
        _show(above, plane, step, cmap="gray", vmin=low, vmax=high)
        above.axhline(cut.point[cut.row_axis], color="red", linewidth=0.8)
        above.set_title(title, fontsize=10)
        line = plane[min(round(cut.point[cut.row_axis] / step), len(plane) - 1)]
        below.plot(np.arange(len(line)) * step, line, color="red", linewidth=1)
        below.set_xlabel(f"{'zyx'[cut.across]} (voxels)")
    axes[1, 0].set_ylabel("grey value")
    figure.savefig(path, dpi=90)


def draw_strains(
    best: mf.Result, judged: np.ndarray, results: dict[str, dict[str, mf.Result | None]], path: Path
) -> None:
    """Draw the strain across the crack, with a row for each setting and a column per resolution."""
    cut = Cut.through_crack(best, judged)
    component = 2 * "zyx"[cut.across]
    figure = Figure((12, 2.5 * len(results)), layout="constrained")
    rows = figure.subplots(len(results), 4, sharex=True, sharey=True)
    for (name, resolutions), row in zip(results.items(), rows, strict=True):
        row[0].set_ylabel(name)
        for (resolution, result), axes in zip(resolutions.items(), row, strict=True):
            axes.set_title(f"Strain {component}, {resolution}", fontsize=10)
            if result is None or np.mean(result.mask) < 0.1 * np.mean(best.mask):
                axes.text(0.5, 0.5, "no match", ha="center", transform=axes.transAxes)
                continue
            plane = cut.plane(result.strain(component, remove_rigid=True), result.step)
            limit = np.percentile(np.nan_to_num(np.abs(plane)), 99.5) or 1.0
            image = _show(axes, plane, result.step, cmap="RdBu_r", vmin=-limit, vmax=limit)
            figure.colorbar(image, shrink=0.85)
    figure.savefig(path, dpi=90)


def _show(axes: Axes, plane: np.ndarray, step: int, **style: Any) -> AxesImage:
    height, width = ((size - 0.5) * step for size in plane.shape)
    extent = (-step / 2, width, height, -step / 2)
    return axes.imshow(plane, extent=extent, interpolation="nearest", **style)
