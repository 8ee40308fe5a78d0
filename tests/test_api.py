import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import napari_morphflow as mf

HERE = Path(__file__).parent
api = SimpleNamespace(**runpy.run_path(str(HERE.parent / "scripts/public_api.py")))


def test_no_promised_name_argument_or_option_is_gone():
    assert api.broken(api.promised(), api.current()) == [], "Programs rely on these. Restore them."


def test_everything_public_is_promised():
    unlisted = sorted(set(api.current()) - set(api.promised()))
    assert unlisted == [], "If these are meant to be public, run: python scripts/public_api.py"


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("f(a, b=1, *, c=None)", True),
        ("f(a, b=1, *, new=0, c=None)", True),
        ("f(a, b=1, new=0, *, c=None)", True),
        ("f(a, new=0, b=1, *, c=None)", False),
        ("f(a, b=1, *, new, c=None)", False),
        ("f(a, b=2, *, c=None)", False),
        ("f(a, *, b=1, c=None)", False),
        ("f(a, b=1)", False),
        ("f", False),
        ("g(a, b=1, *, c=None)", False),
    ],
)
def test_a_call_may_only_gain_optional_arguments(now, is_kept):
    assert (api.broken(["f(a, b=1, *, c=None)"], [now]) == []) == is_kept


def test_every_public_name_is_documented_and_the_docs_use_no_other():
    page = (HERE.parent / "docs/api.md").read_text("utf-8")
    assert [name for name in mf.__all__ if f"`{name}`" not in page] == []
    assert [name for name in mf.__all__ if not getattr(mf, name).__doc__] == []
    for file in (HERE.parent / "README.md", *HERE.parent.glob("docs/*.md")):
        assert set(re.findall(r"\bmf\.(\w+)", file.read_text("utf-8"))) <= set(mf.__all__), file


def test_the_api_loads_neither_qt_nor_napari():
    code = "import sys; from napari_morphflow import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "napari_morphflow.pipeline.series" in loaded
    assert not {"napari", "qtpy", "PyQt6", "PySide6", "magicgui", "pyqtgraph"} & set(loaded)
