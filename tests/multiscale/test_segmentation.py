import numpy as np
import pytest

from napari_morphflow.multiscale.segmentation import divide


@pytest.mark.parametrize(("gain", "is_kept"), [(0.24, False), (0.42, True)])
def test_a_ball_is_kept_only_if_its_volume_pays_for_its_surface(gain, is_kept):
    """At a radius of 10 and a border of 1, that takes a gain of 3 / 10 for each sample."""
    ball = np.linalg.norm(np.indices((32, 36, 34)) - 16, axis=0) < 10
    cost = np.where(ball, -gain, 1).astype(np.float32)
    part = divide(cost, np.ones_like(cost)) > 0.5
    assert np.count_nonzero(part != (ball & is_kept)) < 0.1 * np.count_nonzero(ball)


def test_the_border_closes_over_noise_and_runs_straight_through_what_says_nothing():
    cost = np.random.default_rng(0).normal(0, 0.5, (40, 30, 30)).astype(np.float32)
    cost[:17] -= 0.3
    cost[17:] += 0.3
    cost[:, 10:20, 10:20] = 0
    part = divide(cost, np.ones_like(cost)) > 0.5
    assert part[:16].all() and not part[18:].any()
