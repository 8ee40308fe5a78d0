import numpy as np
import pytest
from scipy import ndimage

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import positions
from napari_morphflow.synthetic import Crack, Scene
from napari_morphflow.synthetic.assembly import Assembly, Part
from napari_morphflow.synthetic.cases import KINDS
from napari_morphflow.synthetic.cases.case import Trial
from napari_morphflow.synthetic.material import AIR, Grains, material
from napari_morphflow.synthetic.parts import ball, rod, shifting

# A scanner's faults or a filling change their greys.
ALTERED = {"rings", "grainy", "faulty", "shadow", "rig", "blurred", "healed", "reinforced"}


def misfit(case, displacement, where):
    points = np.argwhere(where).T + displacement[:, where]
    warped = ndimage.map_coordinates(case.deformed.astype(float), points, mode="nearest")
    return np.abs(warped - case.reference[where]).mean()


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ALTERED])
def test_the_true_field_takes_the_deformed_scan_back_to_the_reference(name):
    # The edge of steel is so strong that the interpolation rings further from it.
    size, margin = (64, 4) if name.startswith("steel") else (40, 3)
    case = KINDS[name](seed=1, size=size, noise=0)
    clear = ndimage.minimum_filter(case.mask, 2 * margin + 1, mode="constant")
    clear &= case.distance > margin
    assert clear.sum() > 2000
    for where in (clear & case.body, clear & ~case.body):
        if where.sum() > 50:
            off = misfit(case, case.displacement + 0.1, where)
            assert misfit(case, case.displacement, where) < 0.4 * off


def test_a_seed_gives_one_case_and_another_seed_another():
    first, again, other = (KINDS["glass_ribbed"](seed, size=32) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.deformed, again.deformed)
    assert (first.body != other.body).sum() > 0.5 * first.body.sum()


def test_a_bar_that_slips_has_a_sliding_crack_around_it():
    axis = np.array([0.8, 0, 0.6])
    parts = [Part(), Part(rod((0, 0, 0), axis, 7), shifting(2 * axis))]
    truth = Assembly(Scene((32, 32, 32)), parts).truth()
    z, y, x = positions(Box.whole((32, 32, 32))) - 15.5
    height = np.hypot(0.6 * z - 0.8 * x, y) - 7
    np.testing.assert_allclose(truth.sliding, 2, atol=1e-3)
    np.testing.assert_allclose(truth.opening, 0, atol=1e-3)
    np.testing.assert_allclose(truth.displacement[0], 1.6 * (height < 0), atol=1e-5)
    # It is measured to the nearest of the crack's samples, which lie a voxel apart.
    excess = (truth.distance - np.abs(height))[8:-8, :, 8:-8]
    assert -0.01 < excess.min() < excess.max() < 1
    np.testing.assert_array_equal(truth.distance < 0.5, np.abs(height) < 0.5)


def test_a_shifted_stone_leaves_as_much_air_as_its_crack_opens():
    def plain(points):
        return np.full_like(points[0], AIR + 1)

    parts = [Part(greys=plain), Part(ball((0, 0, 0), 10), shifting((2, 0, 0)), plain)]
    assembly, whole = Assembly(Scene((32, 32, 32)), parts), Box.whole((32, 32, 32))
    np.testing.assert_allclose(assembly.reference_greys(whole), AIR + 1, atol=1e-4)
    air, truth = AIR + 1 - assembly.deformed_greys(whole), assembly.truth()
    swept = np.pi * 10**2 * 2
    assert air[:16].sum() == pytest.approx(swept, rel=0.03)
    assert truth.opening[:16][truth.distance[:16] < 0.5].sum() == pytest.approx(swept, rel=0.05)


def test_parts_that_hold_together_have_no_crack():
    case = KINDS["soft_pocket"](seed=1, size=48)
    assert case.body.any()
    assert np.isinf(case.distance).all()


def test_an_assembly_refuses_a_scene_with_cracks():
    with pytest.raises(ValueError, match="moves as a whole"):
        Assembly(Scene((8, 8, 8), cracks=[Crack()]), [Part()])


def test_real_grains_lose_their_shading_and_keep_their_contrast():
    rng = np.random.default_rng(0)
    grains = ndimage.gaussian_filter(rng.standard_normal((40, 40, 120)), 1)
    block = 500 + 2000 * (1 + 0.1 * grains / grains.std()) * np.linspace(0.8, 1.2, 120)
    texture = Grains.of(block, air=500, noise=100)
    assert texture.greys.mean(axis=(0, 1)).reshape(4, -1).mean(axis=1) == pytest.approx(0.55, 0.01)
    assert texture.greys.std() == pytest.approx(0.045, rel=0.05)
    assert Trial(0, 32, texture).noise == pytest.approx(0.0225, rel=0.01)
    far_out = material(texture, 0).at(positions(Box((-300, 0, 200), (-260, 40, 240))))
    assert far_out.mean() == pytest.approx(0.55, abs=0.01)
    assert far_out.std() > 0.03
