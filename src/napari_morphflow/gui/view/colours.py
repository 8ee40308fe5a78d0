"""Colour maps that let the scan show through where a map is near zero."""

from functools import cache

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap

_RAMP = np.linspace(0, 1, 256)


@cache
def overlay_colours(signed: bool, see_through: bool) -> Colormap:
    """Return a diverging map centred on zero if `signed`, else one that rises from zero."""
    if signed:
        stops = [
            (0.1, 0.3, 0.9),
            (0.4, 0.7, 1),
            (0.95, 0.95, 0.95),
            (1, 0.6, 0.3),
            (0.8, 0.05, 0.1),
        ]
        places = np.linspace(0, 1, len(stops))
        colours = np.transpose([np.interp(_RAMP, places, part) for part in np.transpose(stops)])
        size = np.abs(2 * _RAMP - 1)
    else:
        colours = ensure_colormap("inferno").map(0.35 + 0.6 * _RAMP)[:, :3]
        size = _RAMP
    alpha = np.clip(size / 0.3, 0, 1) if see_through else np.full_like(size, 0.75)
    name = ("diverging" if signed else "heat") + (" overlay" if see_through else " tint")
    return Colormap(np.column_stack([colours, alpha]), name=name)
