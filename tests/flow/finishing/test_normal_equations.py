"""The algebra behind the uncertainty. What it covers is tested in pipeline/test_lab_scans.py."""

import numpy as np

from napari_morphflow.flow.finishing.data_term import EDGE_ERROR, OUTLIER
from napari_morphflow.flow.finishing.normal_equations import (
    _LARGEST_SQUARE,
    COVARIANCE,
    FORCE,
    SHARED,
    _inverse,
    _sum_boxes,
    window_of,
)
from napari_morphflow.multiscale.filters import gaussian_taps

ROWS, COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]


def test_the_inverse_is_exact_and_huge_if_an_eigenvalue_is_not_positive():
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(500, 3, 3))).Q
    eigenvalues = rng.uniform(5, 500, (500, 3)) * rng.choice([1, 1, 1, -1], (500, 3))
    tensors = np.einsum("nij,nj,nkj->ikn", turns, eigenvalues, turns).astype(np.float32)
    ours = np.moveaxis(_inverse(tensors[ROWS, COLUMNS], 1e-3), -1, 0)
    is_firm = (eigenvalues > 0).all(axis=1)
    exact = np.linalg.inv(np.moveaxis(tensors, -1, 0))
    np.testing.assert_allclose(ours[is_firm], exact[is_firm], atol=1e-4)
    assert (np.trace(ours[~is_firm], axis1=1, axis2=2) > 1e3).all()
    squares = np.square(ours).sum(axis=(1, 2))
    np.testing.assert_allclose(squares[is_firm], (eigenvalues**-2).sum(axis=1)[is_firm], rtol=1e-3)
    assert (squares[~is_firm] > 1e5).all()


def test_noise_pulls_and_moves_a_window_by_as_much_as_it_states_even_at_the_faces():
    sums, stiffness = np.zeros((19, 40, 40, 40), np.float32), np.float32([400, 100, 25])
    sums[SHARED][:3] = sums[COVARIANCE][:3] = stiffness[:, None, None, None]
    noise = np.random.default_rng(2).standard_normal(sums[FORCE].shape)
    sums[FORCE] = np.sqrt(sums[COVARIANCE][:3]) * noise
    window = window_of(sums, gaussian_taps(1.0))
    assert 2.6 < np.mean(window.pull**2) < 3.1
    assert 2.3 < np.mean(window.pull[[0, -1]] ** 2) < 3.4
    np.testing.assert_allclose(window.square_step.mean(), window.variance.mean(), rtol=0.1)


def test_boxes_hold_the_sums_of_their_known_voxels():
    rng, noise, inner = np.random.default_rng(1), 0.5, np.s_[..., 1:13, 1:17, 1:13]
    a = rng.normal(0, 3, (14, 18, 16)).astype(np.float32)
    b = a + rng.normal(0, 1, a.shape).astype(np.float32)
    b[5, 6, 7] = np.nan
    sums = np.zeros((19, 2, 2, 2), np.float32)
    _sum_boxes(a, b, 12, noise, 7.0, sums)

    p, q = (np.array(np.gradient(image / noise))[inner] for image in (a, b))
    r, steep = (a - b)[inner] / noise, (p**2).sum(axis=0)
    w = 1 / (1 + EDGE_ERROR**2 * steep)
    size = (r**2 + ((p - q) ** 2).sum(axis=0)) * w / OUTLIER**2
    force = w * (p + q) / 2 * r / (1 + size**2)
    shared = w * (p[ROWS] * q[COLUMNS] + p[COLUMNS] * q[ROWS]) / 2
    capped = np.minimum(steep, (q**2).sum(axis=0) + 7)
    square = w * r**2 / (1 + w * r**2 / _LARGEST_SQUARE)
    terms = [*shared, *force, *force[ROWS] * force[COLUMNS], w * steep, w * capped, square, w**0]
    terms = np.pad(np.where(np.isnan(size), 0, terms), [(0, 0), (0, 4), (0, 0), (0, 4)])
    expected = terms.reshape(19, 2, 8, 2, 8, 2, 8).sum(axis=(2, 4, 6))
    np.testing.assert_allclose(sums, expected, rtol=1e-4, atol=0.01)
