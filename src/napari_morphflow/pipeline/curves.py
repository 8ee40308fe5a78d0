"""A figure of each stage, to plot against the load: a gauge's reading, or a mean strain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import Monitor, report, watched_by
from napari_morphflow.core.parallel import each
from napari_morphflow.pipeline.maps import MAPS
from napari_morphflow.pipeline.regions import Region, as_regions, bounds_of, inside_regions
from napari_morphflow.pipeline.result import Result, check_name
from napari_morphflow.pipeline.scanlines import read_gauge
from napari_morphflow.pipeline.window import window_of

GAUGE_QUANTITIES = ("elongation", "opening", "sliding")
_MOST_SAMPLES = 256**3  # above that, a mean is taken from a coarser result


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadCurve:
    """One quantity at each stage of a run.

    Attributes
    ----------
    values : (n,) ndarray
        The quantity at each stage, in `unit`. NaN where it was not measured.
    quantity : str
        What the values are.
    unit : str
        Their unit, or "" for strain.
    labels : tuple of str
        The name of each stage.
    loads : tuple of float or None
        The load at each stage, in `load_unit`.
    load_unit : str
        Such as "kN", or "".
    name : str
        Tells this curve from others in a legend.
    """

    values: np.ndarray
    quantity: str
    unit: str
    labels: tuple[str, ...]
    loads: tuple[float | None, ...]
    load_unit: str
    name: str = ""

    @property
    def title(self) -> str:
        """The quantity with its unit, as on an axis."""
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity


def gauge_curve(
    stages: Sequence[Result], line: Scanline, quantity: str = "elongation"
) -> LoadCurve:
    """Read a scanline's gauge at every stage, as a clip gauge on the specimen would be read.

    Parameters
    ----------
    stages : sequence of Result
        The stages of a run.
    line : Scanline
        Its `gauge` places the two markers.
    quantity : {"elongation", "opening", "sliding"}, optional
        See `GaugeReading`.

    Returns
    -------
    LoadCurve
        In the results' unit of length.
    """
    check_name(quantity, GAUGE_QUANTITIES, "reading of a gauge")
    stages = _checked(stages)
    values = [getattr(read_gauge(stage, line), quantity) for stage in stages]
    return _curve(stages, values, quantity.capitalize(), stages[0].unit, line.name)


def strain_curve(
    stages: Sequence[Result],
    name: str = "zz",
    region: Region | Box | None = None,
    *,
    monitor: Monitor | None = None,
) -> LoadCurve:
    """Average a strain over a region at every stage. Against stress, it is a stress–strain curve.

    The mean of a component includes the opening of any crack in the region, as an extensometer
    over the region would. The specimen's rotation is taken out.

    Parameters
    ----------
    stages : sequence of Result
        The stages of a run.
    name : str, optional
        Any strain of `Result.strain`, such as "zz" or "volumetric".
    region : Region or Box, optional
        In voxels of the reference. Unless given, all that was measured.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Returns
    -------
    LoadCurve
        NaN where nothing in the region was measured.

    Examples
    --------
    >>> field = np.zeros((3, 16, 16, 16), np.float32)
    >>> field[0] = 0.01 * np.arange(16)[:, None, None]
    >>> mask = np.ones((16, 16, 16), bool)
    >>> stage = mf.Result(displacement=field, step=1, mask=mask, shape=mask.shape)
    >>> mf.strain_curve([stage], "zz").values.round(4).tolist()
    [0.01]
    """
    check_name(name, [key for key, kind in MAPS.items() if kind.quantity == "strain"], "strain")
    stages, regions, values = _checked(stages), as_regions(region), []
    with watched_by(monitor):
        for index, stage in enumerate(stages):
            report(index / len(stages))
            values.append(_mean_strain(stage, name, regions))
    title = MAPS[name].title
    title = title if title.startswith(("Von", "Green")) else title[0].lower() + title[1:]
    return _curve(stages, values, f"Mean {title}", "", regions[0].name if regions else "All")


def _mean_strain(stage: Result, name: str, regions: Sequence[Region]) -> float:
    bounds = bounds_of(regions, stage.shape).overlap(window_of(stage) or Box.whole(stage.shape))
    for result in (stage, *reversed(stage.coarser)):
        if math.prod(bounds.sampled(result.step).shape) <= _MOST_SAMPLES:
            break
    strain = result.strain(name, remove_rigid=True)

    def sums(box: Box) -> np.ndarray:
        inside = inside_regions(regions, box, result.step) & read(result.mask, box)
        values = read(strain, box)[inside] if inside.any() else np.empty(0)
        return np.array([np.nansum(values, dtype=float), np.isfinite(values).sum()])

    total, count = sum(each(sums, bounds.sampled(result.step).split(64)), np.zeros(2))
    return float(total / count) if count else math.nan


def _checked(stages: Result | Sequence[Result]) -> list[Result]:
    listed = list(stages) if isinstance(stages, Sequence) else [stages]
    if not listed or not all(isinstance(stage, Result) for stage in listed):
        raise ValueError("A curve needs results. Pass what estimate_series or load returned.")
    return listed


def _curve(
    stages: Sequence[Result], values: Sequence[float], quantity: str, unit: str, name: str
) -> LoadCurve:
    return LoadCurve(
        values=np.array(values, float),
        quantity=quantity,
        unit=unit,
        labels=tuple(stage.label or f"Stage {i}" for i, stage in enumerate(stages, 1)),
        loads=tuple(stage.load for stage in stages),
        load_unit=stages[0].load_unit,
        name=name,
    )
