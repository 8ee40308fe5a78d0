"""Profiles of scans and results along a scanline, and the gauge."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from napari_morphflow.analysis.field_points import displacement_at, strain_at
from napari_morphflow.analysis.gauge import GaugeReading, measure_gauge
from napari_morphflow.analysis.probing import (
    array_probe,
    cached,
    computed_in_blocks,
    interpolate,
)
from napari_morphflow.analysis.profile import Probe, Profile, take_profile
from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.core.block_cache import BlockCache
from napari_morphflow.core.blocks import Array
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.crack_normal import cracks_in, normal_at, surroundings
from napari_morphflow.pipeline.levels import pyramid_level
from napari_morphflow.pipeline.maps import MAPS, get_map
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result, check_name, field_of
from napari_morphflow.pipeline.scans import as_volume

Value = TypeVar("Value")

ALONG = "displacement_along"
SCANS = {"reference": "Reference", "deformed": "Deformed scan"}
GREY = "Grey value"
_MOST_LEVELS = 12  # that stay in memory


def sample_scanline(
    source: Result | Volume | Array,
    line: Scanline,
    name: str | None = None,
    *,
    level: int = 0,
    parameters: Parameters | None = None,
    gauge: float | None = None,
    remove_rigid: bool = False,
) -> Profile:
    """Return the values of a scan, or of a result's map, along a line.

    Parameters
    ----------
    source : Result, Volume or (z, y, x) array
        A result or a scan.
    line : Scanline
        The line, in voxels of the reference.
    name : str, optional
        For a result: "displacement_along" the line, which is the default; the name of any map,
        such as "von_mises", "zz" or "residual"; or "reference" or "deformed" for a scan.
    level : int, optional
        For a scan, the level of its pyramid: 3 is 1/2 resolution and 6 is 1/4.
    parameters : Parameters, optional
        Says which pyramid. Unless given, it is the result's or the default one.
    gauge : float, optional
        For strain, the gauge length in the result's unit.
    remove_rigid : bool, optional
        Take the specimen's shift and rotation out of displacement and strain.

    Returns
    -------
    Profile
        The values, at most one voxel apart.

    Raises
    ------
    ValueError
        There is no such map, or it needs scans that the result lacks.

    Examples
    --------
    >>> ramp = np.ones((8, 8, 8)) * np.arange(8)
    >>> mf.sample_scanline(ramp, mf.Scanline((4, 4, 1), (4, 4, 4))).values.tolist()
    [1.0, 2.0, 3.0, 4.0]
    """
    _check_line(line)
    sampler = Sampler()
    if not isinstance(source, Result):
        if name is not None:
            raise ValueError(f"A scan has no map {name!r}. Pass a result, or give no name.")
        scan = as_volume(source, "scan")
    elif name in SCANS:
        scan, parameters = scan_of(source, str(name)), parameters or source.parameters
    elif level:
        raise ValueError("Only scans have pyramid levels. Name 'reference' or 'deformed'.")
    else:
        return sampler.profile(source, line, name or ALONG, gauge=gauge, remove_rigid=remove_rigid)
    probe = sampler.scan_probe(scan.data, level, parameters)
    voxel_size = source.voxel_size if isinstance(source, Result) else scan.voxel_size
    return replace(take_profile(probe, line, voxel_size, GREY), name=scan.name)


def read_gauge(result: Result, line: Scanline) -> GaugeReading:
    """Read a virtual clip gauge between the two markers of a line.

    Parameters
    ----------
    result : Result
        One stage.
    line : Scanline
        Its `gauge` places the markers. Where it crosses a crack between them, the opening is
        measured along that crack's normal. Otherwise it is the jump along the line.

    Returns
    -------
    GaugeReading
        The opening, sliding and elongation, in the result's unit.
    """
    if not isinstance(result, Result):
        raise ValueError(f"The gauge needs the result of one stage, not a {type(result).__name__}.")
    _check_line(line)
    return Sampler().gauge(result, line)


def scan_of(result: Result, role: str) -> Volume:
    scan = getattr(result, role)
    if scan is None:
        raise ValueError(
            f"The result does not hold its {role} scan. If the file has moved, open the saved run "
            "again and point to the scans."
        )
    return scan


def _check_line(line: Any) -> None:
    if not isinstance(line, Scanline):
        raise ValueError(f"{line!r} is no scanline. Make one with Scanline(start, stop).")


class Sampler:
    """Samples lines, and keeps what it has read, so that a line nearby costs little."""

    def __init__(self) -> None:
        self._blocks = BlockCache()
        self._kept: dict[Hashable, Any] = {}
        self._levels: dict[Hashable, tuple[Array, Probe]] = {}

    def keep(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return what `make` gives, calling it only the first time."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def profile(
        self,
        result: Result,
        line: Scanline,
        name: str,
        *,
        gauge: float | None = None,
        remove_rigid: bool = False,
    ) -> Profile:
        """Sample a map, or the displacement along the line."""
        check_name(name, [ALONG, *MAPS, *SCANS], "map")
        if name == ALONG:
            direction = np.subtract(line.stop, line.start) * field_of(result).spacing
            probe = self._motion(result, direction / np.linalg.norm(direction), remove_rigid)
            title, unit = "Displacement along the line", result.unit
        else:
            probe, kind = self._map_probe(result, name, gauge, remove_rigid), MAPS[name]
            title, unit = GREY if name == "warped" else kind.title, kind.unit(result)
        profile = take_profile(probe, line, result.voxel_size, title, "" if title == GREY else unit)
        return replace(profile, name=result.label)

    def gauge(self, result: Result, line: Scanline) -> GaugeReading:
        def normal(voxel: np.ndarray) -> np.ndarray | None:
            box = surroundings(result, voxel)
            cracks = self.keep((result, box), lambda: cracks_in(result, box))
            return normal_at(cracks, voxel - box.scaled(result.step).start)

        displacement = self._displacement(result)
        return measure_gauge(displacement, line, result.voxel_size, result.step, normal)

    def scan_probe(
        self, scan: Array, level: int = 0, parameters: Parameters | None = None
    ) -> Probe:
        if level == 0:
            return self.keep(id(scan), lambda: (scan, array_probe(scan, self._blocks)))[1]
        key = (id(scan), level, parameters)
        if key not in self._levels:
            coarse = pyramid_level(scan, level, parameters)
            # Held with its scan, whose id would otherwise be free for another.
            self._levels[key] = (
                scan,
                array_probe(coarse.data, self._blocks, scan.shape, coarse.step),
            )
            if len(self._levels) > _MOST_LEVELS:
                del self._levels[next(iter(self._levels))]
        return self._levels[key][1]

    def in_reference(self, result: Result, line: Scanline) -> Scanline:
        """Return the line whose ends move to those of `line` in the deformed scan."""
        field = field_of(self._behind_cache(result))
        ends = target = np.array([line.start, line.stop]).T
        for _ in range(8):
            ends = target - np.column_stack([field.at(end[:, None]) for end in ends.T])
        return line.replace(start=ends[:, 0], stop=ends[:, 1])

    def _motion(self, result: Result, direction: np.ndarray, remove_rigid: bool) -> Probe:
        def probe(points: np.ndarray) -> np.ndarray:
            return self._vectors(result, remove_rigid, points) @ direction

        return probe

    def _vectors(self, result: Result, remove_rigid: bool, points: np.ndarray) -> np.ndarray:
        """Return the displacement in the result's unit, with its components last."""
        vectors = np.moveaxis(self._displacement(result)(points), 0, -1)
        if remove_rigid:
            _, matrix, shift = field_of(result).rigid
            vectors = (points + vectors - shift) @ np.linalg.inv(matrix).T - points
        return vectors * field_of(result).spacing

    def _displacement(self, result: Result) -> Probe:
        take = partial(displacement_at, field_of(self._behind_cache(result)))
        return partial(interpolate, take, result.shape, result.step)

    def _map_probe(self, result: Result, name: str, gauge: float | None, rigid: bool) -> Probe:
        quantity, quick = MAPS[name].quantity, self._behind_cache(result)
        if name == "displacement":
            return lambda points: np.linalg.norm(self._vectors(result, rigid, points), axis=-1)
        if name.startswith("displacement_"):
            return self._motion(result, np.eye(3)["zyx".index(name[-1])], rigid)
        if quantity == "strain" and not gauge:
            take = partial(strain_at, field_of(quick), name, rigid)
            return partial(interpolate, take, result.shape, result.step)

        def make() -> Probe:
            if quantity != "grey":
                array, step = get_map(quick, name, gauge=gauge, remove_rigid=rigid), result.step
            else:  # At every voxel and in the reference's greys, to compare with that scan.
                options = {"matched": True} if name == "warped" else {}
                array, step = MAPS[name].make(quick, full=True, **options), 1
            return partial(interpolate, computed_in_blocks(array, self._blocks), result.shape, step)

        return self.keep((result, name, gauge, rigid), make)

    def _behind_cache(self, result: Result) -> Result:
        def scan(volume: Volume | None) -> Volume | None:
            return volume and replace(volume, data=cached(volume.data, self._blocks))

        return self.keep(
            result,
            lambda: replace(
                result,
                displacement=cached(result.displacement, self._blocks),
                mask=cached(result.mask, self._blocks),
                reference=scan(result.reference),
                deformed=scan(result.deformed),
            ),
        )
