"""Full-resolution tiles on their way to a saved run: a file each, small, and exact to the bit.

Away from jumps a field is interpolated between the nodes of its cells. So a file holds the nodes,
and the voxels that differ from what they give: about 2 bytes a voxel in place of 12.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.atomic import write_bytes
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.store.arrays import lost_part, pieces_of, sealed
from napari_morphflow.multiscale.filters import resample

_CELLS = (2, 4)  # those of the specimen, and of a tile of air
_EXCEPTION_BYTES = 15


class _TileFiles(FileArray):
    """An array that is written in whole tiles of `edge` voxels, and read in any pieces."""

    def __init__(self, folder: Path, shape: Shape, dtype: type, edge: int) -> None:
        super().__init__(folder.absolute(), shape, np.dtype(dtype))
        self.edge = edge

    def _packed(self, tile: np.ndarray) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _unpacked(self, record: np.ndarray, spans: list[range]) -> np.ndarray:
        raise NotImplementedError

    def __setitem__(self, key: tuple[slice, ...], tile: np.ndarray) -> None:
        # As the fields of one record, so that a reader maps the file and touches only its part.
        arrays = self._packed(tile)
        layout: Any = [(name, array.dtype, array.shape) for name, array in arrays.items()]
        content = io.BytesIO()
        np.save(content, np.array(tuple(arrays.values()), layout))
        numbers = tuple(span.start // self.edge for span in key[-3:])
        write_bytes(self._file(numbers), sealed(content.getvalue()))

    def read_into(self, out: Array, box: tuple[slice, ...]) -> None:
        spans = [range(span.start, span.stop, span.step) for span in box[-3:]]
        for numbers, taken, placed in pieces_of(spans, [self.edge] * 3):
            try:
                record = np.asarray(np.load(str(self._file(numbers)), mmap_mode="r"))
            except (FileNotFoundError, EOFError, ValueError):
                raise lost_part(self._file(numbers)) from None
            values = self._unpacked(record, [range(self.edge)[span] for span in taken])
            out[..., *placed] = values[box[:-3]]

    def _file(self, numbers: Shape) -> Path:
        # A saved run counts the files in such a folder as work that is done.
        return self.path / "c" / ("-".join(map(str, numbers)) + ".npy")


class CompactField(_TileFiles):
    def __init__(self, folder: Path, grid: Shape, edge: int) -> None:
        super().__init__(folder, (3, *grid), np.float32, edge)

    def _packed(self, tile: np.ndarray) -> dict[str, np.ndarray]:
        nodes = {cell: tile[:, ::cell, ::cell, ::cell] for cell in _CELLS}
        differs = {cell: np.zeros(tile.shape[1:], bool) for cell in _CELLS}
        for cell in _CELLS:
            for known, values in zip(nodes[cell], tile, strict=True):
                expected = resample(known, 0, 1 / cell, values.shape)
                differs[cell] |= expected.view(np.int32) != values.view(np.int32)
        cell = min(
            _CELLS, key=lambda c: nodes[c].nbytes + _EXCEPTION_BYTES * np.count_nonzero(differs[c])
        )
        found = np.flatnonzero(differs[cell])
        places = np.array(np.unravel_index(found, tile.shape[1:]), np.min_scalar_type(self.edge))
        values = tile.reshape(3, -1).take(found, axis=1)
        return {"cell": np.array(cell), "nodes": nodes[cell], "values": values, "places": places}

    def _unpacked(self, record: np.ndarray, spans: list[range]) -> np.ndarray:
        cell = int(record["cell"])
        nodes = record["nodes"][:, *(slice(s[0] // cell, s[-1] // cell + 2) for s in spans)]
        first, spacing = [s[0] % cell / cell for s in spans], [s.step / cell for s in spans]
        values = resample(nodes, first, spacing, [len(s) for s in spans])
        # For each axis, where a voxel of the tile goes in `values`, or -1.
        goals = np.full((3, self.edge), -1)
        for goal, span in zip(goals, spans, strict=True):
            goal[span] = range(len(span))
        planes = slice(*np.searchsorted(record["places"][0], (spans[0][0], spans[0][-1] + 1)))
        places = np.take_along_axis(goals, record["places"][:, planes], axis=1)
        wanted = np.flatnonzero(places.min(axis=0) >= 0)
        values[:, *places[:, wanted]] = record["values"][:, planes][:, wanted]
        return values


class CompactMask(_TileFiles):
    def __init__(self, folder: Path, grid: Shape, edge: int) -> None:
        super().__init__(folder, grid, bool, edge)

    def _packed(self, tile: np.ndarray) -> dict[str, np.ndarray]:
        return {"bits": np.packbits(tile, axis=2)}

    def _unpacked(self, record: np.ndarray, spans: list[range]) -> np.ndarray:
        planes, rows, columns = (slice(span.start, span.stop, span.step) for span in spans)
        return np.unpackbits(record["bits"][planes, rows], axis=2)[..., columns].view(bool)
