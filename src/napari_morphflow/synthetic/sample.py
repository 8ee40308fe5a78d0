"""The sample: a tension test on a small concrete core."""

from dataclasses import dataclass, replace

from napari_morphflow.core.blocks import Box
from napari_morphflow.io.volume import Volume
from napari_morphflow.synthetic.crack import Crack
from napari_morphflow.synthetic.pairs import scanned
from napari_morphflow.synthetic.scene import Scene

_VOXEL_SIZE = (40.0, 40.0, 40.0)
_CRACK = Crack(normal=(1.0, 0.08, -0.18), along=(0.0, 0.25, 1.0), roughness=2.2)
# The load in N, and what it does. The rig settles a little at each stage.
_STAGES = (
    (10.0, (), (0.3, -0.2, 0.1), 0.0),
    (20.0, (replace(_CRACK, opening=0.7, reach=0.7),), (0.7, -0.3, 0.3), 0.1),
    (30.0, (replace(_CRACK, opening=1.5, sliding=0.2, reach=0.9),), (1.2, -0.5, 0.4), 0.2),
    (40.0, (replace(_CRACK, opening=2.8, sliding=0.5, reach=1.3),), (1.8, -0.6, 0.6), 0.3),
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


def sample_series(size: int = 104) -> SampleSeries:
    """Scan a core in air, unloaded and at four loads, with voxels of 40 µm.

    It is whole at the first load. At the second a crack thinner than a voxel enters, and grows.
    """
    unloaded = Scene((size,) * 3, seed=7, in_air=True)
    scenes = tuple(
        replace(unloaded, cracks=cracks, strain=2e-5 * load, shift=shift, rotation=turn, stage=n)
        for n, (load, cracks, shift, turn) in enumerate(_STAGES, 1)
    )
    labels = tuple(f"Stage {scene.stage}" for scene in scenes)
    scanners = (unloaded.reference, *(scene.deformed for scene in scenes))
    scans = tuple(
        Volume(scanned(scan, Box.whole(unloaded.shape)), _VOXEL_SIZE, name=name)
        for scan, name in zip(scanners, ("Unloaded", *labels), strict=True)
    )
    return SampleSeries(scans, labels, tuple(stage[0] for stage in _STAGES), scenes)
