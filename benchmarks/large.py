"""Time and peak memory on large scans: python benchmarks/large.py FOLDER [PART ...]

FOLDER takes the generated scans and the results, up to 12 GB. Each run has a fresh process.
"""

import argparse
import json
import math
import operator
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import napari_morphflow as mf
from napari_morphflow.core.blocks import Box, Shape, grid_shape
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.io.store.parts import read_arrays, write_arrays
from napari_morphflow.pipeline.engine.blend import Mosaic
from napari_morphflow.pipeline.engine.checkpoints import write_packed
from napari_morphflow.pipeline.engine.cluster import connected, map_tasks
from napari_morphflow.pipeline.engine.resources import memory_needed
from napari_morphflow.synthetic import Crack, Scene, score, write_pair

SMALL, FIRST, REFINED = (128, 128, 128), (580, 580, 638), (512, 512, 512)
TENTH, LARGER = (255, 388, 464), (550, 835, 1000)
SLAB = (64, 1448, 1448)  # as many voxels as 512³, and eight times the crack's area
TERABYTE, TILE, CORES = (6300, 6300, 6300), 192, 512
LIMIT = "4GB"
ON_COPIES = (
    "Reading the scans",
    "Finding the rigid motion",
    "Solving the pyramid levels",
    "Matching the scans",
)
ON_CRACKS = ("Looking for dark sheets", "Cracks")


def scene_of(shape: Shape) -> Scene:
    tilt = 0.01 if tuple(shape) == SLAB else 0.1
    crack = Crack(opening=1.0, normal=(1, tilt, tilt / 2))
    return Scene(tuple(shape), cracks=(crack,), shift=(1.4, -0.7, 0.4), strain=0.002)


def scans_in(folder: Path, shape: Shape) -> Path:
    place = folder / "x".join(map(str, shape))
    if not (place / "written").exists():
        write_pair(scene_of(shape), place)
        (place / "written").touch()
    return place


@contextmanager
def cluster_of(workers: int, threads: int = 1) -> Iterator[str]:
    """Yield the address of a scheduler in another process, whose time is not the client's."""
    command = [sys.executable, __file__, ".", "--serve", str(workers), str(threads)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as server:
        assert server.stdout
        yield server.stdout.readline().strip()


def serve(workers: int, threads: int) -> None:
    from distributed import LocalCluster

    local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, threads_per_worker=threads, **local) as cluster:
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
        start, client, others = time.perf_counter(), ClientTime(), workers_time()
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
            figures["workers ns/voxel"] = (workers_time() - others) / math.prod(shape) * 1e9
    if "Tiles" in moments:
        figures["reading"] = moments["Finding the rigid motion"]
        figures["tiles"] = moments.get("Saving", figures["seconds"]) - moments["Tiles"]
    (place / "scoring").touch()
    middle = tuple(size // 2 for size in shape)
    box = Box(middle, middle).grown(100).clipped(shape)
    errors = score(scene_of(shape).truth(box), result, box=box)
    shutil.rmtree(output, ignore_errors=True)
    return figures | {"near": errors.near, "far": errors.far}


def workers_time() -> float:
    return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))


class ClientTime:
    """This process's CPU time: on the small copies, on sheets and cracks, and the rest."""

    def __init__(self) -> None:
        self.seconds = {"copies": 0.0, "cracks": 0.0, "rest": 0.0}
        self._title, self._since = "", time.process_time()

    def enter(self, title: str) -> None:
        now = time.process_time()
        kinds = dict.fromkeys(ON_COPIES, "copies") | dict.fromkeys(ON_CRACKS, "cracks")
        self.seconds[kinds.get(self._title, "rest")] += now - self._since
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


def hand_out_tiles(folder: Path) -> None:
    """Time one pass over the tiles of a 1 TB pair, on which the workers do nothing."""
    domain = Box.whole(TERABYTE)
    grid = Mosaic(domain, 8, TILE, folder).grid()
    tasks = [(tile, grid) for tile in domain.split(TILE)]
    with cluster_of(2, CORES // 2) as scheduler, connected(scheduler) as client:
        start = time.process_time()
        map_tasks(operator.is_, None, tasks, 1, client)
        print(f"{len(tasks)} tiles to {CORES} threads: client s {time.process_time() - start:.3g}")


def keep_uncertainty(folder: Path) -> None:
    """Time what the client does with the maps of one diagnosis, for 1/27 of a 1 TB pair."""
    shape = grid_shape(TERABYTE, 3 * BOX)
    error, misfit, steps = np.random.default_rng(0).random((3, *shape), np.float32)
    with tempfile.TemporaryDirectory(dir=folder) as place:
        start = time.process_time()
        least_jump = np.maximum(error, steps * np.median(error))
        arrays = {"error": error, "least_jump": least_jump, "misfit": misfit}
        write_packed(Path(place, "checkpoint"), (arrays, {}))
        write_arrays(Path(place, "saved"), arrays)
        read_arrays(Path(place, "saved"))
        print(f"uncertainty maps of {shape}: client s {time.process_time() - start:.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parts = ["sizes", "refine", "workers", "client", "terabyte"]
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--serve", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder
    if options.serve:
        serve(*options.serve)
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
        for shape in (238, 238, 238), REFINED, SLAB:  # the first two are tenfold apart
            measure(folder, shape, "saved", workers=2)
    if "terabyte" in options.parts:
        hand_out_tiles(folder)
        keep_uncertainty(folder)


if __name__ == "__main__":
    main()
