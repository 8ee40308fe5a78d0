"""Measure a saved run: its size, what rounding does to its strain, and the time for a slice.

Without scans, two generated pairs are used. Slices are compared with those of an uncompressed
field, as format version 1 held it. All times are CPU time.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

import napari_morphflow as mf
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.io.store import shards
from napari_morphflow.io.store.arrays import CHUNK
from napari_morphflow.io.store.parts import growing_field
from napari_morphflow.synthetic import Crack, make_pair

STRAINS = ("von_mises", "max_principal", "mid_principal", "min_principal", "volumetric", "yx")
MAPS: dict[str, Callable[[mf.Result], Array]] = {
    "Von Mises strain": mf.Result.strain,
    "Strain zz": partial(mf.Result.strain, name="zz"),
    "The displacement itself": lambda result: result.displacement,
}


def saved(result: mf.Result, path: Path) -> tuple[mf.Result, str]:
    """Return the result as it loads, and a row of figures."""
    start = time.process_time()
    mf.save(result, path, overwrite=True)
    seconds, voxels = time.process_time() - start, math.prod(result.shape)
    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    loaded = cast(mf.Result, mf.load(path))
    changes = (abs(loaded.strain(name) - result.strain(name)) for name in STRAINS)
    change = max(np.nanmax(np.asarray(one)) for one in changes)
    measured = np.mean(result.mask)
    return (
        loaded,
        f"{measured:.0%} | {size / voxels:.2f} | {change:.1e} | {seconds / voxels * 1e9:.0f}",
    )


def uncompressed(result: mf.Result, folder: Path) -> mf.Result:
    displacement, mask = growing_field(folder, result.mask.shape)
    for box in Box.whole(mask.shape).split(CHUNK):
        displacement[:, *box.slices] = result.displacement[:, *box.slices]
        mask[box.slices] = result.mask[box.slices]
    return replace(result, displacement=displacement, mask=mask)


def slice_time(array: Array, axis: int, dragging: bool) -> float:
    """Return the mean seconds for 32 neighbouring slices, or for slices that share nothing."""
    middle, seconds = array.shape[axis - 3] // 2, list[float]()
    for index in range(middle - 16, middle + 16, 1 if dragging else 5):
        if not (dragging and seconds):
            shards._slabs.clear()
        start = time.process_time()
        np.asarray(array[(..., index, *[slice(None)] * (2 - axis))])
        seconds.append(time.process_time() - start)
    return float(np.mean(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", type=Path, help="pairs: reference, deformed, ...")
    parser.add_argument("--size", type=int, default=192, help="the edge of the generated pairs")
    options = parser.parse_args()
    if len(options.scans) % 2:
        parser.error("Give the scans in pairs.")
    pairs: dict[str, list[Array]] = {
        first.name: [mf.read_volume(first), mf.read_volume(second)]
        for first, second in zip(options.scans[::2], options.scans[1::2], strict=True)
    }
    for turn in () if pairs else (0, 2):
        pair = make_pair(options.size, cracks=[Crack()], strain=0.003, rotation=turn)
        pairs[f"Generated, turned by {turn}°"] = [pair.reference, pair.deformed]

    print("| pair | measured | bytes a voxel | largest change of strain | ns a voxel to save |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, (reference, deformed) in pairs.items():
            result = mf.estimate(reference, deformed)
            loaded, row = saved(result, Path(folder, "run.zarr"))
            print(f"| {name} | {row} |", flush=True)
        both = loaded, uncompressed(result, Path(folder, "uncompressed"))
        print("\n| z / y / x slice, over the uncompressed | dragging | jumping |\n|---|---|---|")
        for title, make in MAPS.items():
            cells = []
            for dragging in (True, False):
                times = ([slice_time(make(r), axis, dragging) for r in both] for axis in range(3))
                cells.append(" / ".join(f"{ours / theirs:.1f}" for ours, theirs in times))
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
