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
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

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
    origin: tuple[float, float] = (0.0, 0.0)  # where the first sample of both lies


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
    errors: Sequence[Sequence[float]] = (),
) -> Figure:
    """Plot a figure of each crack against the loads, or against the names of the stages.

    `errors` holds the half lengths of each curve's error bars.
    """
    figure, axes = _plot()
    named = isinstance(stages[0], str)
    places = np.arange(len(stages)) if named else np.array(stages)
    for values in curves.values():
        axes.plot(places, values, "o-", linewidth=1.2, markersize=4)
    _legend(axes, list(curves))
    for line, values, error in zip(list(axes.lines), curves.values(), errors, strict=False):
        axes.errorbar(places, values, error, fmt="none", ecolor=line.get_color(), capsize=3)
    if named:
        axes.set_xticks(places, [plain(str(stage)) for stage in stages], rotation=30, ha="right")
    axes.set(xlabel="" if named else plain(load_title(load_unit)), ylabel=title)
    return figure


def histogram_figure(
    edges: np.ndarray, heights: Sequence[np.ndarray], names: Sequence[str], titles: tuple[str, str]
) -> Figure:
    """Plot the outline of one histogram for each name, from light to dark."""
    figure, axes = _plot()
    colours = matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(heights)))
    for values, colour in zip(heights, colours, strict=True):
        axes.plot(np.repeat(edges, 2), np.pad(np.repeat(values, 2), 1), color=colour, linewidth=1.4)
    if any(names):
        _legend(axes, names)
    axes.set(xlabel=titles[0], ylabel=titles[1])
    return figure


def points_figure(
    lines: Sequence[tuple[str, np.ndarray, np.ndarray]],
    titles: tuple[str, str],
    whole_numbers: bool = False,
) -> Figure:
    """Plot a few joined points for each (name, x, y)."""
    figure, axes = _plot()
    for index, (_, x, y) in enumerate(lines):
        axes.plot(x, y, "osD^v"[index % 5] + "-", linewidth=1.2, markersize=4)
    if any(name for name, _, _ in lines):
        _legend(axes, [name for name, _, _ in lines])
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=whole_numbers, steps=[1, 2, 5, 10]))
    axes.set(xlabel=plain(titles[0]), ylabel=plain(titles[1]))
    return figure


def marked_figure(
    x: np.ndarray, y: np.ndarray, marks: Sequence[tuple[str, float, float]], titles: tuple[str, str]
) -> Figure:
    """Plot one curve, with a named point for each (name, x, y) in `marks`."""
    figure, axes = _plot()
    axes.plot(x, y, color="0.3", linewidth=1)
    for name, a, b in marks:
        axes.plot(a, b, "o", color="#e8820c", markersize=5)
        axes.annotate(plain(name), (a, b), (0, 6), textcoords="offset points", ha="center", size=8)
    axes.margins(0.06, 0.1)
    axes.set(xlabel=plain(titles[0]), ylabel=plain(titles[1]))
    return figure


def section_figure(
    sections: Sequence[Section],
    unit: str,
    title: str,
    limits: tuple[float, float],
    size: tuple[float, float] = (10, 3.4),
) -> Figure:
    """Show slices side by side. The map is clear where it is near zero, so that the scan shows."""
    figure = Figure(figsize=size, layout="compressed")
    is_signed = limits[0] == -limits[1]
    shade = Normalize(*limits, clip=True)
    colours = matplotlib.colormaps["coolwarm" if is_signed else "inferno"]
    panels = figure.subplots(1, len(sections), squeeze=False)[0]
    scans = [each.scan[np.isfinite(each.scan)] for each in sections if each.scan is not None]
    greys = np.concatenate([np.empty(0, np.float32), *scans])
    low, high = np.quantile(greys, (0.005, 0.995)) if greys.size else (0, 1)
    for axes, section in zip(panels, sections, strict=True):
        shares, (top, left) = shade(np.nan_to_num(section.values)).data, section.origin
        overlay = colours(shares)
        overlay[..., 3] = np.isfinite(section.values)
        if section.scan is not None:
            extent = _extent(section.scan.shape, section.scan_spacing, section.origin)
            axes.imshow(section.scan, "gray", vmin=low, vmax=high, extent=extent)
            overlay[..., 3] *= np.clip(3 * (np.abs(2 * shares - 1) if is_signed else shares), 0, 1)
        axes.imshow(overlay, extent=_extent(section.values.shape, section.spacing, section.origin))
        axes.set(xlim=(left, left + section.size[1]), ylim=(top + section.size[0], top))
        axes.set(ylabel=f"{section.axes[0]} ({unit})", xlabel=f"{section.axes[1]} ({unit})")
        axes.set_title(section.title, fontsize="medium")
    scale = matplotlib.cm.ScalarMappable(shade, colours)
    figure.colorbar(scale, ax=list(panels), label=title, extend="both" if is_signed else "max")
    return figure


def mark_line(figure: Figure, ends: np.ndarray, markers: np.ndarray) -> None:
    """Draw a line and its markers, as rows of (down, right), on the first slice of a figure."""
    axes, colour = figure.axes[0], "#2fb6ff"
    axes.plot(ends[:, 1], ends[:, 0], color=colour, linewidth=2, scalex=False, scaley=False)
    axes.plot(*markers.T[::-1], "o", color="white", mec=colour, scalex=False, scaley=False)


def pixels_of(figure: Figure, dpi: int = 110) -> np.ndarray:
    """Return the whole figure as RGB, so that the frames of an animation are of one size."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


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


def _extent(
    shape: Sequence[int], spacing: Sequence[float], origin: Sequence[float]
) -> tuple[float, float, float, float]:
    """Centre sample i on origin + i * spacing."""
    (rows, columns), (down, right), (top, left) = shape, spacing, origin
    return (
        left - right / 2,
        left + (columns - 0.5) * right,
        top + (rows - 0.5) * down,
        top - down / 2,
    )
