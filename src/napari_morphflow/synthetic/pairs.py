"""Whole scans of a scene, in memory or in files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.core.parallel import each
from napari_morphflow.synthetic.artefacts import PLATEN_SHARE, Artefacts
from napari_morphflow.synthetic.scene import Scene, Truth

_BLOCK = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Pair(Truth):
    """Two uint16 scans, with the truth about them."""

    reference: np.ndarray
    deformed: np.ndarray
    scene: Scene


def make_pair(shape: int | Shape = 64, artefacts: Artefacts | None = None, **settings: Any) -> Pair:
    """Generate a pair of scans. One number makes a cube; the settings are those of `Scene`."""
    scene = Scene((shape,) * 3 if isinstance(shape, int) else tuple(shape), **settings)
    whole, truth = Box.whole(scene.shape), scene.truth()
    if artefacts is None:
        scans = [scanned(scan, whole) for scan in (scene.reference, scene.deformed)]
    else:
        scans = []
        for stage, greys in (0, scene.reference_greys), (scene.stage, scene.deformed_greys):
            clean, rise = scanned(greys, whole, np.float32), scene.shift[0] if stage else 0.0
            recorded = artefacts.scanned(clean, scene.noise, scene.seed, stage, rise)
            scans.append(scene.as_counts(recorded, stage))
        if artefacts.rig:
            ends = round(PLATEN_SHARE * scene.shape[0])
            truth.mask[:ends] = truth.mask[-ends:] = False
    return Pair(reference=scans[0], deformed=scans[1], scene=scene, **vars(truth))


def write_pair(scene: Scene, folder: str | Path) -> tuple[Path, Path]:
    """Write reference.npy and deformed.npy, holding only 64 slices in memory at a time.

    They equal the scans of `make_pair`. `scene.truth(box)` gives the truth for any part.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = Path(folder, "reference.npy"), Path(folder, "deformed.npy")
    header = {"descr": np.dtype(np.uint16).str, "fortran_order": False, "shape": tuple(scene.shape)}
    for path, scan in zip(paths, (scene.reference, scene.deformed), strict=True):
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for slab in Box.whole(scene.shape).split((_BLOCK, *scene.shape[1:])):
                file.write(scanned(scan, slab).data)
    return paths


def scanned(scan: Callable[[Box], np.ndarray], box: Box, dtype: type = np.uint16) -> np.ndarray:
    """Fill a box from `Scene.reference` or `Scene.deformed`, block by block on all cores."""
    voxels: np.ndarray = np.empty(box.shape, dtype)

    def fill(block: Box) -> None:
        voxels[block.within(box).slices] = scan(block)

    each(fill, box.split(_BLOCK))
    return voxels
