"""The steps themselves are held against NumPy in ../test_kernels.py."""

import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.flow.levels.tvl1 import DUAL_STEPS, LevelSolver
from napari_morphflow.multiscale.lattice import lattice_of

SHAPE = (10, 12, 14)


def flicker(level, dual_step, time_step):
    """Return how much the field still changes in an iteration, when it should have settled."""
    field, gradient = np.zeros((2, 3, *SHAPE), np.float32)
    gradient[0] = 1
    noise = 0.001 * np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    solver = LevelSolver(SHAPE, lattice_of(level), dual_step)
    solver.linearise(field, gradient, noise)
    fields = np.zeros((2, *field.shape), np.float32)
    for count, solved in zip((200, 1), fields, strict=True):
        solver.iterate(count, 10, 0.02, time_step)
        solver.read(solved)
    return np.abs(fields[1] - fields[0]).max()


@pytest.mark.parametrize("level", range(3))
@pytest.mark.parametrize("dual_step", DUAL_STEPS)
def test_the_papers_preset_is_stable_on_every_lattice(level, dual_step):
    assert flicker(level, dual_step, mf.Parameters.paper().time_step) < 1e-5


def test_the_time_step_of_the_papers_table_is_not():
    assert flicker(0, "projected", 0.25) > 0.01


@pytest.mark.parametrize(("level", "long_axis"), [(0, 0), (1, 0), (2, 0), (2, 2)])
def test_the_dual_variable_means_the_same_on_every_lattice(level, long_axis):
    slope = 0.01 * np.arange(9, dtype=np.float32).reshape(3, 3)
    field = np.einsum("ca,a...->c...", slope, np.indices(SHAPE, np.float32))
    solver, other = (LevelSolver(SHAPE, lattice_of(level, long_axis)) for _ in range(2))
    solver.linearise(field, 0 * field, 0 * field[0])
    solver.iterate(1, 1, 0.2, 0.1)
    other.set_flux(solver.flux())
    for each in (solver, other):
        np.testing.assert_allclose(each.flux()[..., 4, 4, 4], slope / 2, atol=1e-6)
