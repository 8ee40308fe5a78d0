"""Every release must open run_format_1.zip. Never make it again: add a file for a new version."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.pipeline.saved.run import saved_levels

SHAPE = (32, 32, 66)
Z, Y, X = np.indices(SHAPE)


@pytest.fixture(scope="module", params=["as it is", "saved again"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("version1")
    shutil.unpack_archive(Path(__file__).with_name("run_format_1.zip"), folder)
    if request.param == "saved again":
        mf.save(mf.load(folder / "run.zarr"), folder / "run.zarr", overwrite=True)
    return mf.open_run(folder / "run.zarr")


def test_the_fields(run):
    first, second = run.stages
    fields = [(1, first), *((2, one) for one in (*saved_levels(second), *second.coarser))]
    assert [result.step for _, result in fields] == [2, 1, 2, 4]
    for stage, result in fields:
        samples = (..., *[slice(None, None, result.step)] * 3)
        field = np.stack([(Z >= 16) * 1.5 * (stage - 1), np.full(SHAPE, stage / 4), X / 1024])
        np.testing.assert_array_equal(result.displacement, field[samples])
        np.testing.assert_array_equal(result.mask, (X >= 2)[samples])
        assert (result.shape, result.voxel_size) == (SHAPE, (20, 10, 10))


def test_the_records(run):
    first, second = run.stages
    assert [(stage.label, stage.load) for stage in run.stages] == [("1 kN", 1), ("Prüflast", 2.5)]
    assert (first.parameters.operators, first.parameters.warps) == (("min", "max", "min"), 20)
    assert (second.parameters.smoothness, second.warnings) == (1.5, ("The scans match poorly.",))
    assert (first.refined, second.refined) == (None, (mf.Box((8, 0, 0), (24, 32, 66)),))
    assert (first.greys, second.greys.step) == (None, 8)
    assert (second.greys.gain.mean(), second.greys.offset.mean()) == (1.25, -3)
    assert (run.state, run.complete) == ({"note": "kept"}, True)
    assert run.scanlines == [
        mf.Scanline((4, 16, 30), (28, 16, 30), width=3, plane=1, gauge=(0.2, 0.8), name="Across")
    ]


def test_the_cracks(run):
    assert [len(cracks) for cracks in run.cracks] == [0, 1]
    (crack,) = run.cracks[1].table
    assert (crack.number, crack.first_stage) == (1, "Prüflast")
    assert crack.mean_opening == pytest.approx(30, abs=0.1)
    assert crack.centre[0] == pytest.approx(15.5, abs=0.1)


def test_the_scans(run):
    scans = [run.stages[0].reference, *(stage.deformed for stage in run.stages)]
    for number, scan in enumerate(scans):
        np.testing.assert_array_equal(scan.data, (Z + 2 * Y + 3 * X + number) % 16)
