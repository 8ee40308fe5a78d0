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
from napari_morphflow.pipeline.engine.cluster import run_tasks


@dataclass
class Surveyed:
    """One scan, its smooth copies by step, its finest pyramid level, and its range of greys."""

    scan: ScanWindow
    copies: dict[int, np.ndarray]
    level: np.ndarray
    low: float
    high: float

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


class _Greys(NamedTuple):
    low: float
    high: float
    has_gaps: bool


def read_once(
    data: Array, role: str, base: int, level: tuple[Pyramid, int], client: Any
) -> Surveyed:
    """Read a scan into a copy at the step `base`, and into the level of a pyramid at a step."""
    scan = ScanWindow.of(data)
    shrinking = Shrinking(scan.shape, [(GAUSSIAN, base), level])
    blocks, levels, greys = shrinking.blocks, shrinking.empty_levels(), list[_Greys]()

    def take(index: int, read: tuple[list[np.ndarray], _Greys]) -> None:
        shrinking.put(levels, blocks[index], read[0])
        greys.append(read[1])

    # Sending a scan that is in memory takes longer than shrinking it.
    client = None if isinstance(data, np.ndarray) else client
    run_tasks(_read_block, (scan, shrinking), blocks, take, thread_count(), client)
    shrinking.finish(levels)
    lows, highs, gaps = zip(*greys, strict=True)
    low, high = float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))
    if not high - low > 1e-6 * abs(high) or thinned(levels[0]).size == 0:
        raise ValueError(
            f"The {role} is blank: its voxels are all alike, or are not finite. Check that it is "
            "the right file and that it was read whole."
        )
    return Surveyed(replace(scan, has_gaps=any(gaps)), {base: levels[0]}, levels[1], low, high)


def _read_block(shared: tuple[ScanWindow, Shrinking], box: Box) -> tuple[list[np.ndarray], _Greys]:
    scan, shrinking = shared
    greys = []

    def read(outer: Box) -> np.ndarray:
        raw = scan.raw(outer)
        block = scan.prepare(raw)
        if raw.dtype.kind == "f":
            low, high = np.fmin.reduce(block, None), np.fmax.reduce(block, None)
            greys.append(_Greys(low, high, not np.isfinite(raw).all()))
        else:
            greys.append(_Greys(block.min(), block.max(), False))
        return block

    return shrinking.shrunk(read, box), greys[0]
