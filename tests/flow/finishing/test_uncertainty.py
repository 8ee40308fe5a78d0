"""The algebra behind the uncertainty. What it covers is tested in pipeline/test_lab_scans.py."""

import numpy as np

from napari_morphflow.flow.finishing.uncertainty import _square_compliance


def test_the_compliance_is_that_of_the_eigenvalues_and_huge_if_one_is_not_positive():
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(500, 3, 3))).Q
    eigenvalues = rng.uniform(5, 500, (500, 3)) * rng.choice([1, 1, 1, -1], (500, 3))
    tensors = np.einsum("nij,nj,nkj->ikn", turns, eigenvalues, turns).astype(np.float32)
    ours = _square_compliance(*tensors[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    is_firm = (eigenvalues > 0).all(axis=1)
    np.testing.assert_allclose(ours[is_firm], (eigenvalues**-2).sum(axis=1)[is_firm], rtol=1e-3)
    assert (ours[~is_firm] > 1e5).all()
