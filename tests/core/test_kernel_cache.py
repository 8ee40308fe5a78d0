"""Each run is a new process, as after an upgrade."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

import napari_morphflow
from napari_morphflow.core import kernel_cache

PACKAGE = {
    "__init__": "",
    "constants": "import numpy as np\nGAIN = 2\nTABLE = np.zeros(2000)\n",
    "inner": "from napari_morphflow.core.parallel import inlined\n"
    "@inlined\ndef offset():\n    return 10\n",
    "helper": "from napari_morphflow.core.parallel import inlined\nfrom toy.inner import offset\n"
    "@inlined\ndef shifted(x):\n    return x + offset()\n",
    "solver": "from napari_morphflow.core.parallel import kernel\n"
    "from toy.constants import GAIN, TABLE\nfrom toy.helper import shifted\n"
    "@kernel\ndef solve(x):\n    return shifted(GAIN * x) + int(TABLE[1000])\n",
}
# Loads the package anew for each edit, as a new process would.
EDITS = """
import importlib, pathlib, sys
for name, old, new in {!r}:
    file = pathlib.Path("toy", name + ".py")
    file.write_text(file.read_text().replace(old, new))
    for module in [module for module in sys.modules if module.startswith("toy")]:
        del sys.modules[module]
    solve = importlib.import_module("toy.solver").solve
    print(solve(1), "loaded" if solve.stats.cache_hits else "compiled")
"""


def python(*arguments, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-B", *arguments]
    return subprocess.check_output(command, cwd=cwd, env=environment, text=True).splitlines()


def write_toy(folder):
    (folder / "toy").mkdir()
    for name, source in PACKAGE.items():
        (folder / "toy" / f"{name}.py").write_text(source)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that loads the toy anew, calls it, and says where its code came from."""
    write_toy(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(kernel_cache, "_uncached", [])

    def start(value=1):
        solve = importlib.import_module("toy.solver").solve
        assert solve(value) == 2 * value + 10
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        return "loaded" if solve.stats.cache_hits else "compiled"

    return start


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_replaced(start, suffix, tmp_path):
    start()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    assert len(file.name) <= len("solver.cpython-311.pyc")
    for content in (b"", file.read_bytes()[:60]):
        file.write_bytes(content)
        assert [start(), start()] == ["compiled", "loaded"]


def test_a_full_disk_costs_only_the_cache(start, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    start()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", refuse)
        assert (start(0.25), kernel_cache.is_writable()) == ("compiled", False)
    assert start(0.25) == "compiled"  # and not the code for whole numbers, which still lies there


def test_a_kernel_is_compiled_again_if_and_only_if_its_ingredients_change(tmp_path):
    write_toy(tmp_path)
    assert python("-c", EDITS.format([("solver", "", "")]), cwd=tmp_path) == ["12 compiled"]
    edits = {
        ("constants", "GAIN = 2", "OTHER = 5\nGAIN = 2"): "12 loaded",
        ("constants", "GAIN = 2", "GAIN = 3"): "13 compiled",
        ("constants", "(2000)", "(2000); TABLE[1000] = 100"): "113 compiled",
        ("inner", "return 10", "return 20"): "123 compiled",
    }
    assert python("-c", EDITS.format(list(edits)), cwd=tmp_path) == list(edits.values())


def test_the_vector_code_counts_among_the_ingredients_and_the_cache_may_be_unwritable(tmp_path):
    copy = tmp_path / "napari_morphflow"
    source = Path(napari_morphflow.__file__).parent
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "from napari_morphflow.multiscale import filters; import numpy as np\n"
        "from napari_morphflow.core import kernel_cache\n"
        "print(filters._correlate.py_func.__qualname__, kernel_cache.is_writable(), sep='\\n')\n"
    )
    before, writable = python("-c", code, cwd=tmp_path)
    assert writable == "True"

    with (copy / "core/lanes.py").open("a") as file:
        file.write("# changed\n")
    # Files in the place of the folders, since permissions do not stop root.
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        if folder.name != "__pycache__":
            shutil.rmtree(folder / "__pycache__", ignore_errors=True)
            (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], copy / "__init__.py")
    code += (
        "print(filters.smooth(np.full((2, 2, 2), 6), filters.SPLINE_TAPS).mean().round(3))\n"
        "from napari_morphflow.cli import main; main(['--version'])"
    )
    after, writable, smoothed, version = python("-c", code, cwd=tmp_path, **nowhere)
    assert after != before
    assert writable == "False" or sys.platform == "win32"  # which ignores these variables
    assert (smoothed, version.split()[0]) == ("6.0", "napari-morphflow")
