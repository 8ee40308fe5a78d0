"""Time at 128³ against the peers, the use of the cores at 256³, and the solver's inner loops."""

import argparse
import ctypes
import multiprocessing
import os
import re
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba
import numpy as np
import peers

import napari_morphflow as mf
from napari_morphflow.core.parallel import each, thread_count
from napari_morphflow.flow import warp
from napari_morphflow.flow.finishing import data_term, regulariser
from napari_morphflow.flow.levels import tvl1
from napari_morphflow.synthetic import Crack, make_pair

Scans = tuple[np.ndarray, np.ndarray]
# An iteration reads 36 channels of a node, and writes u, its extrapolation and the dual back.
BYTES_A_NODE = 4 * (36 + 15)
REPEATS = 3  # of a large run
INNER_LOOPS = (
    regulariser._sweep,
    data_term._accumulate,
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


@contextmanager
def on_one_thread() -> Iterator[None]:
    threads, os.environ["MORPHFLOW_THREADS"] = thread_count(), "1"
    try:
        yield
    finally:
        os.environ["MORPHFLOW_THREADS"] = str(threads)


def cracked_scans(size: int) -> Scans:
    crack = Crack(opening=2, sliding=0.5, reach=0.85)
    pair = make_pair(size, cracks=[crack], shift=(1.4, -0.7, 0.4), strain=0.002)
    return pair.reference, pair.deformed


def time_runs(with_peers: bool) -> None:
    scans = cracked_scans(128)
    mf.estimate(*scans)
    others = {"scikit-image": peers.skimage_tvl1, "pyALDVC": peers.aldvc} if with_peers else {}
    for peer in others.values():
        peer(*(scan[:64, :64, :64] for scan in scans))
    runs = [partial(mf.estimate, *scans, mf.Parameters(end_level=level)) for level in (0, 3, 6, 9)]
    # In turns, since the speed of a shared machine drifts.
    rounds = [
        [*(seconds(partial(peer, *scans), 1) for peer in others.values()), *map(seconds, runs)]
        for _ in range(REPEATS)
    ]
    times = np.median(rounds, axis=0).tolist()
    theirs = dict(zip(others, times, strict=False))
    for name, other in theirs.items():
        print(f"{name}: {other:.1f} s")
    for octave, ours in enumerate(times[len(others) :]):
        ratios = "".join(f", {other / ours:.0f} times {name}" for name, other in theirs.items())
        print(f"1/{2**octave}: {ours:.2f} s{ratios}")
    time_crack_finding(scans)


def time_crack_finding(scans: Scans) -> None:
    runs, searches = [], []
    for _ in range(4):  # on a new result each time; the first round loads the kernels
        start = time.perf_counter()
        result = mf.estimate(*scans)
        runs.append(time.perf_counter() - start)
        searches.append(seconds(partial(mf.find_cracks, result), 1))
    run, search = np.median(runs[1:]), np.median(searches[1:])
    print(f"finding the cracks: {search:.2f} s, {search / run:.0%} of the run")


def run_beside_others(scans: Scans, together: Any, times: Any) -> None:
    with on_one_thread():
        for _ in range(1 + REPEATS):
            together.wait()
            times.put(seconds(partial(mf.estimate, *scans), 1))


def seconds_side_by_side(scans: Scans, count: int) -> float:
    """Return how long a run on one thread takes while `count` processes each do one."""
    context = multiprocessing.get_context("spawn")
    together, times = context.Barrier(count), context.Queue()
    processes = [
        context.Process(target=run_beside_others, args=(scans, together, times), daemon=True)
        for _ in range(count)
    ]
    for process in processes:
        process.start()
    spent = [times.get(timeout=600) for _ in range(count * (1 + REPEATS))]
    for process in processes:
        process.join()
    return float(np.median(spent[count:]))  # the first round loads the kernels


def lock_share(work: Callable[[], Any]) -> float:
    """Return the share of its processor time for which `work` holds the interpreter's lock.

    The profiling timer interrupts it, and a compiled handler notes whether it holds the lock then.
    A handler in Python would first wait for the lock. Windows has no such timer.
    """
    libc, answers = ctypes.CDLL(None), np.array([0, 1], np.uint8)
    holds = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
    arguments = ctypes.c_int, ctypes.c_size_t, ctypes.c_size_t
    write = ctypes.CFUNCTYPE(ctypes.c_ssize_t, *arguments)(("write", libc))
    with tempfile.TemporaryFile(buffering=0) as notes:
        file, address = notes.fileno(), answers.ctypes.data

        @numba.cfunc("void(intc)")
        def note(_: int) -> None:
            write(file, address + holds(), 1)

        libc.signal(signal.SIGPROF, ctypes.c_void_p(note.address))
        signal.setitimer(signal.ITIMER_PROF, 1e-3, 1e-3)
        try:
            work()
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, signal.SIG_IGN)
        notes.seek(0)
        return float(np.frombuffer(notes.read(), np.uint8).mean())


def time_cores(scans: Scans) -> None:
    run, threads = partial(mf.estimate, *scans), thread_count()
    run()
    all_cores = seconds(run, REPEATS)
    with on_one_thread():
        one_core = seconds(run, REPEATS)
    size = " × ".join(map(str, scans[0].shape))
    print(f"{size}: {one_core:.2f} s on one thread, {all_cores:.2f} s on {threads}")
    gain, best = one_core / all_cores, threads * one_core / seconds_side_by_side(scans, threads)
    print(f"threads gain {gain:.2f} and separate processes {best:.2f}: {gain / best:.0%} of that")
    if sys.platform != "win32":
        with on_one_thread():
            share = lock_share(partial(seconds, run, REPEATS))
        print(f"serial share, with the interpreter's lock held: {share:.1%}")
    time_crack_finding(scans)


def time_solver() -> None:
    arrays = [np.ones(2**26, np.float32) for _ in range(thread_count())]
    scaling = seconds(lambda: each(lambda array: np.multiply(array, 1.0, out=array), arrays))
    moved = 2 * sum(array.nbytes for array in arrays)
    print(f"memory, read and written back: {moved / scaling / 1e9:.0f} GB/s")
    solver, iterations = regulariser.Regulariser((161,) * 3, 0.05), 40
    solve = partial(solver.solve, 1.0, 1.0, regulariser.EdgeRule())
    spent = seconds(partial(solve, iterations), 3) - seconds(partial(solve, 0), 3)
    rate = 161**3 * iterations / spent
    flow = rate * BYTES_A_NODE
    print(f"solver: {rate / 1e6:.0f} million nodes/s, {flow / 1e9:.0f} GB/s, mostly in the cache")


def check_vectors() -> None:
    for kernel in INNER_LOOPS:
        # Code from the disk cache cannot be inspected, so compile it afresh.
        fresh = numba.njit(error_model="numpy")(kernel.py_func)
        signature = kernel.signatures[0]
        fresh.compile(signature)
        kinds = re.findall(
            r"= f(?:add|sub|mul|div) [a-z ]*?(<|float|double)", fresh.inspect_llvm(signature)
        )
        name = f"{kernel.py_func.__module__.rsplit('.')[-1]}.{kernel.__name__}"
        print(f"{name}: {kinds.count('<')} of {len(kinds)} float operations are on vectors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", action="store_true", help="time the peers too")
    parser.add_argument(
        "--scans", nargs=2, metavar="PATH", help="measure the use of the cores on these two scans"
    )
    arguments = parser.parse_args()
    time_runs(arguments.peers)
    if arguments.scans:
        reference, deformed = (np.asarray(mf.read_volume(path).data) for path in arguments.scans)
        time_cores((reference, deformed))
    else:
        time_cores(cracked_scans(256))
    time_solver()
    check_vectors()


if __name__ == "__main__":
    main()
