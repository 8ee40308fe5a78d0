import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from napari_morphflow.analysis.strain import COMPONENTS, PRINCIPAL, STRAINS
from napari_morphflow.pipeline.result import Result
from napari_morphflow.synthetic import Crack, Scene

TURN = Rotation.from_rotvec([6, -5, 6], degrees=True).as_matrix()


def result_of(displacement, step=1, mask=None, **more):
    grid = displacement.shape[1:]
    return Result(
        displacement=displacement.astype(np.float32),
        step=step,
        mask=np.ones(grid, bool) if mask is None else mask,
        shape=tuple(step * size for size in grid),
        **more,
    )


def uniform(matrix, grid=(6, 7, 8), step=1, voxel_size=None, **more):
    """Return the result for a physical deformation gradient."""
    edges = np.reshape(voxel_size or (1, 1, 1), (3, 1, 1, 1))
    physical = np.einsum("ij,j...->i...", matrix - np.eye(3), np.indices(grid) * step * edges)
    return result_of(physical / edges + 1.5, step, voxel_size=voxel_size, **more)


@given(
    arrays(float, (3, 3), elements=st.floats(-0.15, 0.15)),
    st.sampled_from([1, 4]),
    st.sampled_from([None, (50.0, 20.0, 10.0)]),
)
def test_every_strain_of_a_uniform_deformation(gradient, step, voxel_size):
    matrix = np.eye(3) + gradient
    small, green = (gradient + gradient.T) / 2, (matrix.T @ matrix - np.eye(3)) / 2
    principal = np.linalg.svd(matrix, compute_uv=False) - 1
    expected = dict(zip(PRINCIPAL, principal, strict=True))
    expected["volumetric"] = np.linalg.det(matrix) - 1
    expected["von_mises"] = np.sqrt(2 / 3) * np.linalg.norm(principal - principal.mean())
    for name in COMPONENTS:
        at = tuple("zyx".index(axis) for axis in name)
        expected[name], expected[f"green_{name}"] = small[at], green[at]
    result = uniform(matrix, step=step, voxel_size=voxel_size)
    for name in STRAINS:
        # Two equal principal strains are found to the square root of float32's precision.
        limit = 1e-5 + (name in PRINCIPAL) * 1e-3 * np.abs(principal).max()
        np.testing.assert_allclose(result.strain(name), expected[name], atol=limit, err_msg=name)


@pytest.mark.parametrize("voxel_size", [None, (30.0, 10.0, 20.0)])
def test_a_rigid_rotation_is_no_strain(voxel_size):
    result = uniform(TURN, voxel_size=voxel_size)
    np.testing.assert_allclose(result.strain(), 0, atol=2e-6)
    np.testing.assert_allclose(result.strain("zz"), TURN[0, 0] - 1, atol=2e-6)
    np.testing.assert_allclose(result.motion(remove_rigid=True), 0, atol=1e-4)
    for name in STRAINS:
        np.testing.assert_allclose(result.strain(name, remove_rigid=True), 0, atol=3e-6)


def test_removing_rigid_motion_leaves_the_stretch_in_the_specimens_axes():
    stretch = np.array([[0.01, 0.004, 0], [0.004, 0, 0], [0, 0, -0.002]])
    result = uniform(TURN @ (np.eye(3) + stretch), (8, 16, 8), 2, (20.0, 10.0, 20.0))
    for name, value in {"zz": 0.01, "zy": 0.004, "xx": -0.002, "yx": 0}.items():
        np.testing.assert_allclose(result.strain(name, remove_rigid=True), value, atol=5e-5)
    along_x = np.asarray(result.motion("x", remove_rigid=True))
    np.testing.assert_allclose(along_x[3, 3], -0.002 * 40 * (np.arange(8) - 3.5), atol=1e-3)


def test_displacement_is_in_micrometres_where_the_voxel_size_is_known():
    shifted = np.ones((3, 4, 4, 4)) * np.reshape([1, -2, 0.5], (3, 1, 1, 1))
    result = result_of(shifted, step=2, voxel_size=(30.0, 20.0, 10.0))
    assert [float(result.motion(name)[1, 1, 1]) for name in "zyx"] == [30, -40, 5]
    assert float(result.motion()[0, 0, 0]) == pytest.approx(np.sqrt(2525))
    assert (result.unit, result_of(shifted).unit) == ("µm", "voxels")


@pytest.mark.parametrize("gauge", [None, 5])
def test_the_surface_and_masked_pores_do_not_light_up(gauge):
    radius = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0)
    mask = (radius < 10) & (radius > 3)
    result = uniform(np.diag([1.01, 1, 1]), mask.shape, mask=mask)
    result.displacement[:, ~mask] = np.random.default_rng(0).normal(0, 5, (3, (~mask).sum()))
    strain = np.asarray(result.strain("max_principal", gauge=gauge, remove_rigid=True))
    np.testing.assert_allclose(strain[mask], 0.01, atol=1e-5)
    assert np.isnan(strain[~mask]).all()
    assert np.nanmax(np.asarray(result.motion(remove_rigid=True))) < 0.1


@pytest.mark.parametrize("normal", [(1, 0, 0), (0, 0, 1), (1, -1, 1)])
@pytest.mark.parametrize(("opening", "sliding"), [(0.5, 0), (-0.5, 0), (0, 0.5)])
def test_the_default_map_shows_any_crack(normal, opening, sliding):
    crack = Crack(opening=opening, sliding=sliding, normal=normal)
    truth = Scene((24, 24, 24), cracks=[crack], rotation=(3, 8, 0)).truth()
    strain = np.asarray(result_of(truth.displacement).strain())
    assert strain[truth.distance < 0.4].min() > 0.1
    assert strain[truth.distance > 1.5].max() < 1e-5


@pytest.mark.parametrize("gauge", [120, 200, 250])
def test_a_gauge_reads_the_opening_over_its_length(gauge):
    displacement = np.zeros((3, 30, 6, 6))
    displacement[0, 15:] = 0.5  # 10 µm
    result = result_of(displacement, step=2, voxel_size=(20.0, 5.0, 5.0))
    profile = np.asarray(result.strain("zz", gauge=gauge))[:, 0, 3]
    assert profile.max() == pytest.approx(10 / gauge)
    assert profile.sum() * 40 == pytest.approx(10)


@pytest.mark.parametrize("gauge", [None, 6.5])
def test_slices_and_blocks_leave_no_seams(gauge):
    rng = np.random.default_rng(0)
    result = result_of(rng.normal(0, 0.05, (3, 70, 9, 67)), mask=rng.random((70, 9, 67)) > 0.1)
    strain = result.strain(gauge=gauge)
    whole = np.asarray(strain)
    assert np.isfinite(whole).mean() > 0.8
    for plane in (np.s_[63], np.s_[:, 0], np.s_[..., 64], np.s_[60:68, 2:5, -1]):
        np.testing.assert_allclose(strain[plane], whole[plane], atol=1e-6)


def test_small_strain_is_the_central_difference():
    u = np.random.default_rng(0).normal(0, 0.05, (3, 70, 5, 6))
    expected = (np.gradient(u[0], 2, axis=2) + np.gradient(u[2], 2, axis=0)) / 2
    np.testing.assert_allclose(result_of(u, step=2).strain("zx"), expected, atol=1e-7)


def test_the_noise_floor_is_the_bias_and_scatter_without_rigid_motion():
    result = uniform(TURN, (40, 40, 40), voxel_size=(10.0, 10.0, 10.0))
    result.displacement[1] += np.random.default_rng(0).normal(0, 0.02, (40, 40, 40))
    floor = result.noise_floor()
    assert floor.bias["z"] == pytest.approx(10 * result.displacement[0].mean(), rel=1e-4)
    assert abs(floor.bias["yy"]) < 1e-4
    assert floor.deviation["y"] == pytest.approx(0.2, rel=0.03)
    assert floor.deviation["yy"] == pytest.approx(0.02 * np.sqrt(0.5 * 0.95 + 2 * 0.05), rel=0.03)
    assert result.noise_floor(gauge=50).deviation["yy"] < floor.deviation["yy"] / 8
    assert floor.summary == (
        "Noise floor: displacement ±0.2 µm, strain ±1.5e-02, if no load lay between the scans"
    )


def test_bad_names_and_gauges_are_refused_at_once():
    result = uniform(np.eye(3))
    with pytest.raises(ValueError, match=r"no strain 'zq'.*von_mises"):
        result.strain("zq")
    with pytest.raises(ValueError, match=r"no displacement 'w'.*magnitude"):
        result.motion("w")
    for gauge in (-1, np.nan, 1e9):
        with pytest.raises(ValueError, match="from 0 to 128 voxels"):
            result.strain(gauge=gauge)
