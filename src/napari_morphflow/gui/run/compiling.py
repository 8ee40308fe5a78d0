"""Compiling the engine's kernels while the user chooses the scans.

Another process fills the disk cache. A thread would hold Python's lock and Numba's, for both of
which the window waits, and could not be stopped when napari quits.
"""

import atexit
import subprocess
import sys
import threading
from contextlib import suppress

from napari_morphflow.core import kernel_cache
from napari_morphflow.core.monitor import check_cancelled, phase

# It prints what a run would say, which is nothing if the kernels are in the cache.
_SCRIPT = """
from napari_morphflow.core.monitor import Monitor, watched_by
from napari_morphflow.pipeline.engine.warm_up import ensure_compiled

with watched_by(Monitor(lambda _, message: print(message, flush=True))):
    ensure_compiled()
"""
_POLL_SECONDS = 0.05


class Compiler:
    """The process that compiles. If it fails, the first run compiles, and reports any error."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._message = ""

    def start(self) -> None:
        """Begin, unless that was done before or would be of no use."""
        # A frozen program's executable is no Python.
        if self._process or not kernel_cache.is_writable() or getattr(sys, "frozen", False):
            return
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SCRIPT],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            atexit.register(self.stop)
            threading.Thread(target=self._listen, args=[self._process], daemon=True).start()

    def finish(self) -> None:
        """Before a run: wait for what is being compiled, and say so. A cancel lets it go on."""
        if not self._message:
            self.stop()  # It has done nothing yet that the run could not do as quickly.
        elif self._process is not None and self._process.poll() is None:
            with phase(0, 0, self._message):
                while self._process.poll() is None:
                    check_cancelled()
                    with suppress(subprocess.TimeoutExpired):
                        self._process.wait(_POLL_SECONDS)

    def stop(self) -> None:
        """End the process. The kernels that it has finished stay in the cache."""
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def _listen(self, process: subprocess.Popen[str]) -> None:
        with process:
            for line in process.stdout or ():
                self._message = line.strip()


compiler = Compiler()
