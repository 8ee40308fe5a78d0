import os
import subprocess
import sys
import threading

import pytest

from napari_morphflow.core.parallel import beside, each

FORKS = """
import os, signal, sys
import numpy as np, napari_morphflow as mf
from napari_morphflow.core.parallel import each
from napari_morphflow.pipeline.engine import warm_up
from scipy import ndimage

scan = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 24, 70)), 1)

def run():
    result = mf.estimate(scan, np.roll(scan, 1, 2))
    assert each(abs, range(-8, 0)) == list(range(8, 0, -1))
    return round(float(np.nanmedian(np.asarray(result.motion("x")))), 1)

def in_a_fork():
    if not os.fork():
        signal.alarm(200)  # so that a process that hangs does not stay behind
        print(run(), flush=True)
        os._exit(0)
    os.wait()

warm_up._started()
in_a_fork()  # while the kernels load
print(run(), flush=True)
in_a_fork()  # after a run
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is forking usual")
def test_a_forked_process_can_run_and_compute_maps():
    environment = os.environ | {"MORPHFLOW_THREADS": "2"}
    output = subprocess.check_output([sys.executable, "-c", FORKS], env=environment, text=True)
    assert output.split() == ["1.0"] * 3


def test_an_error_is_raised_once_no_item_is_under_way(monkeypatch):
    monkeypatch.setenv("MORPHFLOW_THREADS", "2")
    both, never, finished = threading.Barrier(2, timeout=60), threading.Event(), []
    caller = threading.current_thread()

    def work(item):
        both.wait()
        if threading.current_thread() is caller:
            raise KeyError(item)
        never.wait(0.05)
        finished.append(item)

    with pytest.raises(KeyError):
        each(work, range(2))
    assert len(finished) == 1


@pytest.mark.parametrize("threads", ["1", "2"])
def test_work_beside_the_caller_takes_another_thread_if_there_is_one(monkeypatch, threads):
    monkeypatch.setenv("MORPHFLOW_THREADS", threads)
    ran_in = beside(threading.current_thread).result()
    assert (ran_in is threading.current_thread()) == (threads == "1")


def test_a_loop_does_not_wait_for_the_work_beside_it(monkeypatch):
    monkeypatch.setenv("MORPHFLOW_THREADS", "2")
    loop_is_done = threading.Event()
    waiting = beside(lambda: loop_is_done.wait(60))
    assert each(abs, [-1, -2, -3]) == [1, 2, 3]
    loop_is_done.set()
    assert waiting.result()
