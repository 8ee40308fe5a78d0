import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_morphflow.multiscale.lattice import five_point, green_gauss, lattice_of, lifting_step
from napari_morphflow.multiscale.lifting import Octave, fill, lift

shapes = st.tuples(*[st.integers(1, 11)] * 3)
operators = st.tuples(*[st.sampled_from(["min", "max"])] * 3)
axes, seeds = st.integers(0, 2), st.integers(0, 999)


def image_of(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 60_000, shape).astype(np.float32)


def plain_lift(image, step, operator, long_axis):
    table, extreme = lifting_step(step, long_axis), {"min": min, "max": max}[operator]
    out = image.copy()

    def points(parities):
        return [p for p in np.ndindex(image.shape) if tuple(np.mod(p, 2)) in parities]

    def beside(point, others):
        reached = (tuple(np.add(point, offset)) for offset in table.neighbours)
        return [out[other] for other in reached if other in others]

    dropped, kept = set(points(table.dropped)), set(points(table.kept))
    for point in dropped:
        out[point] -= extreme(beside(point, kept), default=0)
    for point in kept:
        out[point] += extreme([0, *beside(point, dropped)])
    return out


@pytest.mark.parametrize("long_axis", range(3))
def test_each_step_equals_its_plain_form(long_axis):
    expected = image_of((5, 6, 7))
    octave = Octave(expected, long_axis)
    for step, operator in enumerate(("min", "max", "min")):
        octave.lift(step, operator)
        expected = plain_lift(expected, step, operator, long_axis)
        np.testing.assert_array_equal(octave.merged(), expected)


def test_the_steps_have_six_eight_and_four_neighbours():
    assert [len(lifting_step(step).neighbours) for step in range(3)] == [6, 8, 4]
    assert lifting_step(1, long_axis=2).kept == ((0, 0, 0), (1, 1, 0))


@given(shapes, operators, axes, seeds)
def test_the_inverse_restores_any_shape(shape, operators, long_axis, seed):
    image = image_of(shape, seed)
    octave = Octave(image, long_axis)
    for step in range(3):
        octave.lift(step, operators[step])
    for step in (2, 1, 0):
        octave.unlift(step, operators[step])
    np.testing.assert_array_equal(octave.merged(), image)


@given(st.tuples(*[st.integers(2, 11)] * 3), operators, axes, seeds)
def test_extremes_survive_and_the_range_holds(shape, operators, long_axis, seed):
    image = image_of(shape, seed)
    assert lift(image, ("min",) * 3, long_axis).min() == image.min()
    assert lift(image, ("max",) * 3, long_axis).max() == image.max()
    mixed = lift(image, operators, long_axis)
    assert image.min() <= mixed.min() <= mixed.max() <= image.max()


def test_a_dark_plane_between_the_kept_points_survives():
    image = np.full((8, 8, 8), 100, np.float32)
    image[3] = 5
    assert (lift(image, ("min",) * 3).min(axis=0) == 5).all()


def test_mean_filling_is_unbiased_where_min_filling_is_not():
    z, y, x = np.indices((13, 13, 13), dtype=np.float32)
    ramp, inner = z + 2 * y - x, (slice(3, -3),) * 3
    np.testing.assert_allclose(fill(ramp, ("mean",) * 3)[inner], ramp[inner], atol=1e-5)
    assert (fill(ramp, ("min",) * 3) - ramp)[inner].mean() < -1


@pytest.mark.parametrize(("level", "long_axis"), list(itertools.product(range(3), repeat=2)))
def test_green_gauss_is_exact_for_linear_fields_and_uses_only_its_lattice(level, long_axis):
    lattice = lattice_of(level, long_axis)
    z, y, x = np.indices((8, 9, 10), dtype=np.float32)
    on_lattice = np.zeros(z.shape, bool)
    for point in lattice.points:
        on_lattice[tuple(slice(odd, None, lattice.period) for odd in point)] = True
    assert on_lattice[:, :8].mean() == 0.5**level
    gradient = green_gauss(np.where(on_lattice, 2 * z - 3 * y + 0.5 * x, 1e6), lattice)
    on_lattice[[0, -1]] = on_lattice[:, [0, -1]] = on_lattice[:, :, [0, -1]] = False
    np.testing.assert_allclose(gradient[:, on_lattice].T - (2, -3, 0.5), 0, atol=1e-5)


def test_the_five_point_gradient_is_exact_for_the_fourth_degree():
    z, y, x = np.indices((8, 9, 10), dtype=np.float32) / 4
    gradient = five_point(z**4 - y**3 * x)[:, 2:-2, 2:-2, 2:-2]
    expected = np.stack([4 * z**3, -3 * y**2 * x, -(y**3)])[:, 2:-2, 2:-2, 2:-2] / 4
    np.testing.assert_allclose(gradient, expected, atol=1e-4)
