import csv
from dataclasses import replace

import numpy as np
import pytest
from lxml import etree
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_morphflow as mf
from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.analysis.gauge import describe_gauge
from napari_morphflow.pipeline.maps import MAPS, get_map
from napari_morphflow.synthetic import Crack, Scene, make_pair

ERROR = np.linspace(0.01, 0.3, 27, dtype=np.float32).reshape(3, 3, 3)
SHAPE = (48, 50, 52)
ACROSS = mf.Scanline((4, 25, 26), (44, 25, 26), gauge=(0.35, 0.65))


def result_of(displacement, step=1, **more):
    coarse = np.ascontiguousarray(displacement[:, ::step, ::step, ::step], np.float32)
    mask = np.ones(coarse.shape[1:], bool)
    return mf.Result(displacement=coarse, step=step, mask=mask, shape=SHAPE, **more)


def cracked(jump, *, at=(23.5,), stretch=0.0, degrees=0.0):
    """A field that jumps across planes of constant z, then stretches along z and turns about x."""
    voxels = np.indices(SHAPE).astype(float)
    moved = voxels + sum(np.multiply.outer(jump, voxels[0] > z) for z in at)
    moved[0] += stretch * voxels[0]
    turn = Rotation.from_rotvec([0, 0, degrees], degrees=True).as_matrix()
    return np.tensordot(turn, moved, 1) - voxels


@pytest.fixture(scope="module")
def specimen():
    pair = make_pair(SHAPE, cracks=[Crack(opening=1.5)], strain=0.01, rotation=3, in_air=True)
    size = (30.0, 20.0, 10.0)
    return mf.Result(
        diagnosis=Diagnosis(
            error=ERROR,
            least_jump=ERROR,
            misfit=30 * ERROR,
            step=32,
            origin=(0, 0, 0),
            least_opening=0.1,
        ),
        displacement=pair.displacement,
        step=1,
        mask=pair.mask,
        shape=SHAPE,
        voxel_size=size,
        reference=mf.Volume(pair.reference, size, name="before"),
        deformed=mf.Volume(pair.deformed, size),
        label="2 kN",
    )


def test_a_scan_is_sampled_in_physical_distance():
    z, y, x = np.indices(SHAPE)
    scan = mf.Volume((100 * z + 10 * y + x).astype(np.uint16), (30.0, 20.0, 10.0))
    profile = mf.sample_scanline(scan, mf.Scanline((1, 2, 3), (31, 22.5, 43), width=3))
    np.testing.assert_allclose(profile.values, profile.points @ [100, 10, 1], atol=0.02)
    assert profile.distance[-1] == pytest.approx(np.linalg.norm([900, 410, 400]))
    assert profile.distance_unit == "µm"
    assert mf.sample_scanline(scan.data, ACROSS).distance_unit == "voxels"


def test_the_width_averages_across_the_line():
    scan = np.random.default_rng(0).random(SHAPE)
    line = mf.Scanline((7, 20, 5), (7, 20, 45), width=5)
    np.testing.assert_allclose(
        mf.sample_scanline(scan, line).values, scan[7, 18:23, 5:46].mean(axis=0)
    )
    np.testing.assert_allclose(
        mf.sample_scanline(scan, line.replace(plane=1)).values, scan[5:10, 20, 5:46].mean(axis=0)
    )


@pytest.mark.parametrize("options", [{}, {"gauge": 90.0, "remove_rigid": True}])
@pytest.mark.parametrize("name", [name for name in MAPS if name != "warped"])
def test_every_map_is_sampled_as_its_layer_shows_it(specimen, name, options):
    profile = mf.sample_scanline(specimen, mf.Scanline((20, 0, 9), (20, 49, 9)), name, **options)
    expected = np.asarray(get_map(specimen, name, **options)[20, :, 9])
    assert 0.2 < np.isnan(expected).mean() < 0.8
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(profile.values, expected, atol=2e-4 * np.nanmax(np.abs(expected)))


@pytest.mark.parametrize("gauge", [None, 70.0])
def test_an_oblique_line_through_a_saved_run(specimen, tmp_path, gauge):
    mf.save(specimen, tmp_path / "run.zarr")
    line = mf.Scanline((3, 14, 15), (44, 33, 37))
    profile = mf.sample_scanline(mf.load(tmp_path / "run.zarr"), line, "von_mises", gauge=gauge)
    strain = np.asarray(specimen.strain(gauge=gauge))
    expected = ndimage.map_coordinates(strain, profile.points.T, order=1)
    np.testing.assert_allclose(profile.values, expected, atol=1e-4 * expected.max())


def test_the_warped_scan_follows_the_reference(specimen):
    line = mf.Scanline((10, 25, 10), (10, 25, 40))
    reference, warped, raw = (
        mf.sample_scanline(specimen, line, name).values
        for name in ("reference", "warped", "deformed")
    )
    np.testing.assert_allclose(reference, specimen.reference.data[10, 25, 10:41])
    np.testing.assert_allclose(raw, specimen.deformed.data[10, 25, 10:41])
    assert np.corrcoef(reference, warped)[0, 1] > 0.9


def test_a_coarse_field_lies_where_the_fine_one_does():
    result = result_of(0.01 * np.indices(SHAPE), step=4, voxel_size=(2.0, 2.0, 2.0))
    profile = mf.sample_scanline(result, mf.Scanline((40, 30, 0), (0, 0, 0)))
    np.testing.assert_allclose(profile.values, 0.01 * (profile.distance - 100), atol=1e-5)
    assert profile.title == "Displacement along the line (µm)"


def test_min_lifting_keeps_a_thin_crack_that_the_gaussian_pyramid_blurs():
    scan = np.full(SHAPE, 100, np.float32)
    scan[21] = 0
    lifted, blurred = (
        mf.sample_scanline(scan, ACROSS, level=6, parameters=mf.Parameters(pyramid=kind))
        for kind in ("min", "gaussian")
    )
    assert lifted.values.min() == 0
    assert 60 < blurred.values.min() < 95
    for profile in (lifted, blurred):
        assert abs(profile.points[profile.values.argmin(), 0] - 21) <= 3


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize(
    ("jump", "opening", "sliding"),
    [((0.8, 0, 0), 0.8, 0), ((0, 0.3, -0.4), 0, 0.5), ((-0.6, 0.2, 0), -0.6, 0.2)],
)
def test_the_gauge_reads_the_jump_without_stretch_and_rotation(jump, opening, sliding, step):
    result = result_of(cracked(jump, stretch=0.02, degrees=8), step, voxel_size=(5.0, 5.0, 5.0))
    for line in (ACROSS, mf.Scanline(ACROSS.stop, ACROSS.start, gauge=ACROSS.gauge, width=3)):
        reading = mf.read_gauge(result, line)
        assert reading.opening == pytest.approx(5 * opening, abs=1e-3)
        assert reading.sliding == pytest.approx(5 * sliding, abs=1e-3)
        assert reading.length == pytest.approx(60)
        stretched = np.hypot(12 * 1.02 + opening, sliding)
        assert reading.elongation == pytest.approx(5 * (stretched - 12), abs=1e-3)


@pytest.mark.parametrize("step", [1, 2])
def test_an_oblique_gauge_reads_along_the_normal_of_the_crack_as_the_table_does(step):
    field = cracked((1.0, 0.6, 0), stretch=0.02, degrees=8)
    result = result_of(field, step, voxel_size=(5.0, 4.0, 3.0))
    (row,) = mf.find_cracks(result).table
    ends = (8, 10, 20), (40, 40, 30)
    for start, stop in (ends, ends[::-1]):
        reading = mf.read_gauge(result, mf.Scanline(start, stop))
        assert np.abs(reading.normal) == pytest.approx((1, 0, 0), abs=1e-3)
        expected = row.mean_opening, row.mean_sliding
        assert (reading.opening, reading.sliding) == pytest.approx(expected, abs=0.02)
        assert describe_gauge(reading).startswith("Opening")


def test_a_gauge_finds_a_crack_far_from_the_origin():
    shape = (120, 24, 24)
    truth = Scene(shape, cracks=[Crack(opening=1, offset=40, roughness=0)]).truth()
    result = mf.Result(displacement=truth.displacement, mask=truth.mask, step=1, shape=shape)
    reading = mf.read_gauge(result, mf.Scanline((88, 3, 12), (112, 21, 12)))
    assert (reading.opening, reading.sliding) == pytest.approx((1, 0), abs=1e-3)


def test_without_a_crack_the_gauge_reads_the_jump_along_the_line():
    reading = mf.read_gauge(result_of(cracked((0.05, 0, 0))), mf.Scanline((8, 9, 9), (40, 33, 9)))
    assert reading.normal is None
    assert (reading.opening, reading.sliding) == pytest.approx((0.04, 0.03), abs=1e-4)
    assert describe_gauge(reading).startswith("Jump along the line 0.04 voxels, across it 0.03")


def test_the_gauge_respects_unequal_voxel_edges():
    reading = mf.read_gauge(result_of(cracked((1, 1, 0)), voxel_size=(7.0, 2.0, 3.0)), ACROSS)
    assert (reading.opening, reading.sliding, reading.unit) == (7, 2, "µm")


def test_a_crack_outside_the_markers_does_not_count():
    reading = mf.read_gauge(result_of(cracked((1, 0, 0), at=(23.5, 35.5))), ACROSS)
    assert reading.opening == pytest.approx(1)


def test_a_marker_outside_the_mask_reads_nothing():
    result = result_of(cracked((1, 0, 0)))
    result.mask[28:] = False
    assert np.isnan(mf.read_gauge(result, ACROSS).opening)


def test_bad_requests_name_their_cause(specimen):
    for source, line, options, cause in [
        (specimen, ((0, 0, 0), (1, 1, 1)), {}, "no scanline"),
        (specimen, ACROSS, {"name": "stress"}, "no map 'stress'"),
        (specimen, ACROSS, {"name": "zz", "level": 3}, "Only scans"),
        (specimen, ACROSS, {"name": "zz", "gauge": -1}, "gauge length"),
        (np.zeros(SHAPE), ACROSS, {"name": "zz"}, "Pass a result"),
        (replace(specimen, deformed=None), ACROSS, {"name": "deformed"}, "does not hold"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mf.sample_scanline(source, line, **options)
    with pytest.raises(ValueError, match="one stage"):
        mf.read_gauge([specimen], ACROSS)


def test_profiles_as_a_table(specimen, tmp_path):
    short = mf.Scanline((20, 0, 9), (20, 30, 9))
    along, strain, other = (
        mf.sample_scanline(specimen, line, name)
        for line, name in ((ACROSS, None), (ACROSS, "zz"), (short, "zz"))
    )
    mf.export_profiles([along, replace(strain, name="=1+1"), other], tmp_path / "lines.csv")
    with open(tmp_path / "lines.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    place = ["distance (µm)", "z (voxels)", "y (voxels)", "x (voxels)"]
    assert header == [
        *place,
        *("2 kN: Displacement along the line (µm)", "'=1+1: Strain zz"),
        *(*place, "2 kN: Strain zz"),
    ]
    table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    np.testing.assert_allclose(table[:, [0, 4, 5]].T, [along.distance, along.values, strain.values])
    np.testing.assert_allclose(table[:31, 7:], np.column_stack([other.points, other.values]))
    assert np.isnan(table[31:, 6:]).all()


def test_profiles_as_pictures_in_which_names_stay_text(specimen, tmp_path):
    names = [r"$\broken{ <b>&</b> $", "_hidden"]
    profiles = [replace(mf.sample_scanline(specimen, ACROSS), name=name) for name in names]
    mf.export_profiles(profiles, tmp_path / "plot.png")
    mf.export_profiles(profiles, tmp_path / "plot.SVG")
    with Image.open(tmp_path / "plot.png") as picture:
        assert picture.width > 1500
        colours = np.asarray(picture.convert("RGB")).reshape(-1, 3)
    assert (colours == (255, 127, 14)).all(axis=1).sum() > 1000
    drawing = etree.parse(tmp_path / "plot.SVG")
    assert drawing.getroot().tag.endswith("svg")
    assert not drawing.xpath("//*[local-name()='b']")
    # Matplotlib notes each text that it has drawn as outlines.
    texts = [comment.text.strip() for comment in drawing.xpath("//comment()")]
    assert {"_hidden", "Distance (mm)", "Displacement along the line (µm)"} <= set(texts)
