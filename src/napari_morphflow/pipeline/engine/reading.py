"""The first reading of a scan, into a smooth copy and a level of its pyramid."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.flow.robust import thinned
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.io.atomic import make_folder
from napari_morphflow.io.readers.npy import read_npy
from napari_morphflow.multiscale.pyramid import GAUSSIAN, Pyramid, Shrinking, shrink_array
from napari_morphflow.pipeline.absurd import Plausible, plausible
from napari_morphflow.pipeline.engine.cluster import run_tasks
from napari_morphflow.pipeline.engine.faults.lines import Lines, lines_in


@dataclass
class Surveyed:
    """One scan, its smooth copies by step, its finest pyramid level, and its range of greys.

    `absurd` is the largest of the values that were left out, or 0.
    """

    scan: ScanWindow
    copies: dict[int, np.ndarray]
    level: np.ndarray
    low: float
    high: float
    absurd: float
    lines: Lines

    def copy(self, step: int) -> np.ndarray:
        if step not in self.copies:
            self.copies[step] = shrink_array(self.copy(step // 2), GAUSSIAN)
        return self.copies[step]

    def move_to_disk(self, path: Path) -> None:
        """Read the finest copy from a file from now on. It takes more memory than all else."""
        finest = min(self.copies)
        make_folder(path.parent)
        np.save(path, self.copies[finest])
        self.copies[finest] = read_npy(path).data


class _Read(NamedTuple):
    """What a block holds besides its part of the levels."""

    low: float
    high: float
    has_gaps: bool
    absurd: float
    lines: list[np.ndarray]


def read_once(
    data: Array, role: str, base: int, level: tuple[Pyramid, int], client: Any
) -> Surveyed:
    """Read a scan into a copy at the step `base`, and into the level of a pyramid at a step."""
    scan = ScanWindow.of(plausible(data))
    shrinking, lines = Shrinking(scan.shape, [(GAUSSIAN, base), level]), Lines.empty(scan.shape)
    blocks, levels, greys = shrinking.blocks, shrinking.empty_levels(), []

    def take(index: int, read: tuple[list[np.ndarray], _Read]) -> None:
        shrinking.put(levels, blocks[index], read[0])
        lines.put(blocks[index], read[1].lines, scan.centre)
        greys.append(read[1][:-1])

    # Sending a scan that is in memory takes longer than shrinking it.
    client = None if isinstance(data, np.ndarray) else client
    run_tasks(_read_block, (scan, shrinking), blocks, take, thread_count(), client)
    shrinking.finish(levels)
    lows, highs, gaps, absurds = zip(*greys, strict=True)
    low, high = float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))
    if not high - low > 1e-6 * abs(high) or thinned(levels[0]).size == 0:
        raise ValueError(
            f"The {role} is blank: its voxels are all alike, or are not finite. Check that it is "
            "the right file and that it was read whole."
        )
    absurd = max(sorted(absurds), key=abs)
    scan = replace(scan, data=scan.data if absurd else data, has_gaps=any(gaps))
    return Surveyed(scan, {base: levels[0]}, levels[1], low, high, absurd, lines)


def _read_block(shared: tuple[ScanWindow, Shrinking], box: Box) -> tuple[list[np.ndarray], _Read]:
    scan, shrinking = shared
    found = []

    def read(outer: Box) -> np.ndarray:
        data = scan.data
        raw, absurd = data.sifted(outer) if isinstance(data, Plausible) else (scan.raw(outer), 0.0)
        block, lines = scan.prepare(raw), lines_in(raw[box.within(outer).slices], box, scan.shape)
        if raw.dtype.kind == "f":
            low, high = np.fmin.reduce(block, None), np.fmax.reduce(block, None)
            found.append(_Read(low, high, not np.isfinite(raw).all(), absurd, lines))
        else:
            found.append(_Read(block.min(), block.max(), False, absurd, lines))
        return block

    return shrinking.shrunk(read, box), found[0]
