"""Errors against the true field, on generated scans of 128³: python benchmarks/accuracy.py"""

import argparse
from typing import Any

import peers

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, make_pair, score

CASES: dict[str, dict[str, Any]] = {
    "crack of 2, tapered": {"cracks": [Crack(opening=2, sliding=0.5, reach=0.85)]},
    "hairline of 0.3": {"cracks": [Crack(opening=0.3)]},
    "oblique, turned 3°": {"cracks": [Crack(normal=(1, 0.8, 0.5))], "rotation": 3, "strain": 0.01},
    "pure shear of 0.6": {"cracks": [Crack(opening=0, sliding=0.6, normal=(0.3, 1, 0))]},
    "crack of 8": {"cracks": [Crack(opening=8, sliding=3)]},
    "other greys, in air": {"cracks": [Crack()], "regrade": True, "in_air": True},
    "three times the noise": {"cracks": [Crack()], "noise": 0.06},
    "sandstone, put back": {
        "cracks": [Crack()],
        "texture": "sandstone",
        "in_air": True,
        "rotation": (6, 5, -6),
        "shift": (32, -20, 15),
    },
    "waves of 0.3, no crack": {"wave": 0.3, "strain": 0.01},
    "no load": {"strain": 0},
}
WITH_PEERS = ("crack of 2, tapered", "hairline of 0.3", "waves of 0.3, no crack")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", action="store_true", help="add the peers on three cases")
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    print("| case | method | near | far | worst | contrast |\n|---|---|---|---|---|---|")
    for seed, (name, settings) in enumerate(CASES.items(), options.seed):
        common: dict[str, Any] = {"shift": (1.4, -0.7, 0.4), "strain": 0.002}
        pair = make_pair(128, seed=seed, **(common | settings))
        result = mf.estimate(pair.reference, pair.deformed)
        rows = {"full": result}
        if name.startswith("hairline"):
            rows |= {f"1/{coarse.step}": coarse for coarse in result.coarser[::-1]}
        if options.peers and name in WITH_PEERS:
            rows["scikit-image"] = peers.skimage_tvl1(pair.reference, pair.deformed)
            rows["pyALDVC"] = peers.aldvc(pair.reference, pair.deformed)
        for method, each in rows.items():
            s = score(pair, each)
            figures = f"{s.near:.3f} | {s.far:.3f} | {s.worst:.2f} | {s.contrast:.0f}"
            print(f"| {name} | {method} | {figures.replace('nan', '')} |", flush=True)


if __name__ == "__main__":
    main()
