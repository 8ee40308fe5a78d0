"""Sheets are the same whether their points come from one search or from tiles."""

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.sheet_links import linked_into_sheets, without_noise


def test_tiles_drop_most_noise_and_no_point_of_a_sheet():
    rng, clear = np.random.default_rng(0), 6.0
    y, x = np.mgrid[20:60:2, 10:150:2].reshape(2, -1)
    plane = np.column_stack([30 + 0.1 * x, y, x])
    noise = rng.uniform(0, (96, 96, 192), (2500, 3))
    normals = np.vstack([np.tile([1, 0, -0.1], (len(plane), 1)), rng.normal(size=noise.shape)])
    # The sheet is clear in the first tile only.
    significance = np.concatenate([np.where(x < 50, 9, 4), rng.uniform(3, 7, len(noise))])
    points = DarkSheets.of(
        np.vstack([plane, noise]),
        normals / np.linalg.norm(normals, axis=1, keepdims=True),
        np.ones(len(normals)),
        significance,
    )
    tiles = Box.whole((96, 96, 192)).split(96)
    kept = DarkSheets.joined([without_noise(points.within(tile), clear, tile) for tile in tiles])
    assert len(kept.width) - len(plane) < 0.5 * len(noise)
    whole, tiled = (linked_into_sheets(each, clear).position for each in (points, kept))
    assert len(whole) >= len(plane)
    np.testing.assert_array_equal(np.unique(tiled, axis=0), np.unique(whole, axis=0))
