"""Air, greys and the slope: what the solvers are handed."""

import numpy as np
import pytest
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.spikes import remove_spikes
from napari_morphflow.flow.preparation.axis import find_axis
from napari_morphflow.flow.preparation.greys import match_greys
from napari_morphflow.flow.preparation.specimen import Specimen, find_specimen
from napari_morphflow.flow.preparation.windows import window_means, window_moments
from napari_morphflow.flow.robust import median, quantiles
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.multiscale.morphology import dilated, eroded
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink_array
from napari_morphflow.synthetic import make_pair

Z, Y, X = np.indices((80, 80, 80))
RADIUS = np.hypot(Y - 39.5, X - 39.5)


def found_in(image):
    small = shrink_array(np.asarray(image, np.float32), GAUSSIAN, 4)
    return find_specimen(small, 4).inside(Box.whole(image.shape))


def texture(shape=Z.shape, sigma=1.5):
    smooth = ndi.gaussian_filter(np.random.default_rng(0).standard_normal(shape), sigma)
    return (smooth / smooth.std()).astype(np.float32)


@pytest.mark.parametrize("radius", [16, 30, 36])
@pytest.mark.parametrize("extra", ["nothing", "rebar", "padding", "pore"])
def test_the_air_around_a_cylinder_is_found(radius, extra):
    image = np.where(radius > RADIUS, 100 + 8 * texture(), 20) + 3 * texture(sigma=0)
    if extra == "rebar":
        image[radius / 4 > RADIUS] = 600
    if extra == "padding":
        image[RADIUS > 46] = 0
    if extra == "pore":
        image[np.hypot(RADIUS, Z - 40) < 9] = 20
    inside = found_in(image)
    assert inside[radius - 2 > RADIUS].all()
    assert inside[radius + 2 < RADIUS].mean() < 0.01


@pytest.mark.parametrize("kind", ["concrete", "mortar", "sandstone"])
@pytest.mark.parametrize("size", [48, 80])
def test_a_scan_of_the_interior_has_no_air(kind, size):
    assert found_in(make_pair(size, seed=size, texture=kind).reference).all()


def test_the_walls_of_a_foam_are_kept():
    scan = make_pair(80, seed=1, texture="foam").reference
    assert found_in(scan)[ndi.uniform_filter(scan, 5) > 25_000].mean() > 0.99


def test_greys_are_matched_despite_cupping_and_a_new_crack():
    reference = 100 + 10 * texture((40, 40, 40))
    cupping = 1 + 0.1 * (RADIUS[::2, ::2, ::2] / 40) ** 2
    deformed = (30 + 0.5 * reference * cupping + 0.2 * texture((40, 40, 40), 0)).astype(np.float32)
    deformed[20] -= 25
    greys = match_greys(reference, deformed, 2, rounds=4)
    gain, offset = resample(greys, 0, 0.5, reference.shape)
    error = gain * deformed + offset - reference
    assert np.abs(error[[18, 19, 21, 22]].mean()) < 0.35
    assert np.delete(error, 20, axis=0).std() < 0.6


@pytest.mark.parametrize(("shape", "coarsening"), [((55, 9, 14), 2), ((7, 18, 2), 4)])
def test_the_moments_of_windows_are_means_of_products(shape, coarsening):
    rng = np.random.default_rng(0)
    mean, difference, *slopes = rng.standard_normal((5, *shape), np.float32)
    weight = np.maximum(rng.standard_normal(shape, np.float32), 0)
    dilation = sum((x - x.mean()) * s for x, s in zip(np.indices(shape), slopes, strict=True))
    terms = [*slopes, dilation, 1, mean, difference]
    expected = [[window_means(weight * a * b, coarsening) for b in terms] for a in terms[:6]]
    difference[weight == 0] = np.nan
    moments = window_moments(mean, difference, np.array(slopes), weight, coarsening)
    np.testing.assert_allclose(moments, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("step", [1, 2, 4, 16])
def test_the_specimen_is_where_its_interpolated_depth_is_positive(step):
    depth, box = texture((9, 7, 12)), Box((-3, 1, -2), (14, 30, 55))
    places = (np.indices(box.shape) + np.reshape(box.start, (3, 1, 1, 1))) * step / 4
    expected = ndi.map_coordinates(depth, places, order=1, mode="nearest") > 0
    specimen = Specimen(depth=depth, depth_step=4)
    np.testing.assert_array_equal(specimen.inside(box, step), expected)
    part = Box((2, 3, 1), (3, 9, 6))
    np.testing.assert_array_equal(specimen.inside(part, step), expected[part.within(box).slices])


@pytest.mark.parametrize("margin", [1, 3])
def test_masks_grow_and_shrink_as_in_scipy(margin):
    values = texture((20, 2, 17))
    np.testing.assert_array_equal(
        dilated(values > 2, margin), ndi.maximum_filter(values > 2, 2 * margin + 1)
    )
    np.testing.assert_array_equal(
        eroded(values < 2, margin), ndi.minimum_filter(values < 2, 2 * margin + 1)
    )


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_medians_and_quantiles_are_those_of_numpy(count):
    values = np.random.default_rng(0).random((3, count))
    np.testing.assert_allclose(median(values), np.median(values, axis=1))
    np.testing.assert_allclose(quantiles(values, 0, 0.37, 1), np.quantile(values, (0, 0.37, 1)))


def under_a_shadow(centre, shift, shadow_moves=False):
    """Return what `find_axis` takes, for a cone with a broad edge on coarse texture."""
    z, y, x = np.indices((40, 100, 100))
    edge = (np.hypot(y - centre[0], x - centre[1]) + 4 * z - 170) / 2
    shadow = -3 * np.tanh(edge)
    rng = np.random.default_rng(0)
    grains = ndi.gaussian_filter(rng.standard_normal(z.shape), 0.7, mode="wrap")
    grains /= grains.std()
    moved = np.roll(grains + shadow * shadow_moves, shift, (0, 1, 2)) + shadow * (not shadow_moves)
    inside = (z > 2) & (z < 37)
    return grains + shadow, moved, inside, Affine(np.zeros((3, 3)), np.array(shift, float)), 1


@pytest.mark.parametrize("centre", [(50, 48), (25, 80)])
@pytest.mark.parametrize("shift", [(0, 1, 0), (2, -1, 1)])
def test_the_axis_of_a_shadow_is_found_off_the_middle_and_after_a_small_motion(centre, shift):
    axis = find_axis(*under_a_shadow(centre, shift))
    assert axis.direction == 0
    assert axis.centre == pytest.approx(centre, abs=1)


def test_a_round_pattern_is_the_specimens_only_if_it_has_clearly_moved_with_it():
    assert find_axis(*under_a_shadow((50, 48), (1, 0, 0), shadow_moves=True)) is None
    assert find_axis(*under_a_shadow((50, 48), (0, 1, 0), shadow_moves=True)) is not None


def test_a_crack_is_not_taken_for_stretch():
    motion = Affine(np.array([[0.01, 0, 0.02], [0, 0, -0.1], [0, 0.1, 0]]), np.array([3.0, 1, 2]))
    field = motion.sample((12, 13, 14), 4)
    field[0, 9:] += 5
    fitted = Affine.of(field, 4, np.ones(field.shape[1:], bool))
    np.testing.assert_allclose(fitted.gradient, motion.gradient, atol=1e-6)
    np.testing.assert_allclose(fitted.shift, motion.shift, atol=1e-4)


def test_sheets_leave_the_slope_and_gentle_waves_stay():
    wave = (0.1 * np.sin(np.arange(24) / 4) + np.zeros((3, 3, 24, 24, 24))).astype(np.float32)
    slope = wave.copy()
    slope[0, 0, 10:12] += 0.5
    slope[1, 2, :, 7] -= 0.5
    remove_spikes(slope, 3, 0.04)
    np.testing.assert_allclose(slope, wave, atol=0.05)
    np.testing.assert_array_equal(slope[2, ..., 1:-1], wave[2, ..., 1:-1])


CONCRETE, NOISE = 100 + 8 * texture(), 3 * texture(sigma=0)[::-1]
# name: the scan without noise, and the specimen in it
SURROUNDINGS = {
    "a thin cover around a rebar": (
        np.select([RADIUS < 8, RADIUS < 16], [600, CONCRETE], 20),
        RADIUS < 16,
    ),
    "a thick rebar": (np.select([RADIUS < 22, RADIUS < 32], [600, CONCRETE], 20), RADIUS < 32),
    "a rebar and no air": (np.where(RADIUS < 10, 600, 100 + 8 * texture(sigma=4)), RADIUS >= 0),
    "a sleeve": (np.select([RADIUS < 22, RADIUS < 32], [CONCRETE, 50], 20), RADIUS < 22),
    "a bright tube": (
        np.select([RADIUS < 22, abs(RADIUS - 34) < 4], [CONCRETE, 130], 20),
        RADIUS < 22,
    ),
    "uneven air": (np.where(RADIUS < 26, CONCRETE, 10 + RADIUS / 3 + Z / 10), RADIUS < 26),
    "a platen and no air": (np.where(Z < 20, 100, CONCRETE), Z >= 20),
    "platens of its own grey": (
        np.where(RADIUS < 30, np.where(abs(Z - 40) > 20, 100, CONCRETE), 20),
        (RADIUS < 30) & (abs(Z - 40) <= 20),
    ),
}


@pytest.mark.parametrize("name", SURROUNDINGS)
def test_the_specimen_is_told_from_what_surrounds_it(name):
    image, specimen = SURROUNDINGS[name]
    inside = found_in(image + NOISE)
    assert inside[ndi.binary_erosion(specimen, iterations=4, border_value=1)].mean() > 0.97
    assert (inside & ~ndi.binary_dilation(specimen, iterations=4)).mean() < 0.005
