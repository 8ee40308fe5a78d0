"""Scans as labs have them, and the field's spatial resolution: python benchmarks/lab_scans.py"""

from typing import Any

import numpy as np
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.synthetic import Artefacts, Crack, make_pair, score

COMMON: dict[str, Any] = {
    "cracks": [Crack(opening=0.4, normal=(1, 0.15, 0.2))],
    "shift": (2.1, -0.7, 0.9),
    "rotation": 0.3,
    "strain": 0.001,
    "in_air": True,
}
ALL = Artefacts(rings=0.012, shadow=0.25, cupping=0.1, softer=0.5)
CASES: dict[str, dict[str, Any]] = {
    "no artefact": {},
    "rings": {"artefacts": Artefacts(rings=0.012)},
    "rings about x, off centre": {
        "artefacts": Artefacts(rings=0.012, axis=2, off_centre=(14, -20))
    },
    "the cone's shadow and cupping": {"artefacts": Artefacts(shadow=0.25, cupping=0.1)},
    "a softer, noisier second scan": {"artefacts": Artefacts(softer=1.0, noisier=2)},
    "grainy noise": {"artefacts": Artefacts(grain=1.0)},
    "platens and a tube": {"artefacts": Artefacts(rig=True)},
    "rings, shadow and softer, no load": {"artefacts": ALL, "cracks": [], "strain": 0},
    "a shear band of 2, no crack": {"cracks": [], "band": 2.0},
}
WAVELENGTHS, AMPLITUDES = (16, 24, 32, 48, 64, 96), (0.05, 0.2, 0.5)


def conditions() -> None:
    print("| condition | near | far | cracks | opening: true, read | within 2 u | u / error |")
    print("|---" * 7 + "|")
    for seed, (name, settings) in enumerate(CASES.items(), 200):
        pair = make_pair(128, seed=seed, **(COMMON | settings))
        result = mf.estimate(pair.reference, pair.deformed)
        errors, cracks = score(pair, result, margin=4), mf.find_cracks(result)
        inner = ndi.minimum_filter(pair.mask, 9, mode="constant") & result.mask
        error = np.linalg.norm(result.displacement - pair.displacement, axis=0)[inner]
        expected, opening = np.asarray(result.uncertainty())[inner], ""
        if pair.scene.cracks and len(cracks):
            row, true = cracks.table[0], pair.opening[inner & (pair.distance < 0.5)].mean()
            opening = f"{true:.3f}, {row.mean_opening:.3f} ± {row.opening_uncertainty:.3f}"
        cells = [
            *(name, f"{errors.near:.3f}".replace("nan", ""), f"{errors.far:.3f}", str(len(cracks))),
            *(opening, f"{np.mean(error < 2 * expected):.0%}"),
            f"{np.median(expected) / np.median(error):.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)


def kept_of_wave(amplitude: float, wavelength: float) -> float:
    """Return the regression of the measured field on a true field of shear waves."""
    pair = make_pair(96, seed=300, wave=amplitude, wavelength=wavelength)
    inner = (slice(None), *[slice(8, -8)] * 3)
    fields = mf.estimate(pair.reference, pair.deformed).displacement, pair.displacement
    ours, true = (u[inner] - u[inner].mean(axis=(1, 2, 3), keepdims=True) for u in fields)
    return float((ours * true).sum() / (true * true).sum())


def waves() -> None:
    print(f"| amplitude | {' | '.join(map(str, WAVELENGTHS))} |")
    print("|---" * (len(WAVELENGTHS) + 1) + "|")
    for amplitude in AMPLITUDES:
        shares = (f"{max(kept_of_wave(amplitude, length), 0):.0%}" for length in WAVELENGTHS)
        print(f"| {amplitude} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    conditions()
    print()
    waves()
