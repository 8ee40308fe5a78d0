import pytest

from napari_morphflow.gui.run import compiling

# Stands in for the kernels, which would take a minute: it "compiles" until a file appears.
SLOW = """
import os, time
from napari_morphflow.pipeline.engine import warm_up

def slowly():
    warm_up._compiling.set()
    while not os.path.exists({flag!r}):
        time.sleep(0.01)

warm_up._call_every_kernel = slowly
"""


@pytest.fixture
def compiler(monkeypatch, tmp_path):
    """Takes the place of the one that never starts."""
    script = SLOW.format(flag=str(tmp_path / "done")) + compiling._SCRIPT
    monkeypatch.setattr(compiling, "_SCRIPT", script)
    monkeypatch.setattr(compiling, "compiler", compiling.Compiler())
    yield compiling.compiler
    compiling.compiler.stop()


def test_a_run_waits_for_what_the_dock_began_to_compile(compiler, user, stages, qtbot, tmp_path):
    user.viewer.add_image(stages[0].reference, name="scan 0")
    user.viewer.add_image(stages[0].deformed, name="scan 1")
    qtbot.wait_until(lambda: bool(compiler._message), timeout=120_000)
    for stop in (lambda: user.click(user.dock.cancel_button), (tmp_path / "done").touch):
        assert compiler._process.poll() is None
        user.run("Preview 1/8", wait=False)
        qtbot.wait_until(lambda: user.status.startswith("Compiling"))
        assert not user.dock.view.stages
        stop()
    user.wait()
    assert (user.status, compiler._process.returncode) == ("Done.", 0)


def test_a_run_does_not_wait_for_a_process_that_is_not_compiling(compiler, monkeypatch):
    monkeypatch.setattr(compiling, "_SCRIPT", "import time; time.sleep(600)")
    compiler.start()
    compiler.finish()
    assert compiler._process.poll() is not None


def test_a_process_that_cannot_start_is_no_error(compiler, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.executable", str(tmp_path / "gone"))
    compiler.start()
    compiler.finish()
