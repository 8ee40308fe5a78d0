"""Set-up for the examples in the package's docstrings."""

import numpy as np
import pytest

import napari_morphflow as mf


@pytest.fixture(autouse=True)
def _example_surroundings(request):
    """An example has `mf` and `np`, and writes its files into a temporary folder."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("doctest_namespace").update(mf=mf, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
