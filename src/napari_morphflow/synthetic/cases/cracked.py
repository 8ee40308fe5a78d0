"""Cases with thin cracks: the ways in which they run and move, and the scanner's faults."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from napari_morphflow.synthetic.artefacts import Artefacts
from napari_morphflow.synthetic.assembly import OfPoints, Part
from napari_morphflow.synthetic.cases.case import Case, Kind, Trial
from napari_morphflow.synthetic.crack import Crack, dot
from napari_morphflow.synthetic.material import AIR, material
from napari_morphflow.synthetic.microcrack import Microcrack
from napari_morphflow.synthetic.parts import (
    bending,
    faded,
    length,
    pebble,
    rod,
    shifting,
    steel,
    vector,
)
from napari_morphflow.synthetic.scene import BLUR, RADIUS


def _hairline(trial: Trial, **settings: float) -> Crack:
    return trial.crack(opening=trial.between(0.25, 0.6), sliding=trial.between(0, 0.15), **settings)


@Kind
def hairline(trial: Trial) -> Case:
    """A crack of 0.25 to 0.6 voxel through the specimen."""
    return trial.of_scene(cracks=[_hairline(trial)])


@Kind
def faint(trial: Trial) -> Case:
    """A crack of 0.05 to 0.12 voxel, which is near the limit."""
    return trial.of_scene(cracks=[trial.crack(opening=trial.between(0.05, 0.12))])


@Kind
def pale(trial: Trial) -> Case:
    """A hairline in material with a third of the contrast."""
    crack, greys = _hairline(trial), faded(trial.texture, trial.seed, 0.55, 1 / 3)
    piece = Part(trial.below(crack), shifting(-crack.opening * np.array(crack.normal)), greys)
    return trial.of_parts([Part(greys=greys), piece])


@Kind
def bent(trial: Trial) -> Case:
    """A hairline, in a specimen that is bent by 4 to 10% of strain at the surface."""
    crack, bend = _hairline(trial), bending(trial.level(), trial.between(0.1, 0.24) / trial.size)
    jump = crack.opening * vector(crack.normal)
    return trial.of_parts([Part(motion=bend), Part(trial.below(crack), lambda p: bend(p) - jump)])


@Kind
def tortuous(trial: Trial) -> Case:
    """A crack of 0.4 to 0.8 voxel goes over or under each aggregate of a layer."""
    crack = trial.crack(opening=trial.between(0.4, 0.8), normal=(1, 0, 0), roughness=1)
    height, pitch, first = trial.below(crack), 0.26 * trial.size, trial.between(2.5, 3.5)
    radii = trial.rng.uniform(0.06, 0.095, 49).astype(np.float32) * trial.size
    lifts = trial.rng.uniform(-0.5, 0.5, 49).astype(np.float32) * radii
    paste = material(trial.texture, trial.seed)
    stone = faded("mortar", trial.seed + 1000, 0.7, 0.35)

    def nearest_stone(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance from it, and whether it stays with the upper half."""
        cells = np.floor(points[1:] / pitch + first)
        which = (7 * cells[0] + cells[1]).astype(int) % 49
        lift, across = lifts[which], length(points[1:] - (cells + 0.5 - first) * pitch)
        return np.hypot(points[0] - crack.offset - lift, across) - radii[which], lift > 0

    def outside(points: np.ndarray) -> np.ndarray:
        away, upper = nearest_stone(points)
        above = height(points)
        return np.where(upper, np.maximum(above, -away), np.minimum(above, away))

    def greys(points: np.ndarray) -> np.ndarray:
        share, bed = ndtr(-nearest_stone(points)[0] / BLUR), paste.at(points)
        return bed + share * (stone(points) - bed)

    lower = Part(outside, shifting((-crack.opening, 0, 0)), greys)
    return trial.of_parts([Part(greys=greys), lower])


@Kind
def rings(trial: Trial) -> Case:
    """A hairline, with rings."""
    return trial.of_scene(Artefacts(rings=0.6 * trial.noise), cracks=[_hairline(trial)])


@Kind
def shadow(trial: Trial) -> Case:
    """A hairline, with the cone's shadow and cupping."""
    return trial.of_scene(Artefacts(shadow=0.25, cupping=0.1), cracks=[_hairline(trial)])


@Kind
def rig(trial: Trial) -> Case:
    """A hairline, between platens and in a tube."""
    return trial.of_scene(Artefacts(rig=True), cracks=[_hairline(trial)])


@Kind
def blurred(trial: Trial) -> Case:
    """A hairline, with a softer and noisier second scan."""
    return trial.of_scene(Artefacts(softer=1.0, noisier=2), cracks=[_hairline(trial)])


@Kind
def grainy(trial: Trial) -> Case:
    """A hairline, in noise that is as coarse as the texture."""
    return trial.of_scene(Artefacts(grain=1.0), cracks=[_hairline(trial)])


@Kind
def reinforced(trial: Trial) -> Case:
    """A crack across a ribbed steel bar, which holds it shut nearby."""
    crack, centre = _hairline(trial), trial.place(0.12)
    radius, axis = 0.07 * trial.size, np.eye(3)[0]
    past_ribs = rod(centre, axis, radius + 1.5)

    def parting(points: np.ndarray) -> np.ndarray:
        share = np.tanh(np.maximum(past_ribs(points), 0) / 8)
        return vector(crack.normal) * (-crack.opening * share)

    bar = Part(rod(centre, axis, radius, 1.2), greys=steel(trial.seed + 1000))
    return trial.of_parts([Part(), Part(trial.below(crack), parting), bar], Artefacts(cupping=0.1))


@Kind
def branches(trial: Trial) -> Case:
    """A crack of about a voxel, and a thinner branch that leaves it at about 45°."""
    stem = trial.crack(opening=trial.between(0.8, 1.4))
    normal = (stem.normal + trial.level()).tolist()
    branch = trial.crack(opening=trial.between(0.3, 0.6), normal=normal, stem=0)
    return trial.of_scene(cracks=[stem, branch])


@Kind
def close(trial: Trial) -> Case:
    """Two cracks, 6 to 12 voxels over each other."""
    wide = trial.crack(opening=trial.between(0.7, 1.2))
    thin = replace(
        wide, opening=trial.between(0.25, 0.5), offset=wide.offset - trial.between(6, 12)
    )
    return trial.of_scene(cracks=[wide, thin])


@Kind
def edge(trial: Trial) -> Case:
    """Early cracking: half a disc at the surface, 0.4 to 0.8 voxel wide at its mouth."""
    crack = Microcrack(
        centre=(RADIUS * trial.size * trial.level() + trial.place(0.05) * (1, 0, 0)).tolist(),
        normal=trial.direction((1, 0, 0), 0.1).tolist(),
        radius=trial.between(0.22, 0.32) * trial.size,
        opening=trial.between(0.4, 0.8),
    )
    return trial.of_scene(microcracks=[crack])


@Kind
def wedge(trial: Trial) -> Case:
    """A rough crack that tapers from the surface to a straight front near the axis."""
    reach, along = trial.between(0.4, 0.6), trial.level().tolist()
    return trial.of_scene(
        cracks=[trial.crack(opening=trial.between(0.7, 1.5), reach=reach, along=along)]
    )


def _scattered(trial: Trial) -> list[np.ndarray]:
    """Return six places well apart: three around the axis, at each of two heights."""
    angles = trial.between(0, 2 * np.pi) + np.arange(6) * np.pi / 3
    places = np.column_stack(
        [0.2 * (-1) ** np.arange(6), 0.21 * np.sin(angles), 0.21 * np.cos(angles)]
    )
    return [place * trial.size + trial.place(0.02) for place in places]


def _discs(trial: Trial, sign: int) -> list[Microcrack]:
    return [
        Microcrack(
            centre=centre.tolist(),
            normal=trial.direction((1, 0, 0), 0.5).tolist(),
            radius=trial.between(0.07, 0.12) * trial.size,
            opening=sign * trial.between(0.35, 0.8),
        )
        for centre in _scattered(trial)
    ]


@Kind
def microcracks(trial: Trial) -> Case:
    """Six discs open by 0.35 to 0.8 voxel."""
    return trial.of_scene(microcracks=_discs(trial, 1))


@Kind
def crowd(trial: Trial) -> Case:
    """Sixteen smaller discs, with their middles about a quarter of the volume apart."""
    places = (np.argwhere(np.ones((4, 2, 2))) - (1.5, 0.5, 0.5)) * (0.21, 0.3, 0.3) * trial.size
    discs = [
        Microcrack(
            centre=(place + trial.place(0.015)).tolist(),
            normal=trial.direction((1, 0, 0), 0.7).tolist(),
            radius=trial.between(0.06, 0.09) * trial.size,
            opening=trial.between(0.35, 0.8),
        )
        for place in places
    ]
    return trial.of_scene(microcracks=discs)


@Kind
def unloaded(trial: Trial) -> Case:
    """Six discs that are 0.35 to 0.8 voxel wide in the reference shut."""
    return trial.of_scene(microcracks=_discs(trial, -1))


@Kind
def bond(trial: Trial) -> Case:
    """The paste comes off one side of six aggregates, by up to 0.4 to 0.8 voxel."""
    greys = faded("mortar", trial.seed + 1000, 0.65, 0.35)
    stones, lifts = [], []
    for centre in _scattered(trial):
        radius = trial.between(0.08, 0.11) * trial.size
        pull = trial.direction((np.sign(centre[0]), 0, 0), 0.3)
        stones.append(Part(pebble(centre, radius, trial.rng), greys=greys))
        lifts.append(_lifting(centre, radius, pull, trial.between(0.4, 0.8)))
    paste = Part(motion=lambda points: np.sum([lift(points) for lift in lifts], axis=0))
    return trial.of_parts([paste, *stones])


def _lifting(centre: np.ndarray, radius: float, pull: np.ndarray, opening: float) -> OfPoints:
    """Return the motion of paste over the cap of a stone. It has died out at 2.5 radii."""

    def motion(points: np.ndarray) -> np.ndarray:
        offset = points - vector(centre)
        away = length(offset) / radius
        cosine = dot(pull, offset) / (radius * np.maximum(away, 0.7))
        cap = np.clip((cosine - 0.2) / 0.8, 0, 1)
        fading = np.clip((2.5 - away) / 1.5, 0, 1) ** 2
        return vector(opening * pull) * (cap * (2 - cap) * fading)

    return motion


@Kind
def sliding(trial: Trial) -> Case:
    """A flat, oblique crack slides by 0.25 to 0.6 voxel, and lets in no air."""
    normal, along = trial.direction((1, 0, 0), 0.5).tolist(), trial.direction().tolist()
    slide = trial.between(0.25, 0.6)
    crack = trial.crack(opening=0, sliding=slide, normal=normal, along=along, roughness=0)
    return trial.of_scene(cracks=[crack])


@Kind
def closing(trial: Trial) -> Case:
    """A crack through the specimen, 0.15 to 0.8 voxel wide in the reference, shuts."""
    return trial.of_scene(cracks=[trial.crack(opening=-trial.between(0.15, 0.8))])


@Kind
def old(trial: Trial) -> Case:
    """A crack that is 1 to 2.5 voxels wide in the reference opens by a hairline more."""
    return trial.of_scene(cracks=[_hairline(trial, width=trial.between(1, 2.5))])


@Kind
def spalled(trial: Trial) -> Case:
    """A hairline, and a piece that has fallen off the surface beside it."""
    scene = trial.scene(cracks=[_hairline(trial)])
    centre = RADIUS * trial.size * trial.level() + trial.place(0.15) * (1, 0, 0)
    hole = pebble(centre, trial.between(0.15, 0.22) * trial.size, trial.rng)
    points, truth = scene.centred(trial.whole), scene.truth()
    kept = ndtr(hole(points.reshape(3, -1))).reshape(trial.whole.shape)
    deformed = AIR + kept * (scene.deformed_greys(trial.whole) - AIR)
    truth.mask[hole((points + truth.displacement).reshape(3, -1)).reshape(kept.shape) < 0] = False
    return trial.scanned((scene.reference_greys(trial.whole), deformed), truth)
