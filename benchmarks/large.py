"""Time and peak memory on large scans: python benchmarks/large.py FOLDER [PART ...]

FOLDER takes the generated scans and the results, up to 12 GB. Each run has a fresh process.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import napari_morphflow as mf
from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.pipeline.engine.resources import memory_needed
from napari_morphflow.synthetic import Crack, Scene, score, write_pair

SMALL, FIRST, REFINED = (128, 128, 128), (580, 580, 638), (512, 512, 512)
TENTH, LARGER = (255, 388, 464), (550, 835, 1000)
LIMIT = "4GB"


def scene_of(shape: Shape) -> Scene:
    crack = Crack(opening=1.0, normal=(1, 0.1, 0.05))
    return Scene(tuple(shape), cracks=(crack,), shift=(1.4, -0.7, 0.4), strain=0.002)


def scans_in(folder: Path, shape: Shape) -> Path:
    place = folder / "x".join(map(str, shape))
    if not (place / "written").exists():
        write_pair(scene_of(shape), place)
        (place / "written").touch()
    return place


def work(place: Path, shape: Shape, way: str, workers: int) -> dict[str, float]:
    """Do one run, in the fresh process, and return its figures."""
    paths = [place / f"{name}.npy" for name in ("reference", "deformed")]
    first, second = (mf.read_volume(path) if way == "saved" else np.load(path) for path in paths)
    corners = [np.array(np.load(path, mmap_mode="r")[:48, :48, :48]) for path in paths]
    mf.estimate(corners[0], corners[1])
    output, figures, moments = place / "run.zarr", dict[str, float](), dict[str, float]()
    shutil.rmtree(output, ignore_errors=True)
    with ExitStack() as stack:
        options: dict[str, Any] = {}
        if way == "saved":
            options = {"output": output, "memory_limit": LIMIT}
        if workers:
            from distributed import LocalCluster

            local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}
            cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **local)
            options["scheduler"] = stack.enter_context(cluster).scheduler_address
        start = time.perf_counter()
        monitor = mf.Monitor(lambda _, title: note(moments, title, start))
        if way == "refined":
            preview = mf.estimate(first, second, mf.Parameters(end_level=9))
            figures["preview"] = time.perf_counter() - start
            result = mf.refine(preview)
        else:
            result = mf.estimate(first, second, monitor=monitor, **options)
        figures["seconds"] = time.perf_counter() - start
    if "Tiles" in moments:
        figures["reading"] = moments["Finding the rigid motion"]
        figures["tiles"] = moments.get("Saving", figures["seconds"]) - moments["Tiles"]
    if way == "saved":
        figures["cracks"] = len(mf.find_cracks(result))
    middle = tuple(size // 2 for size in shape)
    box = Box(middle, middle).grown(100).clipped(shape)
    errors = score(scene_of(shape).truth(box), result, box=box)
    shutil.rmtree(output, ignore_errors=True)
    return figures | {"near": errors.near, "far": errors.far}


def note(moments: dict[str, float], title: str, start: float) -> None:
    moments.setdefault(title, time.perf_counter() - start)


def measure(folder: Path, shape: Shape, way: str, workers: int = 0) -> dict[str, float]:
    """Start a run, and follow the resident memory of all its processes."""
    job = json.dumps([str(scans_in(folder, shape)), shape, way, workers])
    command = [sys.executable, __file__, str(folder), "--job", job]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        process, peak = psutil.Process(child.pid), 0
        while child.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
        figures: dict[str, float] = json.loads(child.communicate()[0])
    saved = way == "saved"
    plan = memory_needed(
        shape, mf.Parameters(), to_store=saved, memory_limit=LIMIT if saved else None
    )
    figures |= {"ns/voxel": figures["seconds"] / math.prod(shape) * 1e9}
    figures |= {"peak GB": peak / 1e9, "planned GB": plan / 1e9}
    columns = ", ".join(f"{key} {value:.3g}" for key, value in figures.items())
    print(f"{shape} {way}{f', {workers} workers' * bool(workers)}: {columns}", flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["sizes", "refine", "workers"])
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder
    if options.job:
        place, shape, way, workers = json.loads(options.job)
        print(json.dumps(work(Path(place), tuple(shape), way, workers)))
        return
    if "sizes" in options.parts:
        runs = ((SMALL, "in memory"), (FIRST, "in memory"), (TENTH, "saved"), (LARGER, "saved"))
        small, first, tenth, larger = (measure(folder, *run)["ns/voxel"] for run in runs)
        print(f"time a voxel: {FIRST} against {SMALL} {first / small:.2f}")
        print(f"saved against in memory {larger / first:.2f}, against a tenth {larger / tenth:.2f}")
    if "refine" in options.parts:
        full, refined = (measure(folder, REFINED, way) for way in ("in memory", "refined"))
        print(f"preview and refining: {full['seconds'] / refined['seconds']:.2f} times as fast")
        print(f"with {refined['near'] / full['near']:.2f} times the error near the crack")
    if "workers" in options.parts:
        one, two = (measure(folder, TENTH, "saved", workers) for workers in (1, 2))
        print(f"two workers against one: tiles {one['tiles'] / two['tiles']:.2f} times as fast")
        print(f"the whole run {one['seconds'] / two['seconds']:.2f} times")


if __name__ == "__main__":
    main()
