"""Cases in which no crack moves, so that any that is reported is false."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from napari_morphflow.synthetic.artefacts import Artefacts
from napari_morphflow.synthetic.assembly import OfPoints, Part
from napari_morphflow.synthetic.cases.case import Case, Kind, Trial
from napari_morphflow.synthetic.crack import dot
from napari_morphflow.synthetic.parts import bending, faded, pebble, rod, vector


@Kind
def still(trial: Trial) -> Case:
    """A repeat scan: only the noise differs."""
    return trial.of_scene(strain=0.0, rotation=0.0, shift=(0, 0, 0))


@Kind
def faulty(trial: Trial) -> Case:
    """No load, in a scanner with rings, a shadow, cupping, and a softer second scan."""
    faults = Artefacts(rings=0.012, shadow=0.25, cupping=0.1, softer=0.5)
    return trial.of_scene(faults, strain=0.0)


@Kind
def strained(trial: Trial) -> Case:
    """Bent by up to 5% of strain at the surface, and shortened by up to 2%."""
    motion = bending(trial.level(), trial.between(0.04, 0.12) / trial.size)
    return trial.of_parts([Part(motion=motion)], strain=-trial.between(0.005, 0.02))


@Kind
def waves(trial: Trial) -> Case:
    """Shear waves of 0.05 to 0.3 voxel, at the scale of the aggregates."""
    return trial.of_scene(wave=trial.between(0.05, 0.3), wavelength=trial.between(28, 48))


@Kind
def band(trial: Trial) -> Case:
    """A shear of 1 to 2.5 voxels over a width of about twelve."""
    return trial.of_scene(band=trial.between(1, 2.5))


@Kind
def healed(trial: Trial) -> Case:
    """An old crack of 1 to 2.5 voxels has not moved, and has filled from the surface inward."""
    scene = trial.scene(cracks=[trial.crack(opening=0, width=trial.between(1, 2.5))])
    gaping, whole = (
        each.deformed_greys(trial.whole) for each in (scene, replace(scene, cracks=()))
    )
    _, y, x = scene.centred(trial.whole)
    filled = ndtr(np.hypot(y, x) - trial.between(0.25, 0.35) * trial.size)
    greys = scene.reference_greys(trial.whole), gaping + 0.9 * filled * (whole - gaping)
    return trial.scanned(greys, scene.truth())


@Kind
def soft_core(trial: Trial) -> Case:
    """A pale filling churns inside a ring of concrete."""
    radius = trial.between(0.24, 0.3) * trial.size
    return _with_filling(trial, rod(trial.place(0.02), np.eye(3)[0], radius), radius)


@Kind
def soft_layer(trial: Trial) -> Case:
    """A pale layer churns between two blocks of concrete."""
    normal, half = trial.direction((1, 0, 0), 0.2), trial.between(0.15, 0.2) * trial.size
    return _with_filling(trial, lambda points: np.abs(dot(normal, points)) - half, half)


@Kind
def soft_pocket(trial: Trial) -> Case:
    """A pale lump churns inside concrete."""
    radius = trial.between(0.2, 0.26) * trial.size
    return _with_filling(trial, pebble(trial.place(0.04), radius, trial.rng), radius)


def _with_filling(trial: Trial, outside: OfPoints, depth: float) -> Case:
    """The filling has 12 to 35% of the concrete's contrast, and sticks to it at its border.

    Each component moves by up to 4 to 8% of the filling's depth. The scans have little noise.
    """
    amplitude = trial.between(0.04, 0.08) * depth
    ripples = [trial.direction() * 2 * np.pi / (trial.between(2.5, 4) * depth) for _ in range(3)]
    phases = vector(trial.rng.uniform(0, 2 * np.pi, 3))

    def churning(points: np.ndarray) -> np.ndarray:
        share = np.sin(np.clip(-outside(points) / depth, 0, 1) * (np.pi / 2)) ** 2
        return amplitude * share * np.sin(np.stack([dot(k, points) for k in ripples]) + phases)

    greys = faded(
        trial.texture, trial.seed + 1000, trial.between(0.2, 0.35), trial.between(0.12, 0.35)
    )
    trial.noise *= trial.between(0.25, 0.5)
    return trial.of_parts([Part(), Part(outside, churning, greys)], bodies=[1])
