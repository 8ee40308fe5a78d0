"""Cases in which a bar, a fibre or an aggregate moves in its bed.

A rib, a fibre's end or a shifted stone leaves air behind it, and crushes the bed ahead of it.
"""

import numpy as np

from napari_morphflow.synthetic.assembly import Part
from napari_morphflow.synthetic.cases.case import Case, Kind, Trial
from napari_morphflow.synthetic.crack import dot
from napari_morphflow.synthetic.parts import (
    ball,
    faded,
    glass_fibre,
    pebble,
    rod,
    shifting,
    steel,
    turning,
    vector,
)


def _with_bar(trial: Trial, *, of_steel: bool, ribbed: bool, varying: bool = False) -> Case:
    """A bar in any direction slips by 1 to 3 voxels, or by that at its loaded end."""
    axis, centre, slip = trial.direction(), trial.place(0.08), trial.between(1, 3)
    radius = trial.between(0.08, 0.13) * trial.size
    seed = trial.seed + 1000

    def slipping(points: np.ndarray) -> np.ndarray:
        # The bond takes up the force, so that the slip falls to a fifth across the volume.
        return vector(slip * axis) * 5 ** (dot(axis, points) / trial.size - 0.5)

    bar = Part(
        rod(centre, axis, radius, ribs=0.14 * radius if ribbed else 0),
        slipping if varying else shifting(slip * axis),
        steel(seed) if of_steel else glass_fibre(seed, axis),
    )
    return trial.of_parts([Part(), bar], bodies=[1])


@Kind
def steel_smooth(trial: Trial) -> Case:
    """A smooth steel bar slips. Only its faint grain and its ends show that."""
    return _with_bar(trial, of_steel=True, ribbed=False)


@Kind
def steel_ribbed(trial: Trial) -> Case:
    """A ribbed steel bar slips."""
    return _with_bar(trial, of_steel=True, ribbed=True)


@Kind
def steel_varying(trial: Trial) -> Case:
    """A ribbed steel bar slips, and most at its loaded end."""
    return _with_bar(trial, of_steel=True, ribbed=True, varying=True)


@Kind
def glass_smooth(trial: Trial) -> Case:
    """A smooth bar of glass fibre slips."""
    return _with_bar(trial, of_steel=False, ribbed=False)


@Kind
def glass_ribbed(trial: Trial) -> Case:
    """A ribbed bar of glass fibre slips."""
    return _with_bar(trial, of_steel=False, ribbed=True)


@Kind
def glass_varying(trial: Trial) -> Case:
    """A smooth bar of glass fibre slips, and most at its loaded end."""
    return _with_bar(trial, of_steel=False, ribbed=False, varying=True)


@Kind
def fibre(trial: Trial) -> Case:
    """A steel fibre of radius 2 to 3, which ends in the specimen, is pulled by 1 to 3 voxels."""
    axis, centre = trial.direction(), trial.place(0.06)
    side = rod(centre, axis, trial.between(2, 3))

    def outside(points: np.ndarray) -> np.ndarray:
        return np.maximum(side(points), -dot(axis, points) - 0.2 * trial.size)

    pulled = Part(outside, shifting(trial.between(1, 3) * axis), steel(trial.seed + 1000))
    return trial.of_parts([Part(), pulled], bodies=[1])


@Kind
def stone_shifted(trial: Trial) -> Case:
    """A nearly featureless aggregate shifts by 0.5 to 2 voxels."""
    outside = pebble(trial.place(0.1), trial.between(0.1, 0.16) * trial.size, trial.rng)
    motion = shifting(trial.between(0.5, 2) * trial.direction())
    stone = Part(outside, motion, faded("mortar", trial.seed + 1000, 0.65, 0.35))
    return trial.of_parts([Part(), stone], bodies=[1])


@Kind
def stone_turned(trial: Trial) -> Case:
    """A round aggregate with some texture turns by 3° to 10°. Nothing opens."""
    centre, radius = trial.place(0.1), trial.between(0.1, 0.16) * trial.size
    motion = turning(centre, trial.between(3, 10) * trial.direction())
    stone = Part(ball(centre, radius), motion, faded("mortar", trial.seed + 1000, 0.65, 0.8))
    return trial.of_parts([Part(), stone], bodies=[1])
