"""How long a scan takes to open and to read in blocks, and the memory that this costs.

python benchmarks/reading.py [--shape Z Y X]
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import psutil
import tifffile

from napari_morphflow import read_volume
from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.core.parallel import each

BLOCK = 128
HUGE = (2500, 2000, 2000)  # 20 GB of uint16


def plane(shape: Shape) -> np.ndarray:
    return np.random.default_rng(0).normal(30000, 500, shape[1:]).astype(np.uint16)


def raw_path(folder: Path, shape: Shape) -> Path:
    return folder / f"scan_{shape[2]}x{shape[1]}x{shape[0]}_uint16.raw"


def write_raw(folder: Path, shape: Shape) -> Path:
    with open(raw_path(folder, shape), "wb") as file:
        file.writelines([plane(shape).tobytes()] * shape[0])
    return raw_path(folder, shape)


def write_slices(folder: Path, shape: Shape) -> Path:
    pixels = plane(shape)
    for z in range(shape[0]):
        tifffile.imwrite(folder / f"{z}.tif", pixels)
    return folder


def write_deflate_tiff(folder: Path, shape: Shape) -> Path:
    planes = iter([plane(shape)] * shape[0])
    options = {"compression": "zlib", "compressionargs": {"level": 1}, "bigtiff": True}
    tifffile.imwrite(folder / "scan.tif", planes, shape=shape, dtype="uint16", **options)  # type: ignore[arg-type]
    return folder / "scan.tif"


def write_chunked_hdf5(folder: Path, shape: Shape) -> Path:
    pixels = plane(shape)
    with h5py.File(folder / "scan.h5", "w") as file:
        dataset = file.create_dataset("data", shape, "uint16", chunks=(64, 64, 64))
        for z in range(0, shape[0], 64):
            dataset[z : z + 64] = np.repeat(pixels[None], min(64, shape[0] - z), axis=0)
    return folder / "scan.h5"


def write_empty_raw(folder: Path, shape: Shape) -> Path:
    with open(raw_path(folder, shape), "wb") as file:
        file.truncate(2 * math.prod(shape))
    return raw_path(folder, shape)


def measure(title: str, write: Callable[[Path, Shape], Path], shape: Shape, passes: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, process = write(Path(folder), shape), psutil.Process()
        before, start = process.memory_info().rss, time.perf_counter()
        data = read_volume(path).data
        data[shape[0] // 2]
        cells = [title, f"{time.perf_counter() - start:.2f} s"]

        def read(box: Box) -> int:
            data[box.slices]
            return int(process.memory_info().rss)

        peak = process.memory_info().rss
        for _ in range(passes):
            start = time.perf_counter()
            peak = max(peak, *each(read, Box.whole(shape).split(BLOCK)))
            cells.append(f"{time.perf_counter() - start:.1f} s")
        cells += [""] * (2 - passes) + [f"{max(peak - before, 0) / 1e6:.0f} MB"]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=(550, 835, 1000))
    shape = tuple(parser.parse_args().shape)
    print("| file | first slice | first pass | second pass | added memory |\n|---|---|---|---|---|")
    measure("raw", write_raw, shape, 2)
    measure("TIFF slices", write_slices, shape, 2)
    measure("TIFF stack, deflate", write_deflate_tiff, shape, 2)
    measure("HDF5, chunks of 64³", write_chunked_hdf5, shape, 2)
    measure("raw, 20 GB, sparse", write_empty_raw, HUGE, 0)


if __name__ == "__main__":
    main()
