"""Compiling all the engine's kernels before the first run, where it can be seen and cancelled."""

import os
import threading
from concurrent.futures import Future, wait
from functools import cache
from typing import Any

import numpy as np
from numba.core import event

from napari_morphflow.analysis.cracks.jumps import measure_jumps
from napari_morphflow.analysis.cracks.searched_field import SearchedField
from napari_morphflow.core import kernel_cache
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import check_cancelled, phase
from napari_morphflow.core.parallel import on_one_core
from napari_morphflow.core.sampling import linear_at
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.calibration import calibrate
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sheet_filters import crests
from napari_morphflow.flow.finishing.spikes import remove_spikes
from napari_morphflow.flow.levels.median import cube_median
from napari_morphflow.flow.levels.tvl1 import DUAL_STEPS, LevelSolver
from napari_morphflow.flow.preparation.axis import find_axis
from napari_morphflow.flow.preparation.greys import match_greys
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.preparation.scanner import Scanner
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.review.costs import costs_of
from napari_morphflow.flow.scan_window import COMMON_TYPES, ScanWindow
from napari_morphflow.multiscale.lattice import CUBIC, green_gauss
from napari_morphflow.multiscale.lifting import lift
from napari_morphflow.multiscale.segmentation import divide
from napari_morphflow.pipeline.engine.diagnosing import diagnose
from napari_morphflow.pipeline.engine.sheets import with_sheets

_COMPILING = "Compiling, which only the first run on this machine does"
_COMPILING_ALWAYS = "Compiling. To do this only once, set NUMBA_CACHE_DIR to a writable folder"
_compiling = threading.Event()


class _Listener(event.Listener):
    def __init__(self) -> None:
        self.thread = threading.current_thread()

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is self.thread:
            _compiling.set()

    def on_end(self, _: Any) -> None:
        pass


def _call_every_kernel() -> None:
    image = np.random.default_rng(0).random((8, 8, 8), np.float32)
    lift(image, ("min",))
    green_gauss(image, CUBIC)
    match_greys(image, image, 2)
    Specimen(depth=image).inside(Box.whole(image.shape))
    cube_median(image, 3)
    linear_at(image, np.zeros((3, 1), np.float32))
    for dual_step in DUAL_STEPS:
        LevelSolver(image.shape, CUBIC, dual_step).iterate(1, 1.0, 1.0, 0.1)
    box, greys = Box.whole(image.shape), np.ones((2, 1, 1, 1), np.float32)
    for kind in COMMON_TYPES:
        ScanWindow.of(image.astype(kind)).read(box)
    scan, scanner = ScanWindow.of(image), Scanner(axis=Axis(0, (4.0, 4.0)))
    pair = ScanPair(scan, scan, Specimen(), greys, 8, scanner=scanner)
    grid = Grid.from_samples(np.zeros((3, 2, 2, 2), np.float32), 8, Affine.still(), box, 8)
    one = np.ones(1, np.float32)
    crack = DarkSheets.of(np.full((1, 3), 4), np.eye(3)[:1], one, one)._replace(opening=one)
    finisher = Finisher(pair, calibrate(pair, grid), 1.0, box, crack)
    finisher.samples(finisher.relax(finisher.relax(grid, 8), 2), box, 1, solve_voxels=True)
    remove_spikes(np.zeros((3, 3, *image.shape), np.float32), 3, 1.0)
    with_sheets(finisher, grid, 0.0)
    crests(image, image, image > 0.5)
    diagnose(finisher, grid, 0.0, None)
    costs_of(finisher, grid)
    divide(image, image)
    larger = np.pad(image, 2, "wrap")
    find_axis(larger, larger, np.ones(larger.shape, bool), Affine.still(), 1)
    field = SearchedField(np.stack([larger] * 3), larger >= 0, 1)
    measure_jumps(field, box, np.zeros((3, 3), np.float32), 0.1)


@cache
def _started() -> Future[None]:
    done: Future[None] = Future()

    def run() -> None:
        try:
            with event.install_listener("numba:compile", _Listener()), on_one_core():
                _call_every_kernel()
            done.set_result(None)
        except BaseException as error:
            done.set_exception(error)

    # Compiling cannot be interrupted, so it goes on by itself after a cancel.
    threading.Thread(target=run, name="morphflow-compile", daemon=True).start()
    return done


def _finish_compiling() -> None:
    """A process forked while the kernels compile would inherit a lock that nobody releases."""
    if _started.cache_info().currsize:
        wait([_started()])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_compiling)


def ensure_compiled() -> None:
    """Load the kernels from the disk cache, or compile them and say so."""
    done, said = _started(), False
    while wait([done], timeout=0.05).not_done:
        check_cancelled()
        if _compiling.is_set() and not said:
            with phase(0, 0, _COMPILING if kernel_cache.is_writable() else _COMPILING_ALWAYS):
                said = True
    done.result()
