import csv
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from PIL import Image

from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.exports.crack_growth import (
    QUANTITIES,
    crack_figure,
    export_crack_plot,
    growth,
    largest_cracks,
)
from napari_morphflow.pipeline.exports.crack_table import export_crack_table
from napari_morphflow.pipeline.result import Result
from napari_morphflow.synthetic import Crack, Scene


def stage(cracks, shape=(32, 24, 24), **names):
    truth = Scene(shape, cracks=cracks).truth()
    return Result(displacement=truth.displacement, mask=truth.mask, step=1, shape=shape, **names)


@pytest.fixture(scope="module")
def cracks():
    return track_cracks(
        [
            stage([Crack(opening=opening, roughness=0)], label=label, load=load)
            for opening, label, load in [(0, "$a$", 1.0), (0.5, "b", 2.0), (-0.25, "c", 0.0)]
        ]
    )


def test_a_curve_is_zero_before_its_crack_appears(cracks):
    title, curves = growth(cracks, "largest_opening")
    assert title == "Largest opening (voxels)"
    assert curves == {1: pytest.approx([0, 0.5, -0.25], abs=1e-4)}


def test_a_curve_ends_where_its_crack_is_taken_in(cracks):
    arrays, record = cracks[1].to_arrays()
    record |= {"first_stages": [[2, "a"]]}
    earlier = Cracks.from_arrays(arrays | {"number": arrays["number"] * 2}, record)
    merged = replace(cracks[1], _parents={1: (2,)})
    curve = growth([cracks[0], earlier, merged, cracks[1]], "mean_opening").curves[2]
    assert curve == pytest.approx([0, 0.5, np.nan, np.nan], abs=1e-4, nan_ok=True)


def test_the_error_bars_are_twice_the_uncertainty(cracks):
    arrays, record = cracks[1].to_arrays()
    sure = Cracks.from_arrays(arrays | {"error": np.full_like(arrays["area"], 0.1)}, record)
    (bars,) = crack_figure([sure], "mean_opening", True).axes[0].collections
    error = 2 * sure.table[0].opening_uncertainty
    assert bars.get_segments()[0][:, 1] == pytest.approx([0.5 - error, 0.5 + error], abs=1e-4)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_every_quantity_is_plotted(cracks, quantity):
    lines = crack_figure(cracks, quantity, True).axes[0].lines
    lines = [line for line in lines if line.get_linestyle() == "-"]  # not the error bars' caps
    assert len(lines) == (3 if quantity == "histogram" else 1)
    assert all(np.isfinite(line.get_ydata()).all() for line in lines)


def test_the_totals_and_the_histogram_hold_all_crack_area(cracks, tmp_path):
    export_crack_table(cracks, tmp_path / "totals.csv", totals=True)
    with (tmp_path / "totals.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    for row, area, opened in zip(rows, (0, 576, 576), (0, 0.5, 0), strict=True):
        assert sum(float(row[t]) for t in row if t.startswith("area open")) == pytest.approx(area)
        density = float(row["crack area per volume (1/voxel)"])
        assert density == pytest.approx(area / (32 * 576), rel=0.08)
        share = float(row["crack volume per volume (%)"])
        assert share == pytest.approx(100 * density * opened, rel=1e-3)


def test_of_many_cracks_the_largest_are_plotted():
    many = [Crack(offset=12 * i - 42, reach=0.3 + 0.08 * i, roughness=0) for i in range(8)]
    first, second = (stage(some, shape=(112, 32, 32)) for some in (many[:2], many))
    assert largest_cracks(track_cracks([first, second])) == [3, 4, 5, 6, 7, 8]


def test_the_plot_is_written_with_its_labels_as_text(cracks, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        export_crack_plot(cracks, tmp_path / "plot.svg", quantity="area")
    texts = re.findall(r">([^<]+)</text>", (tmp_path / "plot.svg").read_text(encoding="utf-8"))
    assert {"$a$", "Crack 1", "Area (voxels²)"} <= set(texts)
    export_crack_plot(cracks, tmp_path / "plot.png", against_load=True)
    with Image.open(tmp_path / "plot.png") as picture:
        assert picture.width > 1500


def test_bad_requests_name_the_remedy_and_write_nothing(cracks, tmp_path):
    path = tmp_path / "plot.png"
    for stages, options, message in [
        (cracks, {"quantity": "width"}, "Use largest_opening"),
        (cracks, {"numbers": [2]}, "no crack 2"),
        ([replace(c, load=None) for c in cracks], {"against_load": True}, "Give the loads"),
        (cracks[:1], {}, "no crack to plot"),
        ([], {}, "track_cracks"),
    ]:
        with pytest.raises(ValueError, match=message):
            export_crack_plot(stages, path, **options)
    assert not list(tmp_path.iterdir())
