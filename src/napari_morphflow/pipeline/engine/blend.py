"""One grid of the whole volume, made of tiles that fade into each other.

With a folder, each tile is a file that its worker writes, and they are blended as they are read.
No process then holds the whole grid, and a tile that is there need not be solved again.
"""

import io
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.flow.finishing.grid import Grid, node_shape
from napari_morphflow.io.atomic import write_bytes
from napari_morphflow.io.store.arrays import sealed

_FADE = 8  # voxels on either side of a tile's border
_FIELD, _SLOPE, _STRESS, _ROWS = 0, slice(1, 4), slice(4, 7), 7  # each row is a vector field


def part_for_task(grid: Grid, box: Box) -> Grid:
    """Return what a task is given so that it can crop `box`: a grid on disk stays there."""
    return grid.crop(box) if isinstance(grid.field, np.ndarray) else grid


@dataclass(frozen=True)
class Mosaic:
    """The tiles of `edge` voxels that cover `domain`, each on cells of `cell`."""

    domain: Box
    cell: int
    edge: int
    folder: Path | None = None

    def path(self, tile: Box) -> Path | None:
        return self.folder and self.folder / ("-".join(map(str, tile.start)) + ".npy")

    def share_of(self, tile: Box, solved: Grid) -> np.ndarray | None:
        """Return what a solved tile adds to the whole grid, unless that goes to its file."""
        part = solved.crop(tile.grown(_FADE).overlap(self.domain))
        share = np.concatenate([part.field[None], part.slope, part.stress]) * self._weights(tile)
        if (path := self.path(tile)) is None:
            return share
        content = io.BytesIO()
        np.save(content, share)
        write_bytes(path, sealed(content.getvalue()))
        return None

    def empty(self) -> np.ndarray:
        return np.zeros((_ROWS, 3, *node_shape(self.domain, self.cell)), np.float32)

    def add(
        self, total: np.ndarray, nodes: Box, tile: Box, share: np.ndarray, steps: Shape = (1, 1, 1)
    ) -> None:
        """Add a tile's share to the array that holds these nodes of the whole grid, by `steps`."""
        own = self._nodes(tile)
        common = own.overlap(nodes)
        placed: Any = []
        taken: Any = []
        for first, stop, lead, step in zip(
            *common.within(nodes), common.within(own).start, steps, strict=True
        ):
            placed.append(slice(-(-first // step), -(-stop // step)))
            taken.append(slice(lead + -first % step, lead + stop - first, step))
        total[..., *placed] += share[..., *taken]

    def grid(self, total: np.ndarray | None = None) -> Grid:
        """Return the whole grid: that of the sum of all shares, or one that reads the files."""
        arrays: list[Any] = [
            _OnDisk(self, rows) if total is None else total[rows]
            for rows in (_FIELD, _SLOPE, _STRESS)
        ]
        return Grid(self.domain, self.cell, *arrays)

    def touching(self, nodes: Box) -> Iterator[Box]:
        """Yield the tiles that have a share in these nodes, in the order of `Box.split`."""
        starts = [
            range(max(first - _FADE, 0) // self.edge * self.edge, min(last + _FADE, end), self.edge)
            for first, last, end in zip(*nodes.scaled(self.cell), self.domain.stop, strict=True)
        ]
        for start in itertools.product(*starts):
            yield Box(start, tuple(first + self.edge for first in start)).overlap(self.domain)

    def _nodes(self, tile: Box) -> Box:
        cells = tile.grown(_FADE).overlap(self.domain).sampled(self.cell)
        return Box(cells.start, cells.grown(1).stop)

    def _weights(self, tile: Box) -> np.ndarray:
        """Return a tile's weight at its nodes. Those of all tiles add up to one."""
        weights = np.ones((1, 1, 1), np.float32)
        for axis, nodes in enumerate(np.ogrid[self._nodes(tile).slices]):
            rise, fall = (
                np.clip(0.5 + (nodes * self.cell - end[axis]) / (2 * _FADE), 0, 1) for end in tile
            )
            weights = weights * (
                (rise if tile.start[axis] > self.domain.start[axis] else 1)
                - (fall if tile.stop[axis] < self.domain.stop[axis] else 0)
            )
        return weights.astype(np.float32)


@dataclass(frozen=True)
class _OnDisk:
    """The field, slope or stress of a mosaic's files, to be read by three slices."""

    mosaic: Mosaic
    rows: int | slice
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> Shape:
        leading = (3,) if self.rows == _FIELD else (3, 3)
        return (*leading, *node_shape(self.mosaic.domain, self.mosaic.cell))

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        spans = [range(size)[span] for size, span in zip(self.shape[-3:], index[-3:], strict=True)]
        nodes = Box(tuple(span.start for span in spans), tuple(span.stop for span in spans))
        total = np.zeros((*self.shape[:-3], *map(len, spans)), np.float32)
        steps = tuple(span.step for span in spans)
        for tile in self.mosaic.touching(nodes):
            share = np.load(str(self.mosaic.path(tile)), mmap_mode="r")
            self.mosaic.add(total, nodes, tile, share[self.rows], steps)
        return total
