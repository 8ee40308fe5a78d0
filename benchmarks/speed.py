"""Time at 128³ against the peers, and the solver against the memory's bandwidth."""

import argparse
import os
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import peers

import napari_morphflow as mf
from napari_morphflow.core.parallel import each, thread_count
from napari_morphflow.flow import warp
from napari_morphflow.flow.finishing import data_term as evidence
from napari_morphflow.flow.finishing import regulariser
from napari_morphflow.flow.levels import tvl1
from napari_morphflow.synthetic import Crack, make_pair

# An iteration reads 36 channels of a node, and writes u, its extrapolation and the dual back.
BYTES_A_NODE = 4 * (36 + 15)
INNER_LOOPS = (
    regulariser._dual_step,
    regulariser._primal_step,
    evidence._accumulate,
    warp._warp,
    tvl1._primal_step,
    tvl1._projected_step,
)


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def time_runs(with_peers: bool) -> None:
    crack = Crack(opening=2, sliding=0.5, reach=0.85)
    pair = make_pair(128, cracks=[crack], shift=(1.4, -0.7, 0.4), strain=0.002)
    scans = pair.reference, pair.deformed
    mf.estimate(*scans)
    others = {}
    if with_peers:
        for name, peer in (("scikit-image", peers.skimage_tvl1), ("pyALDVC", peers.aldvc)):
            peer(*(scan[:64, :64, :64] for scan in scans))
            others[name] = seconds(partial(peer, *scans), 1)
            print(f"{name}: {others[name]:.1f} s")
    for level in (0, 3, 6, 9):
        ours = seconds(partial(mf.estimate, *scans, mf.Parameters(end_level=level)))
        ratios = "".join(f", {other / ours:.0f} times {name}" for name, other in others.items())
        print(f"1/{2 ** (level // 3)}: {ours:.2f} s{ratios}")
    threads, all_cores = thread_count(), seconds(partial(mf.estimate, *scans))
    os.environ["MORPHFLOW_THREADS"] = "1"
    one_core = seconds(partial(mf.estimate, *scans))
    os.environ["MORPHFLOW_THREADS"] = str(threads)
    print(f"{threads} cores are {one_core / all_cores:.2f} times as fast as one")


def time_solver() -> None:
    arrays = [np.ones(2**26, np.float32) for _ in range(thread_count())]
    scaling = seconds(lambda: each(lambda array: np.multiply(array, 1.0, out=array), arrays))
    moved = 2 * sum(array.nbytes for array in arrays)
    print(f"memory, read and written back: {moved / scaling / 1e9:.0f} GB/s")
    solver, iterations = regulariser.Regulariser((161,) * 3, 0.05), 40
    solve = partial(solver.solve, 1.0, 1.0, regulariser.EdgeRule())
    spent = seconds(partial(solve, iterations), 3) - seconds(partial(solve, 0), 3)
    rate = 161**3 * iterations / spent
    print(f"solver: {rate / 1e6:.0f} million nodes/s, {rate * BYTES_A_NODE / 1e9:.0f} GB/s")


def check_vectors() -> None:
    for kernel in INNER_LOOPS:
        # Code from the disk cache cannot be inspected, so compile it afresh.
        fresh = numba.njit(error_model="numpy")(kernel.py_func)
        signature = (
            kernel.signatures[0] if kernel.signatures else regulariser._dual_step.signatures[0]
        )
        fresh.compile(signature)
        kinds = re.findall(
            r"= f(?:add|sub|mul|div) [a-z ]*?(<|float|double)", fresh.inspect_llvm(signature)
        )
        name = f"{kernel.py_func.__module__.rsplit('.')[-1]}.{kernel.__name__}"
        print(f"{name}: {kinds.count('<')} of {len(kinds)} float operations are on vectors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", action="store_true", help="time the peers too")
    time_runs(parser.parse_args().peers)
    time_solver()
    check_vectors()


if __name__ == "__main__":
    main()
