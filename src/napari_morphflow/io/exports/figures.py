"""Figures drawn with Matplotlib, with no display. Every label stays plain text."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from napari_morphflow.io.loads import load_title

_LONGEST_LABEL = 60


class Section(NamedTuple):
    """One slice of a scan with a map over it. Lengths are in the figure's unit."""

    title: str
    axes: tuple[str, str]  # the names of the vertical and the horizontal axis
    size: tuple[float, float]  # of the whole slice
    scan: np.ndarray | None
    scan_spacing: tuple[float, float]
    values: np.ndarray
    spacing: tuple[float, float]


def plain(text: str) -> str:
    """Return a label in which Matplotlib finds no mathematics, and that fits a figure."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def curve_figure(
    curves: Sequence[tuple[str, np.ndarray, np.ndarray]],
    titles: tuple[str, str],
    marks: Sequence[float] = (),
) -> Figure:
    """Plot curves given as (name, x, y), with a dashed line at each x in `marks`."""
    figure, axes = _plot()
    for _, x, y in curves:
        axes.plot(x, y, linewidth=1.2)
    if len(curves) > 1:
        _legend(axes, [name for name, _, _ in curves])
    for mark in marks:
        axes.axvline(mark, color="0.4", linestyle="--", linewidth=0.8)
    axes.set(xlabel=plain(titles[0]), ylabel=plain(titles[1]))
    axes.set_xlim(0, max(x[-1] for _, x, _ in curves))
    return figure


def growth_figure(
    curves: Mapping[str, Sequence[float]],
    stages: Sequence[str] | Sequence[float],
    title: str,
    load_unit: str = "",
) -> Figure:
    """Plot a figure of each crack against the loads, or against the names of the stages."""
    figure, axes = _plot()
    named = isinstance(stages[0], str)
    places = np.arange(len(stages)) if named else np.array(stages)
    for values in curves.values():
        axes.plot(places, values, "o-", linewidth=1.2, markersize=4)
    _legend(axes, list(curves))
    if named:
        axes.set_xticks(places, [plain(str(stage)) for stage in stages], rotation=30, ha="right")
    axes.set(xlabel="" if named else plain(load_title(load_unit)), ylabel=title)
    return figure


def section_figure(
    sections: Sequence[Section], unit: str, title: str, limits: tuple[float, float]
) -> Figure:
    """Show slices side by side. The map is clear where it is low, so that the scan shows."""
    figure = Figure(figsize=(10, 3.4), layout="compressed")
    shade, colours = Normalize(*limits, clip=True), matplotlib.colormaps["inferno"]
    panels = figure.subplots(1, len(sections), squeeze=False)[0]
    scans = [each.scan[np.isfinite(each.scan)] for each in sections if each.scan is not None]
    greys = np.concatenate([np.empty(0, np.float32), *scans])
    low, high = np.quantile(greys, (0.005, 0.995)) if greys.size else (0, 1)
    for axes, section in zip(panels, sections, strict=True):
        overlay = colours(shade(np.nan_to_num(section.values)).data)
        overlay[..., 3] = np.isfinite(section.values)
        if section.scan is not None:
            extent = _extent(section.scan.shape, section.scan_spacing)
            axes.imshow(section.scan, "gray", vmin=low, vmax=high, extent=extent)
            overlay[..., 3] *= np.clip(3 * shade(np.nan_to_num(section.values)).data, 0, 1)
        axes.imshow(overlay, extent=_extent(section.values.shape, section.spacing))
        axes.set(xlim=(0, section.size[1]), ylim=(section.size[0], 0))
        axes.set(ylabel=f"{section.axes[0]} ({unit})", xlabel=f"{section.axes[1]} ({unit})")
        axes.set_title(section.title, fontsize="medium")
    scale = matplotlib.cm.ScalarMappable(shade, colours)
    figure.colorbar(scale, ax=list(panels), label=title, extend="max")
    return figure


def save_figure(figure: Figure, file: Path | io.BytesIO, kind: str, dpi: int = 300) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(file, format=kind, dpi=dpi, bbox_inches="tight")


def data_url(figure: Figure) -> str:
    """Return the figure as a PNG that a page can hold."""
    picture = io.BytesIO()
    save_figure(figure, picture, "png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _plot() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.5, 3.2))
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return figure, axes


def _legend(axes: Axes, names: Sequence[str]) -> None:
    # Before Matplotlib 3.10, a legend drops a name that starts with "_". So the names come later.
    blanks = [" "] * len(names)
    legend = axes.legend(axes.lines, blanks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(plain(name))


def _extent(shape: Sequence[int], spacing: Sequence[float]) -> tuple[float, float, float, float]:
    """Centre sample i on i * spacing."""
    (rows, columns), (down, right) = shape, spacing
    return -right / 2, (columns - 0.5) * right, (rows - 0.5) * down, -down / 2
