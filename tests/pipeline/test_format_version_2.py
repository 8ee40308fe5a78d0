"""Every release must open these four files. Never make them again.

They hold the same run, with all that was added to the first release's format: a region, its mask,
the diagnosis, units of load, and rejected cracks. One is in version 1. Two are in version 2, with
chunks of 16³ and of 8 × 16 × 16. One is in version 3, which adds checksums.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import napari_morphflow as mf
from napari_morphflow.pipeline.saved.drawn import report_options
from napari_morphflow.pipeline.saved.run import saved_levels
from napari_morphflow.pipeline.window import window_of

SHAPE = (32, 32, 164)
Z, Y, X = np.indices(SHAPE)


@pytest.fixture(
    scope="module", params=["1_extended", "1_extended, saved again", "2", "2_flat_chunks", "3"]
)
def run(request, tmp_path_factory):
    folder, (version, _, again) = tmp_path_factory.mktemp("pinned"), request.param.partition(",")
    shutil.unpack_archive(Path(__file__).with_name(f"run_format_{version}.zip"), folder)
    if again:
        mf.save(mf.load(folder / "run.zarr"), folder / "copy.zarr")
    return mf.open_run(folder / ("copy.zarr" if again else "run.zarr"))


def folder_of(run):
    return run.stages[0].displacement.inner.path.parents[1]


def test_the_fields_of_a_region(run):
    first, second = run.stages
    for stage, result in [(1, first), (2, second), (2, *second.coarser)]:
        samples = (..., *[slice(None, None, result.step)] * 3)
        opened = (1.5 * (Z >= 10) + (Z >= 22)) * (stage - 1)
        field = np.stack([opened, np.full(SHAPE, stage / 4), np.maximum(X - 32, 0) / 256])
        np.testing.assert_array_equal(result.displacement, field[samples])
        np.testing.assert_array_equal(result.mask, (X >= 34)[samples])
        assert window_of(result) == mf.Box((0, 0, 32), SHAPE)
    np.testing.assert_array_equal(second.given_mask.data, X >= 34)
    assert (second.given_mask.name, second.load, second.load_unit) == ("Painted", 5, "kN")


def test_the_multiscale_levels(run):
    for result in run.stages:
        window = mf.Result(
            displacement=result.displacement.inner, mask=result.mask.inner, step=1, shape=SHAPE
        )
        coarsest = saved_levels(window)[-1]
        assert coarsest.step == 4
        np.testing.assert_array_equal(coarsest.displacement, window.displacement[:, ::4, ::4, ::4])


def test_the_diagnosis(run):
    second = run.stages[1]
    for result in (second, *second.coarser):
        known = result.diagnosis
        assert (known.step, known.origin, known.least_opening) == (8, (3.5, 3.5, 35.5), 0.375)
        assert (known.softer, known.axis, known.air) == (0.25, (0, 15.5, 90), 12)
        assert (known.least_jump.mean(), known.knows_sheets) == (0.25, True)
        np.testing.assert_array_equal(known.sheets.position, [[9.5, 16, 80], [9.5, 18, 80]])
        np.testing.assert_array_equal(known.sheets.width, [1.25, 1.5])
        np.testing.assert_array_equal(known.sheets.opening, [0.5, np.nan])
        assert (result.greys.gain.mean(), result.greys.offset.mean()) == (1.25, -3)
    assert float(second.uncertainty()[4, 16, 80]) == pytest.approx(np.sqrt(200) / 32)


def test_the_cracks_and_their_rejection(run):
    assert [len(cracks) for cracks in run.cracks] == [0, 1]
    cracks = run.cracks[1]
    (kept,), (rejected,) = cracks.table, cracks.rejected
    assert (kept.number, kept.parents, kept.witnesses) == (1, (2,), ("jump", "dark sheet"))
    assert (rejected.number, rejected.witnesses) == (2, ("jump",))
    assert [kept.mean_opening, rejected.mean_opening] == pytest.approx([30, 20])
    assert cracks.to_arrays()[0]["error"].max() == 2
    assert (cracks.limit, cracks.searched_volume, cracks.load_unit) == (3.2, 266_240_000, "kN")


def test_what_the_docks_saved(run):
    options = report_options(run.state)
    (region,) = options["regions"]
    assert (options["specimen"], region.name, region.slices) == ("C30", "Right", (0, 32))


@pytest.mark.parametrize("run", ["1_extended, saved again"], indirect=True)
def test_other_readers_see_where_a_region_lies(run):
    root = zarr.open_group(folder_of(run), mode="r")
    (image,) = root.attrs["ome"]["multiscales"]
    corner = [0, 0, 0, 32 * run.stages[0].voxel_size[2]]
    for dataset in image["datasets"]:
        assert dataset["coordinateTransformations"][1]["translation"] == corner
    (mask,) = root[dataset["path"][:-1] + "labels/mask"].attrs["ome"]["multiscales"]
    assert mask["datasets"][0]["coordinateTransformations"][1]["translation"] == corner[1:]


def test_nothing_of_them_counts_as_damage(run):
    again = mf.open_run(folder_of(run), partial=True)
    assert (again.damage, again.complete, len(again.stages)) == ([], True, 2)
