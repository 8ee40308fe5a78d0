import inspect
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import napari_morphflow as mf

HERE = Path(__file__).parent
PROMISED = [
    line for line in (HERE / "public_api.txt").read_text("utf-8").splitlines() if line[0] != "#"
]
CALLS = dict(line.split("(", 1) for line in PROMISED if "(" in line)
TYPES = dict(line.split(":") for line in PROMISED if "(" not in line)


def test_the_public_names_are_the_promised_ones():
    assert set(mf.__all__) == {name.split(".")[0] for name in (*CALLS, *TYPES)}


@pytest.mark.parametrize("name", CALLS)
def test_a_promised_call_stays_valid(name):
    promised = inspect.signature(eval(f"lambda {CALLS[name][:-1]}: None")).parameters
    actual = inspect.signature(attrgetter(name)(mf)).parameters
    for argument in promised.values():
        assert actual[argument.name].replace(annotation=argument.empty) == argument
    assert list(actual)[: len(promised)] == list(promised)
    for added in list(actual.values())[len(promised) :]:
        assert added.kind is added.KEYWORD_ONLY and added.default is not added.empty


@pytest.mark.parametrize("name", TYPES)
def test_a_promised_attribute_stays(name):
    kind = getattr(mf, name)
    assert set(TYPES[name].split()) <= {*dir(kind), *inspect.get_annotations(kind)}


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
