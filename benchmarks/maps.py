"""Time one slice of each kind of map, in memory and from a saved run, as a Markdown table."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

import napari_morphflow as mf
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.parallel import each
from napari_morphflow.synthetic import Crack, Scene, write_pair


def true_result(size: int, folder: Path) -> mf.Result:
    scene = Scene((size,) * 3, cracks=[Crack()], rotation=(2, 1, 0), in_air=True)
    displacement, mask = np.empty((3, *scene.shape), np.float32), np.empty(scene.shape, bool)

    def fill(box: Box) -> None:
        truth = scene.truth(box)
        displacement[(slice(None), *box.slices)] = truth.displacement
        mask[box.slices] = truth.mask

    each(fill, Box.whole(scene.shape).split(64))
    reference, deformed = map(mf.read_volume, write_pair(scene, folder))
    return mf.Result(
        displacement=displacement,
        step=1,
        mask=mask,
        shape=scene.shape,
        reference=reference,
        deformed=deformed,
    )


def slice_time(array: Array, axis: int) -> float:
    """Return the median milliseconds for neighbouring slices, as when a slider is dragged."""
    times = []
    for index in range(array.shape[axis] // 2, array.shape[axis] // 2 + 7):
        start = time.perf_counter()
        np.asarray(array[(*[slice(None)] * axis, index)])
        times.append(time.perf_counter() - start)
    return 1000 * float(np.median(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="the volume's edge, in voxels")
    maps: dict[str, Callable[[mf.Result], Array]] = {
        "Von Mises strain": mf.Result.strain,
        "The same, gauge of 8 voxels": partial(mf.Result.strain, gauge=8),
        "Strain zz": partial(mf.Result.strain, name="zz"),
        "Displacement without rigid motion": partial(mf.Result.motion, remove_rigid=True),
        "Warped scan": mf.Result.warped,
        "Residual": mf.Result.residual,
        "Mask carried to the raw stage": lambda result: mf.carry_to_deformed(result.mask, result),
    }
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        in_memory = true_result(parser.parse_args().size, Path(folder))
        mf.save(in_memory, Path(folder, "run.zarr"))
        results = in_memory, cast(mf.Result, mf.load(Path(folder, "run.zarr")))
        print("| ms for a z / y / x slice | in memory | saved run |\n|---|---|---|")
        for title, make in maps.items():
            cells = [
                " / ".join(f"{slice_time(make(result), axis):.0f}" for axis in range(3))
                for result in results
            ]
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
