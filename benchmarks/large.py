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
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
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
ON_COPIES = (
    "Reading the scans",
    "Finding the rigid motion",
    "Solving the pyramid levels",
    "Matching the scans",
)


def scene_of(shape: Shape) -> Scene:
    crack = Crack(opening=1.0, normal=(1, 0.1, 0.05))
    return Scene(tuple(shape), cracks=(crack,), shift=(1.4, -0.7, 0.4), strain=0.002)


def scans_in(folder: Path, shape: Shape) -> Path:
    place = folder / "x".join(map(str, shape))
    if not (place / "written").exists():
        write_pair(scene_of(shape), place)
        (place / "written").touch()
    return place


@contextmanager
def cluster_of(workers: int) -> Iterator[str]:
    """Yield the address of a scheduler in another process, whose time is not the client's."""
    command = [sys.executable, __file__, ".", "--serve", str(workers)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as server:
        assert server.stdout
        yield server.stdout.readline().strip()


def serve(workers: int) -> None:
    from distributed import LocalCluster

    local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()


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
            options["scheduler"] = stack.enter_context(cluster_of(workers))
            mf.estimate(corners[0], corners[1], scheduler=options["scheduler"])
        start, client = time.perf_counter(), ClientTime()
        monitor = mf.Monitor(lambda _, title: note(moments, title, start, client))
        if way == "refined":
            preview = mf.estimate(first, second, mf.Parameters(end_level=9))
            figures["preview"] = time.perf_counter() - start
            result = mf.refine(preview)
        else:
            result = mf.estimate(first, second, monitor=monitor, **options)
        figures["seconds"] = time.perf_counter() - start
        if way == "saved":
            client.enter("Cracks")
            figures["cracks"] = len(mf.find_cracks(result, scheduler=options.get("scheduler")))
            client.enter("")
        if workers:
            figures |= {f"client s, {name}": spent for name, spent in client.seconds.items()}
    if "Tiles" in moments:
        figures["reading"] = moments["Finding the rigid motion"]
        figures["tiles"] = moments.get("Saving", figures["seconds"]) - moments["Tiles"]
    (place / "scoring").touch()
    middle = tuple(size // 2 for size in shape)
    box = Box(middle, middle).grown(100).clipped(shape)
    errors = score(scene_of(shape).truth(box), result, box=box)
    shutil.rmtree(output, ignore_errors=True)
    return figures | {"near": errors.near, "far": errors.far}


class ClientTime:
    """This process's CPU time: on the small copies, which a memory limit bounds, and the rest."""

    def __init__(self) -> None:
        self.seconds = {"copies": 0.0, "rest": 0.0}
        self._title, self._since = "", time.process_time()

    def enter(self, title: str) -> None:
        now = time.process_time()
        self.seconds["copies" if self._title in ON_COPIES else "rest"] += now - self._since
        self._title, self._since = title, now


def note(moments: dict[str, float], title: str, start: float, client: ClientTime) -> None:
    client.enter(title)
    moments.setdefault(title, time.perf_counter() - start)


def measure(folder: Path, shape: Shape, way: str, workers: int = 0) -> dict[str, float]:
    """Start a run, and follow the resident memory of all its processes."""
    place = scans_in(folder, shape)
    scoring, job = place / "scoring", json.dumps([str(place), shape, way, workers])
    scoring.unlink(missing_ok=True)
    command = [sys.executable, __file__, str(folder), "--job", job]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        process, peak, own = psutil.Process(child.pid), 0, 0
        while child.poll() is None and not scoring.exists():
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                own = max(own, process.memory_info().rss)
            time.sleep(0.1)
        figures: dict[str, float] = json.loads(child.communicate()[0])
    saved = way == "saved"
    plan = memory_needed(
        shape, mf.Parameters(), to_store=saved, memory_limit=LIMIT if saved else None
    )
    figures |= {"ns/voxel": figures["seconds"] / math.prod(shape) * 1e9}
    figures |= {"peak GB": peak / 1e9, "planned GB": plan / 1e9, "client GB": own / 1e9}
    columns = ", ".join(f"{key} {value:.3g}" for key, value in figures.items())
    print(f"{shape} {way}{f', {workers} workers' * bool(workers)}: {columns}", flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["sizes", "refine", "workers", "client"])
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--serve", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder
    if options.serve:
        serve(options.serve)
        return
    if options.job:
        place, shape, way, workers = json.loads(options.job)
        print(json.dumps(work(Path(place), tuple(shape), way, workers)))
        return
    if "sizes" in options.parts:
        runs = ((SMALL, "in memory"), (FIRST, "in memory"), (TENTH, "saved"), (LARGER, "saved"))
        measured = [measure(folder, *run) for run in runs]
        small, first, tenth, larger = (figures["ns/voxel"] for figures in measured)
        print(f"memory against a tenth: {measured[3]['peak GB'] / measured[2]['peak GB']:.2f}")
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
    if "client" in options.parts:
        for shape in (238, 238, 238), REFINED:  # tenfold apart
            measure(folder, shape, "saved", workers=2)


if __name__ == "__main__":
    main()
