"""From what the user chose in the Curves dock to the curves of each run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.gui.view.run_view import KeptRun
from napari_morphflow.pipeline.curves import GAUGE_QUANTITIES, LoadCurve, gauge_curve, strain_curve
from napari_morphflow.pipeline.maps import MAPS
from napari_morphflow.pipeline.regions import Region

_NORMAL_STRAINS = ("zz", "yy", "xx")
_STRAINS = sorted(
    (name for name, kind in MAPS.items() if kind.quantity == "strain"),
    key=lambda name: name not in _NORMAL_STRAINS,
)
SUBJECTS = {name: f"Gauges: {name}" for name in GAUGE_QUANTITIES} | {
    name: f"Mean: {MAPS[name].title}" for name in _STRAINS
}


class CurveSource:
    """Measures curves, and keeps those of the last call, since most are asked for again."""

    def __init__(self) -> None:
        self._known: dict[Any, LoadCurve] = {}

    def curves(self, runs: Sequence[KeptRun], subject: str) -> list[list[LoadCurve]]:
        """Return each run's curves. A run with no lines or regions takes those of the first."""
        known, curves = {}, []
        for run in runs:
            places: Sequence[Scanline | Region | None] = run.scanlines or runs[0].scanlines
            if subject not in GAUGE_QUANTITIES:
                same_scan = run.stages[0].shape == runs[0].stages[0].shape
                places = [None, *(run.regions or runs[0].regions * same_scan)]
            own = []
            for place in places:
                key = (*run.stages, subject, place)
                known[key] = curve = self._known.get(key) or _measure(run, subject, place)
                own.append(replace(curve, name=f"{run.name}: {curve.name}") if run.name else curve)
            curves.append(own)
        self._known = known
        return curves


def _measure(run: KeptRun, subject: str, place: Scanline | Region | None) -> LoadCurve:
    if isinstance(place, Scanline):
        return gauge_curve(run.stages, place, subject)
    return strain_curve(run.stages, subject, place)
