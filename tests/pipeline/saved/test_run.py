import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_morphflow as mf
from napari_morphflow.io.store import folder as store
from napari_morphflow.pipeline.result import GreyMatch
from napari_morphflow.pipeline.saved.run import saved_levels
from napari_morphflow.synthetic import Crack, make_pair

SHAPE = (20, 24, 133)


def stage(seed=0, step=1, **changes):
    """Its field has so few digits that saving rounds none away."""
    random = np.random.default_rng(seed)
    grid = tuple(-(-size // step) for size in SHAPE)
    return mf.Result(
        displacement=random.integers(-999, 999, (3, *grid)).astype(np.float32) / 256,
        mask=random.random(grid) > 0.2,
        step=step,
        shape=SHAPE,
        **changes,
    )


def assert_same(loaded, saved):
    np.testing.assert_array_equal(loaded.displacement[...], saved.displacement[...], strict=True)
    np.testing.assert_array_equal(loaded.mask[...], saved.mask[...], strict=True)
    for name in ("step", "shape", "voxel_size", "parameters", "warnings", "refined"):
        assert getattr(loaded, name) == getattr(saved, name)
    for pair in zip(loaded.coarser, saved.coarser, strict=True):
        assert_same(*pair)


def files_in(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Prüfung 1.zarr"


@pytest.fixture(scope="module")
def cracked():
    pair = make_pair(40, cracks=[Crack(opening=1.5)])
    field = np.rint(256 * pair.displacement) / 256
    result = mf.Result(displacement=field, mask=pair.mask, step=1, shape=(40,) * 3, label="=1+1")
    return result, mf.find_cracks(result)


def test_everything_comes_back(path):
    gain, offset = np.random.default_rng(1).random((2, 3, 3, 17), np.float32)
    full = stage(
        voxel_size=(20.0, 10.0, 5.0),
        parameters=mf.Parameters.paper(operators=("min", "max", "min")),
        greys=GreyMatch(gain, offset, 8),
        label="<b>5 kN</b> µ",
        load=np.float32(5.5),
        warnings=("Little texture.",),
        coarser=(stage(1, 4), stage(2, 2)),
        refined=(mf.Box((0, 1, 2), (8, 9, 10)),),
    )
    mf.save(full, path)
    loaded = mf.load(path)
    assert_same(loaded, full)
    assert (loaded.label, loaded.load, loaded.greys.step) == ("<b>5 kN</b> µ", 5.5, 8)
    np.testing.assert_array_equal([loaded.greys.gain, loaded.greys.offset], [gain, offset])
    np.testing.assert_array_equal(loaded.strain("zx"), full.strain("zx"))


def test_what_resolutions_share_is_saved_once_again(path):
    greys = GreyMatch(*np.ones((2, 3, 3, 17), np.float32), 8)
    mf.save(stage(greys=greys, coarser=(stage(1, 4, greys=greys),)), path)
    mf.save(mf.load(path), path, overwrite=True)
    assert len(list(path.glob("greys*"))) == 1


def test_several_stages_load_as_a_list_and_one_as_a_result(path):
    stages = [stage(0), stage(1, step=2, refined=())]
    mf.save(iter(stages), path)
    for pair in zip(mf.load(path), stages, strict=True):
        assert_same(*pair)
    mf.save(stages[:1], path, overwrite=True)
    assert_same(mf.load(path), stages[0])
    assert len(list(path.glob("stage*"))) == 1


def test_cracks_scanlines_and_state_come_back(path, cracked):
    result, cracks = cracked
    whole = replace(result, displacement=0 * result.displacement)
    line = mf.Scanline((1, 2, 3), (30, 2, 3), width=3, name="across")
    state = {"maps": ["zz"], "gauge": np.int64(4)}
    both = [mf.find_cracks(whole), cracks]
    mf.save([whole, result], path, cracks=both, scanlines=[line], state=state)
    run = mf.open_run(path)
    assert [len(found) for found in run.cracks] == [0, 1]
    assert (run.cracks[1].table, run.cracks[1].summary) == (cracks.table, cracks.summary)
    np.testing.assert_array_equal(run.cracks[1].opening, cracks.opening)
    assert (run.scanlines, run.state, run.complete) == ([line], state, True)


def test_other_readers_see_ome_zarr(path):
    result = stage(step=1, voxel_size=(20.0, 10.0, 5.0))
    mf.save([stage(1), result], path)
    root = zarr.open_group(path, mode="r")
    assert root.attrs["ome"]["version"] == "0.5"
    (image,) = root.attrs["ome"]["multiscales"]
    assert [axis.get("unit") for axis in image["axes"]] == [None, *["micrometer"] * 3]
    assert len(image["datasets"]) == 3
    for level, dataset in enumerate(image["datasets"]):
        n = 2**level
        array = root[dataset["path"]]
        assert array.metadata.dimension_names == ("c", "z", "y", "x")
        assert dataset["coordinateTransformations"][0]["scale"] == [1, 20 * n, 10 * n, 5 * n]
        np.testing.assert_array_equal(array[...], result.displacement[:, ::n, ::n, ::n])
        mask = root[dataset["path"].replace("/", "/labels/mask/")]
        np.testing.assert_array_equal(mask[...], result.mask[::n, ::n, ::n])


def test_the_levels_are_results_on_coarser_grids(path):
    result = stage()
    assert saved_levels(result) == [result]
    mf.save(result, path)
    levels = saved_levels(mf.load(path))
    assert [level.step for level in levels] == [1, 2, 4]
    np.testing.assert_array_equal(levels[2].displacement, result.displacement[:, ::4, ::4, ::4])


def test_a_lazy_result_is_saved_block_by_block(path):
    result, asked = stage(), []

    class Watched:
        shape, dtype = result.displacement.shape, result.displacement.dtype

        def __getitem__(self, key):
            asked.append(result.displacement[key].shape)
            return result.displacement[key]

    mf.save(replace(result, displacement=Watched(), mask=da.from_array(result.mask, 16)), path)
    assert_same(mf.load(path), result)
    assert max(map(max, asked)) == 68


@pytest.mark.parametrize("name", ["Prüfung 1.zarr", "copy.zarr"])
def test_saving_a_loaded_run_loses_nothing(path, cracked, name):
    result, cracks = cracked
    line = mf.Scanline((1, 2, 3), (30, 2, 3))
    mf.save(result, path, cracks=cracks, scanlines=line, state={"a": 1})
    loaded = mf.load(path)
    mf.save(replace(loaded, label="new"), path.with_name(name), overwrite=True)
    again = mf.open_run(path.with_name(name))
    assert_same(loaded, result)
    assert_same(again.stages[0], result)
    assert (again.stages[0].label, again.scanlines, again.state) == ("new", [line], {"a": 1})
    assert again.cracks[0].table == cracks.table

    mf.save(again.stages, path.with_name(name), cracks=[], scanlines=[], overwrite=True)
    bare = mf.open_run(path.with_name(name))
    assert (bare.cracks, bare.scanlines) == (None, [])


def test_a_field_derived_from_a_run_can_replace_it(path):
    mf.save(stage(), path)
    loaded = mf.load(path)
    doubled = replace(loaded, displacement=2 * da.from_array(loaded.displacement))
    mf.save(doubled, path, overwrite=True)
    np.testing.assert_array_equal(mf.load(path).displacement, 2 * stage().displacement)
    with pytest.raises(ValueError, match="moved or replaced"):
        loaded.displacement[0]


def test_nothing_is_overwritten_unasked(path):
    mf.save(stage(), path)
    before = files_in(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        mf.save(stage(1), path)
    assert files_in(path) == before


@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_what_is_not_a_run_is_never_replaced(path, kind):
    if kind == "file":
        path.write_text("thesis")
    elif kind == "folder":
        path.mkdir()
        (path / "thesis.txt").write_text("thesis")
    else:
        zarr.create_array(path, data=np.ones(3), attributes={"made by": "morphflow"})
    before = files_in(path.parent)
    with pytest.raises(FileExistsError, match="not a saved run"):
        mf.save(stage(), path, overwrite=True)
    with pytest.raises(ValueError, match="not a saved MorphFlow run"):
        mf.load(path)
    assert files_in(path.parent) == before


def test_a_users_files_inside_a_run_stay(path):
    mf.save(stage(), path)
    (path / "figures").mkdir()
    (path / "figures/notes.txt").write_text("mine")
    mf.save(stage(1), path, overwrite=True)
    assert (path / "figures/notes.txt").read_text() == "mine"


KILLED_SAVE = """
import os, sys, threading
import numpy as np
import napari_morphflow as mf

def replace(source, target, real=os.replace, count=iter(range(10**6))):
    if next(count) == 4 if sys.argv[2] == "chunk" else os.path.dirname(target) == sys.argv[1]:
        print("here", flush=True)
        threading.Event().wait()
    real(source, target)

os.replace = replace
field = np.ones((3, 20, 24, 133), np.float32)
result = mf.Result(displacement=field, mask=field[0] > 0, step=1, shape=field.shape[1:])
mf.save(result, sys.argv[1], overwrite=True)
"""


@pytest.mark.parametrize("moment", ["chunk", "record"])
def test_a_killed_save_leaves_the_earlier_one_whole(path, moment):
    mf.save(stage(), path)
    before = files_in(path)
    command = [sys.executable, "-c", KILLED_SAVE, str(path.resolve()), moment]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "here\n"
            with pytest.raises(OSError, match="Another job is writing"):
                mf.save(stage(1), path, overwrite=True)
        finally:
            process.kill()
    assert len(files_in(path)) > len(before)
    assert_same(mf.load(path), stage())

    mf.save(stage(1), path, overwrite=True)
    assert_same(mf.load(path), stage(1))
    assert len(files_in(path)) == len(before)


def test_a_disk_that_fills_at_any_write_leaves_the_earlier_save_whole(path, monkeypatch):
    mf.save(stage(step=4), path)
    before, real = files_in(path), os.replace
    for allowed in range(100):
        writes = iter(range(allowed))

        def rename(source, target, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            real(source, target)

        monkeypatch.setattr(os, "replace", rename)
        try:
            mf.save(stage(1, step=2), path, overwrite=True)
        except OSError as error:
            assert "is full" in str(error)
            assert files_in(path) == before
        else:
            break
    assert allowed > 10
    assert_same(mf.load(path), stage(1, step=2))


def test_too_little_disk_is_refused_beforehand(path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match=r"needs 374.* kiB.*only 0.98 kiB is free"):
        mf.save(stage(), path)
    assert not path.exists()


def test_a_cancelled_save_leaves_nothing(path):
    monitor = mf.Monitor(lambda fraction, _: fraction > 0.6 and monitor.cancel())
    with pytest.raises(mf.Cancelled):
        mf.save([stage(), stage(1)], path, monitor=monitor)
    assert not path.exists()


def edit_record(path, change):
    root = json.loads((path / "zarr.json").read_text())
    change(root["attributes"]["morphflow"])
    (path / "zarr.json").write_text(json.dumps(root, separators=(",", ":")))


def test_a_newer_format_is_neither_misread_nor_replaced(path):
    mf.save(stage(), path)
    edit_record(path, lambda record: record.update(format_version=4, run="anything"))
    assert store.is_run(path)
    with pytest.raises(ValueError, match=r"newer.*version 4.*Upgrade"):
        mf.load(path)
    with pytest.raises(ValueError, match="newer"):
        mf.save(stage(), path, overwrite=True)


def test_settings_of_another_release_do_not_stop_a_run_from_opening(path):
    mf.save(stage(parameters=mf.Parameters(warps=9)), path)
    edit_record(path, lambda record: record["run"]["stages"][0]["parameters"].update(later=1))
    assert mf.load(path).parameters == mf.Parameters(warps=9)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: shutil.rmtree(next(path.glob("stage*"))),
        lambda path: shutil.rmtree(next(path.glob("greys*")) / "gain/c"),
        lambda path: (path / "zarr.json").write_bytes((path / "zarr.json").read_bytes()[:300]),
        lambda path: edit_record(path, lambda record: record["run"]["stages"][0].pop("step")),
        lambda path: edit_record(path, lambda record: record["run"]["stages"][0].update(step=2)),
        lambda path: edit_record(path, lambda record: record["run"]["stages"][0].update(step=0)),
        lambda path: edit_record(path, lambda record: record["run"].update(stages=[])),
    ],
)
def test_a_damaged_run_says_so(path, damage):
    ones = np.ones((2, 2, 9), np.float32)
    mf.save(stage(greys=GreyMatch(ones, ones, 16)), path)
    damage(path)
    with pytest.raises(ValueError, match="is damaged"):
        mf.load(path)


def test_bad_arguments_are_refused_before_anything_is_written(path, cracked):
    result, cracks = cracked
    for results, options, message in [
        ([], {}, "nothing to save"),
        (result.displacement, {}, "must be Result"),
        ([result, result], {"cracks": cracks}, "one for each stage"),
        (stage(), {"cracks": cracks}, "another scan"),
        (result, {"state": {"a": object()}}, "cannot be saved"),
        (replace(result, step=2), {}, "does not have the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            mf.save(results, path, **options)
    assert not path.exists()
    with pytest.raises(FileNotFoundError, match="no saved run"):
        mf.load(path)
