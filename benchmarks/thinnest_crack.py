"""Measure how thin a crack is still found, on generated concrete, as a Markdown table."""

import argparse
import time
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, Pair, make_pair

OPENINGS = (0.0, 0.1, 0.125, 0.15, 0.2, 0.3)
NORMALS = ((1.0, 0.0, 0.15), (0.3, 1.0, -0.2), (1.0, 0.7, 1.0))
MARGIN = 8  # voxels at each face that are not scored


class Trial(NamedTuple):
    cracks: int
    found: float  # the share of the crack with a label within two samples
    error: float  # the median error of the opening, in voxels
    threshold: float
    time_share: float  # finding over estimating


def trial(pair: Pair, end_level: int) -> Trial:
    start = time.perf_counter()
    result = mf.estimate(pair.reference, pair.deformed, mf.Parameters(end_level=end_level))
    middle = time.perf_counter()
    cracks = mf.find_cracks(result)
    time_share = (time.perf_counter() - middle) / (middle - start)

    step, labelled = result.step, np.asarray(cracks.labels) > 0
    inner = (slice(MARGIN, -MARGIN),) * 3
    on_crack = np.argwhere((pair.distance < 0.5)[inner]) + MARGIN
    samples = np.minimum(np.rint(on_crack / step).astype(int), np.subtract(labelled.shape, 1))
    near_label = ndi.binary_dilation(labelled, iterations=2)[tuple(samples.T)]
    errors = np.abs(cracks.opening - pair.opening[::step, ::step, ::step])[labelled]
    return Trial(
        len(cracks),
        float(near_label.mean()) if near_label.size else np.nan,
        float(np.median(errors)) if errors.size else np.nan,
        cracks.threshold,
        time_share,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--noise", type=float, default=0.02)
    parser.add_argument("--texture", default="concrete")
    parser.add_argument("--end-levels", type=int, nargs="+", default=[0, 6, 9])
    parser.add_argument("--openings", type=float, nargs="+", default=OPENINGS)
    options = parser.parse_args()

    trial(make_pair(48, cracks=[Crack()]), 0)  # compiles
    print("| opening | resolution | cracks | found | opening error | threshold | time share |")
    print("|---|---|---|---|---|---|---|")
    for opening in options.openings:
        trials: dict[int, list[Trial]] = {level: [] for level in options.end_levels}
        for seed, normal in enumerate(NORMALS, 11):
            pair = make_pair(
                options.size,
                seed=seed,
                cracks=[Crack(opening=opening, normal=normal)],
                strain=0.002,
                shift=(0.9, -1.4, 0.3),
                noise=options.noise,
                texture=options.texture,
            )
            for level, done in trials.items():
                done.append(trial(pair, level))
        for level, done in trials.items():
            counts, found, errors, thresholds, times = zip(*done, strict=True)
            error = f"{np.nanmax(errors):.3f}" if any(counts) else ""
            print(
                f"| {opening:g} | 1/{2 ** (level // 3)} | {', '.join(map(str, counts))} "
                f"| {', '.join(f'{share:.0%}' for share in found) if opening else ''} | {error} "
                f"| {max(thresholds):.2f} | {max(times):.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
