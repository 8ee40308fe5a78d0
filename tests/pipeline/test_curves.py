import csv
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import napari_morphflow as mf
from napari_morphflow.pipeline.exports.curves import chart
from napari_morphflow.pipeline.outline import wire_frame

SHAPE = (41, 24, 24)
LINE = mf.Scanline((0, 12, 12), (40, 12, 12), name="=Notch")


def stage(number):
    """A core of radius 10, stretched by 0.1% a stage, whose crack opens by a voxel a stage."""
    z, y, x = np.indices(SHAPE)
    field = np.zeros((3, *SHAPE), np.float32)
    field[0] = number * (1e-3 * z + (z > 20))
    return mf.Result(
        displacement=field,
        step=1,
        mask=np.hypot(y - 12, x - 12) <= 10,
        shape=SHAPE,
        voxel_size=(10.0, 10.0, 10.0),
        load=2.0 * number,
        load_unit="kN",
    )


@pytest.fixture(scope="module")
def stages():
    return [stage(1), stage(2)]


def test_gauges_and_mean_strains(stages):
    assert mf.gauge_curve(stages, LINE).values == pytest.approx([10.2, 20.4], abs=1e-3)
    assert mf.gauge_curve(stages, LINE, "opening").values == pytest.approx([10, 20], abs=1e-3)
    top, air = mf.Box((0, 0, 0), (15, 24, 24)), mf.Box((0, 0, 0), (9, 2, 2))
    assert mf.strain_curve(stages, "zz", top).values == pytest.approx([1e-3, 2e-3], rel=1e-3)
    whole = 1e-3 + 1 / 41
    assert mf.strain_curve(stages).values == pytest.approx([whole, 2 * whole], rel=1e-3)
    assert np.isnan(mf.strain_curve(stages, "zz", air).values).all()
    with pytest.raises(ValueError, match="no strain 'residual'"):
        mf.strain_curve(stages, "residual")


def test_curves_of_two_runs_share_their_axes_and_a_table(stages, tmp_path):
    one = mf.gauge_curve(stages, LINE, "opening")
    other = replace(one, name="Other", loads=(500.0, 900.0), load_unit="N")
    lines, titles = chart([other, one], "load", None)
    assert titles == ("Load (kN)", "Opening (µm)")
    assert [x.tolist() for _, x, _ in lines] == [[0.5, 0.9], [2, 4]]
    lines, titles = chart([one, other], "stress", 100)
    assert [y.tolist() for _, _, y in lines] == [[20, 40], [5, 9]]
    with pytest.raises(ValueError, match="cross-section"):
        mf.export_curves(one, tmp_path / "curves.png", against="stress")

    mf.export_curves([one, other], tmp_path / "curves.csv", area=100)
    with (tmp_path / "curves.csv").open(encoding="utf-8-sig") as file:
        header, first, _ = csv.reader(file)
    assert header[:4] == ["stage", "load (kN)", "stress (MPa)", "'=Notch: Opening (µm)"]
    assert first[:3] + first[4:7] == ["Stage 1", "2", "20", "Stage 1", "500", "5"]
    assert float(first[3]) == pytest.approx(10, abs=1e-3)


def test_the_wire_frame_lies_on_the_core(stages):
    points = wire_frame(stages[0]).reshape(-1, 3)
    for z in (0, 20, 40):
        ring = points[points[:, 0] == z]
        assert len(ring) > 100
        assert np.median(np.hypot(*(ring[:, 1:] - 12).T)) == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("name", ["zz", "opening"])
def test_an_animation_has_a_frame_for_each_stage(stages, tmp_path, name):
    mf.export_figure(stages, tmp_path / "growth.gif", name)
    with Image.open(tmp_path / "growth.gif") as animation:
        assert animation.n_frames == 2
        first = np.array(animation.convert("RGB"), int)
        animation.seek(1)
        changed = np.abs(np.array(animation.convert("RGB"), int) - first).max(axis=2) > 30
    assert 0.002 < changed[60:].mean() < 0.2  # The crack's colour, below the title
