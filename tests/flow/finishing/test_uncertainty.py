"""The algebra behind the uncertainty. What it covers is tested in pipeline/test_lab_scans.py."""

import numpy as np

from napari_morphflow.flow.finishing.data_term import EDGE_ERROR, OUTLIER
from napari_morphflow.flow.finishing.uncertainty import _square_compliance, _sum_boxes


def test_the_compliance_is_that_of_the_eigenvalues_and_huge_if_one_is_not_positive():
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(500, 3, 3))).Q
    eigenvalues = rng.uniform(5, 500, (500, 3)) * rng.choice([1, 1, 1, -1], (500, 3))
    tensors = np.einsum("nij,nj,nkj->ikn", turns, eigenvalues, turns).astype(np.float32)
    ours = _square_compliance(*tensors[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    is_firm = (eigenvalues > 0).all(axis=1)
    np.testing.assert_allclose(ours[is_firm], (eigenvalues**-2).sum(axis=1)[is_firm], rtol=1e-3)
    assert (ours[~is_firm] > 1e5).all()


def test_boxes_hold_the_sums_of_their_known_voxels():
    rng, noise, inner = np.random.default_rng(1), 0.5, np.s_[..., 1:13, 1:17, 1:13]
    a = rng.normal(0, 3, (14, 18, 16)).astype(np.float32)
    b = a + rng.normal(0, 1, a.shape).astype(np.float32)
    b[5, 6, 7] = np.nan
    sums = np.zeros((11, 2, 2, 2), np.float32)
    _sum_boxes(a, b, 12, noise, 7.0, sums)

    p, q = (np.array(np.gradient(image / noise))[inner] for image in (a, b))
    r, steep = (a - b)[inner] / noise, (p**2).sum(axis=0)
    w = 1 / (1 + EDGE_ERROR**2 * steep)
    size = (r**2 + ((p - q) ** 2).sum(axis=0)) * w / OUTLIER**2
    i, j = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    capped = np.minimum(steep, (q**2).sum(axis=0) + 7)
    terms = w * [*(p[i] * q[j] + p[j] * q[i]) / 2, *(p + q) / 2 * r / (1 + size**2), steep, capped]
    terms = np.pad(np.where(np.isnan(size), 0, terms), [(0, 0), (0, 4), (0, 0), (0, 4)])
    expected = terms.reshape(11, 2, 8, 2, 8, 2, 8).sum(axis=(2, 4, 6))
    np.testing.assert_allclose(sums, expected, rtol=1e-4, atol=0.01)
