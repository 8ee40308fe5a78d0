import re
from dataclasses import replace

import matplotlib
import pytest
from PIL import Image

from napari_morphflow.pipeline.cracks import track_cracks
from napari_morphflow.pipeline.exports.crack_growth import export_crack_plot, growth, largest_cracks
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
