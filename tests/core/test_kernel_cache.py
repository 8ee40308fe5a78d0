"""Each run is a new process, as after an upgrade."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import napari_morphflow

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


def test_a_kernel_is_compiled_again_if_and_only_if_its_ingredients_change(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in PACKAGE.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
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
