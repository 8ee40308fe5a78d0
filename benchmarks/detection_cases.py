"""The cases of the detection benchmark, generated or cut from real scans, and their cache."""

import hashlib
import itertools
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage

from napari_morphflow import synthetic
from napari_morphflow.core import sampling
from napari_morphflow.core.sampling import column
from napari_morphflow.synthetic.cases import KINDS, SIZE, Case
from napari_morphflow.synthetic.grading import Answers
from napari_morphflow.synthetic.material import Grains

DATA = os.environ.get("MORPHFLOW_TEST_DATA", "")


class RealScan(NamedTuple):
    path: str
    solid: tuple[slice, ...]  # a block that lies wholly in the material
    air: float
    noise: float


SCANS = {
    "concrete": RealScan("concrete/cylinder.tif", np.s_[14:86, 22:78, 22:78], 5000, 200),
    "sandstone": RealScan("sandstone/intact.tif", np.s_[48:176, 32:160, 60:188], 19, 1.6),
}
_IN_REAL_GRAINS = ("band", "soft_core", "hairline", "edge", "microcracks", "glass_smooth")


def makers() -> dict[str, Callable[[int], Case]]:
    """Return what makes each kind from a seed. "edge:sandstone" is `edge` in real grains."""
    found: dict[str, Callable[[int], Case]] = dict(KINDS)
    if DATA:
        for scan in SCANS:
            found |= {f"{kind}:{scan}": partial(_in_grains, kind, scan) for kind in KINDS}
            found[f"interleaved:{scan}"] = partial(_interleaved, scan)
        found["streaks:sandstone"] = _streaks
    return found


def usual_kinds() -> list[str]:
    """Return all kinds, but only a few of them in real grains."""
    seldom = {f"{kind}:{scan}" for kind in KINDS if kind not in _IN_REAL_GRAINS for scan in SCANS}
    return [name for name in makers() if name not in seldom]


@cache
def fingerprint() -> str:
    """Return a digest of the code that makes the cases."""
    files = sorted(Path(synthetic.__file__).parent.rglob("*.py"))
    files += [Path(sampling.__file__), Path(__file__)]
    code = "".join(file.read_text(encoding="utf-8") for file in files)
    return hashlib.sha256(code.encode()).hexdigest()[:16]


def fetch(name: str, seed: int, folder: Path) -> tuple[np.ndarray, np.ndarray, Answers]:
    """Return two scans and the answers, from the folder if the same code has left them there."""
    path = folder / f"{name.replace(':', '-')}-{seed}.npz"
    if path.exists():
        with np.load(path) as kept:
            if kept["fingerprint"] == fingerprint():
                answers = Answers(*(kept[field] for field in Answers._fields))
                return kept["reference"], kept["deformed"], answers
    case = makers()[name](seed)
    answers = Answers.of(case)
    folder.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.npz")
    arrays = answers._asdict()
    arrays.update(reference=case.reference, deformed=case.deformed, fingerprint=fingerprint())
    np.savez(unfinished, **arrays)
    unfinished.replace(path)
    return case.reference, case.deformed, answers


@cache
def _read(path: str) -> np.ndarray:
    return tifffile.imread(Path(DATA, path))


@cache
def _grains(name: str) -> Grains:
    scan = SCANS[name]
    return Grains.of(_read(scan.path)[scan.solid], scan.air, scan.noise)


def _in_grains(kind: str, scan: str, seed: int) -> Case:
    return KINDS[kind](seed, texture=_grains(scan))


def _interleaved(name: str, seed: int) -> Case:
    """Two of a scan's eight lattices of every other voxel: a known shift, with real noise."""
    scan, voxels = SCANS[name], _read(SCANS[name].path)
    pairs = list(itertools.permutations(np.ndindex(2, 2, 2), 2))
    starts: np.ndarray = np.array(pairs[11 * seed % len(pairs)])
    reference, deformed = (voxels[z::2, y::2, x::2] for z, y, x in starts)
    solid = ndimage.binary_fill_holes(reference > (scan.air + voxels[scan.solid].mean()) / 2)
    return _uncracked(reference, deformed, solid, (starts[0] - starts[1]) / 2)


def _streaks(seed: int) -> Case:
    """A part of a real pair with streaks and no crack. Its field is not known, so not graded."""
    scans = [_read(f"sandstone/top-{stage}.tif") for stage in ("intact", "cracked")]
    start = np.random.default_rng(seed).integers(np.array(scans[0].shape) - SIZE + 1)
    reference, deformed = (scan[tuple(slice(a, a + SIZE) for a in start)] for scan in scans)
    return _uncracked(reference, deformed, np.zeros(reference.shape, bool), np.zeros(3))


def _uncracked(
    reference: np.ndarray, deformed: np.ndarray, mask: np.ndarray, shift: np.ndarray
) -> Case:
    none = np.zeros(mask.shape, np.float32)
    return Case(
        reference=reference,
        deformed=deformed,
        displacement=none + column(shift),
        mask=mask,
        body=none > 0,
        distance=none + np.inf,
        nearest=none.astype(np.int16),
        opening=none,
        sliding=none,
    )
