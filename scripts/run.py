"""Set up .venv, then run the demo or the tests. It needs nothing but Python.

python scripts/run.py demo [options of napari-morphflow demo]
python scripts/run.py test [options of pytest]
python scripts/run.py test @tests/quick.txt
"""

from __future__ import annotations

import ctypes
import glob
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
IS_LINUX = sys.platform.startswith("linux")

# tests/conftest.py makes the groups. A worker that dies ends the run.
IN_PARALLEL = ["-n", "auto", "--maxprocesses=4", "--dist=loadgroup", "--max-worker-restart=0"]

# What Qt loads on Linux, and the Debian package of each.
QT_LIBRARIES = {
    "libdbus-1.so.3": "libdbus-1-3",
    "libEGL.so.1": "libegl1",
    "libfontconfig.so.1": "libfontconfig1",
    "libGL.so.1": "libgl1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-glx.so.0": "libxcb-glx0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-sync.so.1": "libxcb-sync1",
    "libxcb-xfixes.so.0": "libxcb-xfixes0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
}


class SetupError(Exception):
    """The message says what is missing, and how to get it."""


def main(arguments: Sequence[str]) -> int:
    commands = {"demo": demo, "test": test}
    if not arguments or arguments[0] not in commands:
        print(__doc__)
        return 0 if set(arguments) & {"-h", "--help"} else 2
    try:
        return commands[arguments[0]](arguments[1:])
    except SetupError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def demo(options: Sequence[str]) -> int:
    wants_picture = any(option.startswith(("--no-window", "--picture")) for option in options)
    opens_window = has_display() and not wants_picture
    if opens_window:
        try:
            install_system_packages(missing_for_qt())
        except SetupError as error:  # The demo falls back on a picture.
            print(error, file=sys.stderr)
    prepare_venv("qt" if opens_window else "")
    return subprocess.call([str(PYTHON), "-m", "napari_morphflow", "demo", *options])


def test(options: Sequence[str]) -> int:
    needs_xvfb = not has_display()
    install_system_packages(missing_for_qt() + (missing_for_xvfb() if needs_xvfb else []))
    prepare_venv("dev")
    command = [str(PYTHON), "-m", "pytest", *IN_PARALLEL, *options]
    environment = dict(os.environ, QT_API="pyqt6")
    environment.pop("QT_QPA_PLATFORM", None)  # Real viewers need OpenGL, which offscreen lacks.
    if needs_xvfb:
        command = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1280x800x24", *command]
    return subprocess.call(command, cwd=ROOT, env=environment)


def has_display() -> bool:
    return not IS_LINUX or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def missing_for_qt() -> list[str]:
    libraries = QT_LIBRARIES if IS_LINUX else {}
    return [package for library, package in libraries.items() if not can_load(library)]


def missing_for_xvfb() -> list[str]:
    present = {
        "xvfb": shutil.which("xvfb-run"),
        "xauth": shutil.which("xauth"),
        "libgl1-mesa-dri": glob.glob("/usr/lib*/dri/*swrast*")
        + glob.glob("/usr/lib/*/dri/*swrast*"),
    }
    return [package for package, found in present.items() if not found]


def can_load(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def install_system_packages(packages: Sequence[str]) -> None:
    """Install Debian packages as root. Anyone else is told their names."""
    if not packages:
        return
    names = " ".join(packages)
    if not shutil.which("apt-get"):
        raise SetupError(f"System packages are missing. Install what Debian calls: {names}")
    if os.geteuid() != 0:
        raise SetupError(f"System packages are missing. Run: sudo apt-get install {names}")
    print(f"Installing system packages: {names}", flush=True)
    environment = dict(os.environ, DEBIAN_FRONTEND="noninteractive")
    subprocess.call(["apt-get", "update", "-qq"], env=environment)  # One dead source is no harm.
    install = ["apt-get", "install", "-qq", "--yes", "--no-install-recommends", *packages]
    if subprocess.call(install, env=environment):
        raise SetupError(f"apt-get could not install {names}. Its messages are above.")


def prepare_venv(extra: str) -> None:
    """Create .venv and install the project, unless that was done for this pyproject.toml."""
    wanted = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = VENV / f"installed-{extra or 'base'}.txt"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    if not PYTHON.exists() or subprocess.call(pip("--version"), stdout=subprocess.DEVNULL):
        create_venv()
    print("Installing the project into .venv. The first time, this takes minutes.", flush=True)
    target = f".[{extra}]" if extra else "."
    if subprocess.call(pip("install", "--quiet", "--editable", target), cwd=ROOT):
        raise SetupError("pip could not install the project. Its messages are above.")
    stamp.write_text(wanted)


def create_venv() -> None:
    if sys.version_info < (3, 11):
        version = ".".join(map(str, sys.version_info[:2]))
        raise SetupError(f"This is Python {version}. Run the script with Python 3.11 or newer.")
    if IS_LINUX and importlib.util.find_spec("ensurepip") is None:
        install_system_packages([f"python3.{sys.version_info.minor}-venv"])
    print(f"Creating {VENV}", flush=True)
    if subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
        raise SetupError(f"{VENV} could not be created. Remove it, and try again.")


def pip(*arguments: str) -> list[str]:
    return [str(PYTHON), "-m", "pip", "--disable-pip-version-check", *arguments]


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
