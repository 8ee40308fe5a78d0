"""The thinnest crack found, by its size and the noise: python benchmarks/thinnest_crack.py"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.synthetic import Artefacts, Crack, Microcrack, Pair, make_pair

NOISES: dict[str, dict[str, Any]] = {
    "0.01": {"noise": 0.01},
    "0.02": {"noise": 0.02},
    "0.06": {"noise": 0.06},
    "0.02, grainy": {"noise": 0.02, "artefacts": Artefacts(grain=1.0)},
}
OPENINGS = (1.5, 1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.06, 0.04, 0.03)
NORMALS = ((1.0, 0.0, 0.15), (0.7, 1.0, -0.6))
MOTION: dict[str, Any] = {"strain": 0.002, "shift": (0.9, -1.4, 0.3)}
FOUND = 0.75  # the share of a crack that must have a label within two samples


def share_found(pair: Pair, cracks: mf.Cracks, number: int) -> float:
    on_crack = (pair.distance < 0.5) & (pair.nearest == number)
    on_crack &= pair.opening >= pair.opening[on_crack].max() / 3
    on_crack &= ndi.minimum_filter(pair.mask, 17, mode="constant")
    near = ndi.maximum_filter(np.asarray(cracks.labels) > 0, 5)
    samples = np.rint(np.argwhere(on_crack) / cracks.step).astype(int)
    return float(near[*np.minimum(samples, np.subtract(near.shape, 1)).T].mean())


def through(settings: dict[str, Any]) -> list[str]:
    """Return the thinnest opening at full, 1/4 and 1/8 resolution, each with the stated limit."""

    def run(seed: int, cracks: Sequence[Crack]) -> tuple[Pair, list[mf.Cracks]]:
        pair = make_pair(96, seed=seed, cracks=cracks, **MOTION, **settings)
        result = mf.estimate(pair.reference, pair.deformed)
        return pair, [mf.find_cracks(each) for each in (result, *result.coarser[1::-1])]

    _, whole = run(11, [])
    thinnest, still_found = [np.nan] * 3, np.ones(3, bool)
    for opening in OPENINGS:
        for seed, normal in enumerate(NORMALS, 11):
            pair, found = run(seed, [Crack(opening=opening, normal=normal)])
            still_found &= [share_found(pair, cracks, 1) > FOUND for cracks in found]
        thinnest = np.where(still_found, opening, thinnest).tolist()
        if not still_found.any():
            break
    return [
        f"{opening:g} ({cracks.limit:.2f})" + " and a false crack" * bool(len(cracks))
        for opening, cracks in zip(thinnest, whole, strict=True)
    ]


def round_cracks(radius: float, settings: dict[str, Any]) -> str:
    """Return the thinnest of eight round cracks down to which all are found, in two specimens."""
    found = np.ones(8, bool)
    for seed, normal in enumerate(NORMALS, 11):
        cracks = [
            Microcrack(centre=centre, normal=normal, radius=radius, opening=opening)
            for centre, opening in zip(
                itertools.product((-28, 28), repeat=3), OPENINGS[1:], strict=False
            )
        ]
        pair = make_pair(112, seed=seed, microcracks=cracks, **MOTION, **settings)
        reported = mf.find_cracks(mf.estimate(pair.reference, pair.deformed))
        found &= [share_found(pair, reported, number) > FOUND for number in range(1, 9)]
    count = int(np.cumprod(found).sum())
    return f"{OPENINGS[count]:g}" if count else "over 1"


def main() -> None:
    print("| noise | radius 7 | radius 14 | through | through, 1/4 | through, 1/8 |")
    print("|---" * 6 + "|")
    for name, settings in NOISES.items():
        cells = [name, *(round_cracks(radius, settings) for radius in (7, 14)), *through(settings)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
