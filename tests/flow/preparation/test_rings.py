"""Taking rings out of two aligned blocks."""

import numpy as np
import pytest

from napari_morphflow.flow.preparation.rings import Axis, arcs_around

SHAPE, START, CENTRE = (13, 43, 37), (5, -1, 30), (20.3, 41.45)


@pytest.mark.parametrize("centre", [(20.2, 17.7), (-300.1, 55.3)])
def test_arcs_are_narrow_and_short(centre):
    arcs = arcs_around((43, 37), centre)
    y, x = np.indices(arcs.shape) - np.reshape(centre, (2, 1, 1))
    assert len(np.unique(arcs)) == arcs.max() + 1 < arcs.size / 2
    for arc in range(arcs.max() + 1):
        assert np.ptp(np.hypot(y, x)[arcs == arc]) < 0.5
        assert np.hypot(np.ptp(y[arcs == arc]), np.ptp(x[arcs == arc])) < 41


@pytest.mark.parametrize("direction", range(3))
def test_rings_go_and_a_crack_stays(direction):
    random = np.random.default_rng(0)
    arcs = arcs_around(SHAPE[1:], (CENTRE[0] - START[1], CENTRE[1] - START[2]))
    texture = random.normal(0, 1, SHAPE)
    rings = random.normal(0, 0.1, (2, SHAPE[0], arcs.max() + 1))[..., arcs]
    reference, warped = texture + rings
    warped[6] -= 3  # a crack across the axis, which darkens whole arcs
    warped[:, :4] = np.nan
    blocks = [
        np.ascontiguousarray(np.moveaxis(block, 0, direction), np.float32)
        for block in (reference, warped, reference)
    ]
    start = np.insert(START[1:], direction, START[0]).tolist()
    Axis(direction, CENTRE).remove_rings(*blocks, start, 1)

    residual = np.moveaxis(blocks[0] - blocks[1], direction, 0)[:, 4:]
    # The difference d is the same on all n pixels of an arc, so its robust mean is known.
    d, n = (reference - warped)[:, 4:], np.bincount(arcs[4:].ravel())[arcs[4:]]
    weight = 1 / (1 + (d / (2 * np.median(np.abs(d), axis=0))) ** 4)
    np.testing.assert_allclose(residual, d / (1 + n * weight), atol=1e-5)
    assert np.median(residual[6]) == pytest.approx(3, abs=0.03)
