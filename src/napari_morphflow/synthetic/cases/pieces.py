"""Cases in which whole pieces move as rigid bodies."""

import numpy as np

from napari_morphflow.synthetic.assembly import Part
from napari_morphflow.synthetic.cases.case import Case, Kind, Trial
from napari_morphflow.synthetic.crack import Crack
from napari_morphflow.synthetic.parts import rod, shifting, turning


@Kind
def crushed(trial: Trial) -> Case:
    """Past the peak in compression: four rough slabs come off a core by 0.4 to 2 voxels."""
    parts, first = [Part()], trial.between(0, 2 * np.pi)
    for angle in first + np.pi / 2 * np.array([0, 2, 1, 3]):
        outward = trial.direction((0, np.sin(angle), np.cos(angle)), 0.12)
        offset = -trial.between(0.12, 0.2) * trial.size
        face = Crack(normal=(-outward).tolist(), offset=offset, roughness=3)
        shift = trial.between(0.4, 2) * trial.direction(outward.tolist(), 0.1)
        parts.append(Part(trial.below(face), shifting(shift)))
    return trial.of_parts(parts)


@Kind
def opened(trial: Trial) -> Case:
    """Two halves have moved apart by 6 to 25% of the volume."""
    return trial.of_scene(cracks=[trial.crack(opening=trial.between(0.06, 0.25) * trial.size)])


@Kind
def slid(trial: Trial) -> Case:
    """One half has slid along the axis by 6 to 25% of the volume, with a gap of about a voxel."""
    normal, offset = trial.level(), trial.between(-0.06, 0.06) * trial.size
    face = Crack(normal=normal.tolist(), offset=offset, roughness=0)
    shift = trial.between(0.06, 0.25) * trial.size * np.eye(3)[0] - trial.between(0.3, 1.5) * normal
    return trial.of_parts([Part(), Part(trial.below(face), shifting(shift))], bodies=[1])


@Kind
def two_specimens(trial: Trial) -> Case:
    """Of two cylinders side by side, one turns by up to 5° and rises by 3 to 25% of the volume."""
    axis, aside = np.eye(3)[0], np.array([0, 1, 1]) * 0.2 * trial.size
    radius, rise = 0.22 * trial.size, trial.between(0.03, 0.25) * trial.size
    motion = turning(aside, trial.between(-5, 5) * axis, rise * axis + trial.place(0.02))
    parts = [Part(rod(-aside, axis, radius)), Part(rod(aside, axis, radius), motion)]
    return trial.of_parts(parts, bodies=[1], in_air=False)


@Kind
def put_back(trial: Trial) -> Case:
    """A cylinder with a hairline was taken out, and put back upside down and at any angle."""
    return trial.of_scene(cracks=[trial.crack(opening=0.4)], rotation=180 * trial.level())
