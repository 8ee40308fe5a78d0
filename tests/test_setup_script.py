import importlib.util
from pathlib import Path

import pytest


@pytest.fixture
def script(monkeypatch, tmp_path):
    """scripts/run.py on a bare Debian with no display. It records commands and runs none."""
    spec = importlib.util.spec_from_file_location(
        "run", Path(__file__).parents[1] / "scripts/run.py"
    )
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    script.IS_LINUX, script.VENV, script.PYTHON = True, tmp_path, tmp_path / "python"
    script.PYTHON.touch()
    script.can_load = lambda library: library != "libEGL.so.1"
    script.commands = []
    monkeypatch.setattr("subprocess.call", lambda words, **_: script.commands.append(words) or 0)
    monkeypatch.setattr("shutil.which", lambda program: program in ("apt-get", "xauth"))
    monkeypatch.setattr("glob.glob", lambda pattern: ["swrast_dri.so"])
    monkeypatch.setattr("os.geteuid", lambda: 0, raising=False)
    for variable in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(variable, raising=False)
    return script


def test_root_gets_the_missing_packages_and_a_display(script):
    assert script.main(["test", "-x"]) == 0
    _, system, _, project, tests = script.commands
    assert (system[:2], system[-2:]) == (["apt-get", "install"], ["libegl1", "xvfb"])
    assert project[-1] == ".[dev]"
    assert (tests[0], tests[-1]) == ("xvfb-run", "-x")
    assert " -m pytest -n auto " in " ".join(tests)


def test_anyone_else_is_told_their_names(script, monkeypatch, capsys):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    assert script.main(["test"]) == 1
    assert "sudo apt-get install libegl1 xvfb" in capsys.readouterr().err
    assert script.commands == []


def test_a_demo_without_a_display_installs_no_qt_and_only_once(script):
    assert script.main(["demo"]) == script.main(["demo"]) == 0
    assert [words[-1] for words in script.commands] == ["--version", ".", "demo", "demo"]


def test_the_quick_tier_names_tests_that_exist(script):
    paths = (script.ROOT / "tests/quick.txt").read_text("utf-8").splitlines()
    assert [path for path in paths if not (script.ROOT / path).exists()] == []
