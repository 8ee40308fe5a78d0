"""The sample: a tension test on a small concrete core."""

from dataclasses import dataclass, replace

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.io.volume import Volume
from napari_morphflow.synthetic.crack import Crack, CrackGeometry
from napari_morphflow.synthetic.microcrack import Microcrack
from napari_morphflow.synthetic.pairs import scanned
from napari_morphflow.synthetic.scene import Scene

_VOXEL_SIZE = (40.0, 40.0, 40.0)
_FULL_SIZE = 104
_CRACK = Crack(normal=(1.0, 0.08, -0.18), along=(0.0, 0.25, 1.0), roughness=2.2)
_BRANCH = Crack(normal=(1.0, 0.0, -1.1), roughness=1.0, stem=0)
# Microcracks of the full size, in voxels. Those on the path of the crack are given by (y, x).
_ON_THE_PATH = ((1.0, -28.0), (-2.0, 0.0))
_ELSEWHERE = (
    Microcrack(centre=(-24.0, 2.0, 21.0), normal=(1.0, 0.1, 0.3), radius=9.5),
    Microcrack(centre=(27.0, -3.0, -18.0), normal=(1.0, -0.2, -0.25), radius=9.5),
    Microcrack(centre=(-31.0, -4.0, -11.0), normal=(1.0, 0.25, -0.1), radius=9.0),
)
# The load in N, the opening of the microcracks, the cracks, and how far the rig has settled.
_STAGES = (
    (10.0, 0.0, (), (0.3, -0.2, 0.1), 0.0),
    (20.0, 0.7, (), (0.7, -0.3, 0.3), 0.1),
    (30.0, 1.0, (replace(_CRACK, opening=1.8, sliding=0.2, reach=0.8),), (1.2, -0.5, 0.4), 0.2),
    (
        40.0,
        0.0,
        (replace(_CRACK, opening=2.8, sliding=0.5, reach=1.8), _BRANCH),
        (1.8, -0.6, 0.6),
        0.3,
    ),
)


@dataclass(frozen=True, eq=False)
class SampleSeries:
    """An in situ test.

    Attributes:
        scans: The reference, then the loaded stages.
        labels: One for each loaded stage.
        loads: Likewise, in N.
        scenes: Likewise; `scenes[i].truth()` is the truth of that stage.
    """

    scans: tuple[Volume, ...]
    labels: tuple[str, ...]
    loads: tuple[float, ...]
    scenes: tuple[Scene, ...]


def sample_series(size: int = _FULL_SIZE) -> SampleSeries:
    """Scan a core in air, unloaded and at four loads, with voxels of 40 µm.

    It is whole at the first load, and has five microcracks at the second. At the third, two of them
    have grown into one crack. At the fourth that crack runs through and has a branch, and the
    other microcracks have shut.

    Parameters
    ----------
    size : int
        The edge of the scans, in voxels.

    Returns
    -------
    SampleSeries
        Its `scans` are the reference and the stages; `labels` and `loads`, in N, name the stages.
    """
    unloaded = Scene((size,) * 3, seed=7, in_air=True)
    on_the_path, elsewhere = _microcracks(unloaded)
    scenes = tuple(
        replace(
            unloaded,
            cracks=cracks,
            microcracks=[
                replace(small, opening=opening)
                for small in (elsewhere if cracks else on_the_path + elsewhere)
                if opening
            ],
            strain=2e-5 * load,
            shift=shift,
            rotation=turn,
            stage=n,
        )
        for n, (load, opening, cracks, shift, turn) in enumerate(_STAGES, 1)
    )
    labels = tuple(f"Stage {scene.stage}" for scene in scenes)
    scanners = (unloaded.reference, *(scene.deformed for scene in scenes))
    scans = tuple(
        Volume(scanned(scan, Box.whole(unloaded.shape)), _VOXEL_SIZE, name=name)
        for scan, name in zip(scanners, ("Unloaded", *labels), strict=True)
    )
    return SampleSeries(scans, labels, tuple(stage[0] for stage in _STAGES), scenes)


def _microcracks(scene: Scene) -> tuple[list[Microcrack], list[Microcrack]]:
    """Return the microcracks that lie where the crack will run, and the others."""
    scale = scene.shape[0] / _FULL_SIZE
    path = CrackGeometry(_CRACK, scene.shape, scene.seed)
    on_the_path = []
    for y, x in _ON_THE_PATH:
        centre = scale * np.array([[0.0], [y], [x]])
        for _ in range(3):  # Newton's method
            centre[0] -= path.height(centre) / path.slope(centre)[0]
        normal = path.slope(centre).ravel().tolist()
        on_the_path.append(
            Microcrack(centre=centre.ravel().tolist(), normal=normal, radius=11 * scale)
        )
    elsewhere = [
        replace(small, centre=[scale * v for v in small.centre], radius=scale * small.radius)
        for small in _ELSEWHERE
    ]
    return on_the_path, elsewhere
