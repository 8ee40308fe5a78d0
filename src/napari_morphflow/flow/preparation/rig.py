"""Telling the parts of a loading rig from the specimen: they have no texture."""

import itertools

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.robust import median, quantiles, robust_spread
from napari_morphflow.multiscale.filters import smooth
from napari_morphflow.multiscale.morphology import dilated, eroded
from napari_morphflow.multiscale.pyramid import GAUSSIAN

_WINDOW = np.ones(3, np.float32) / 3
# Below this share of the specimen's texture lies only noise. On a copy at 1/4 resolution, air has
# about a tenth of it, and the plainest aggregates a third.
_FLAT = 0.25
_GRAINS = 0.6
_TEXTURE_REACH = 2  # samples by which `texture_of` spreads into a plain body
_BLOCK = (32, 64, 64)


def texture_of(image: np.ndarray) -> np.ndarray:
    """Return the local contrast in the direction that has least, which a smooth surface lacks.

    That is the root of the structure tensor's least eigenvalue, taken as 1 / trace(inverse).
    """
    unit = float(np.nanmax(np.abs(image))) or 1.0
    texture = np.empty(image.shape, np.float32)

    def fill(box: Box) -> None:
        outer = box.grown(_TEXTURE_REACH).clipped(image.shape)
        least = _least_eigenvalue(image[outer.slices] / np.float32(unit))
        texture[box.slices] = unit * np.sqrt(least[box.within(outer).slices])

    each(fill, Box.whole(image.shape).split(_BLOCK))
    return texture


def _least_eigenvalue(image: np.ndarray) -> np.ndarray:
    slopes = np.gradient(image)
    zz, zy, zx, yy, yx, xx = (
        smooth(a * b, _WINDOW).astype(float)
        for a, b in itertools.combinations_with_replacement(slopes, 2)
    )
    minor = yy * xx - yx**2
    determinant = zz * minor - zy * (zy * xx - yx * zx) + zx * (zy * yx - yy * zx)
    minors = minor + zz * xx - zx**2 + zz * yy - zy**2
    return np.fmax(np.abs(determinant) / (np.abs(minors) + 1e-30), 0)


def flat_level(texture: np.ndarray, solid: np.ndarray) -> float:
    """Return the texture below which a sample is plain, even if the rig is half of `solid`."""
    return _FLAT * quantiles(texture[solid], 0.6)[0] if solid.any() else 0.0


def has_grains(image: np.ndarray, texture: np.ndarray, region: np.ndarray) -> bool:
    """Return whether a large region holds material, such as concrete around a rebar, and not air.

    Halving the resolution leaves a third of white noise, but most of the contrast of grains.
    """
    inner = eroded(region, 2 * _TEXTURE_REACH + 1)[::2, ::2, ::2]
    if inner.mean() < 0.1:
        return False
    coarse = texture_of(GAUSSIAN.halve(image))
    return bool(median(coarse[inner]) > _GRAINS * median(texture[::2, ::2, ::2][inner]))


def find_rig(image: np.ndarray, texture: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Return the samples of `solid` that belong to platens, or to a tube that stands apart."""
    flat = solid & (texture < flat_level(texture, solid))
    rig = _plain_bodies(flat, solid)
    platens = _plain_ends(flat & ~rig, solid & ~rig)
    if platens.any():
        own, other = median(image[platens]), median(image[solid & ~flat])
        is_clear = abs(own - other) > 2 * robust_spread(image[solid & ~flat] - other)
        # The greys tell best where a platen ends, if they differ from the specimen's.
        within = solid & (np.abs(image - own) < np.abs(image - other)) if is_clear else solid
        cube = np.ones((3, 3, 3), bool)
        platens = ndi.binary_dilation(platens, cube, _TEXTURE_REACH * (1 + is_clear), within)
        # Its rim is part air, and so has neither grey.
        rig |= platens | (solid & dilated(platens) & dilated(~solid))
        rig |= _plain_bodies(flat & ~rig, solid & ~rig)
    return rig if (solid & ~rig).sum() > 0.1 * solid.sum() else np.zeros_like(rig)


def _plain_bodies(flat: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Return the separate bodies that are plain or mere slivers, and reach out of the view."""
    labels, count = ndi.label(solid)
    thick = eroded(solid)
    sizes, plain, cores = (
        np.bincount(labels[where], minlength=count + 1) for where in (solid, flat, thick)
    )
    reaches_out = np.zeros(count + 1, bool)
    for axis in range(3):
        reaches_out[labels.take((0, -1), axis)] = True
    is_rig = reaches_out & ((plain > sizes / 2) | (cores == 0)) & (cores < cores.max() + plain)
    return solid & is_rig[labels]


def _plain_ends(flat: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Return the flat samples in slabs at the ends that are mostly flat, as no grain or bar is."""
    ends = np.zeros_like(flat)
    for axis, way in itertools.product(range(3), (1, -1)):
        plain, body, end = (a.swapaxes(axis, 0)[::way] for a in (flat, solid, ends))
        if not 2 * np.count_nonzero(plain[0]) > np.count_nonzero(body[0]):
            continue
        areas = body.sum(axis=(1, 2))
        shares = plain.sum(axis=(1, 2)) / np.maximum(areas, 1)
        # A platen reaches out of the view. It may be tilted, so it ends by degrees.
        if areas[0] > 0.1 * areas.max() and shares[:2].min() > 0.5:
            depth = np.argmax(shares < shares[areas > 0].min() + 0.2)
            end[:depth] |= plain[:depth]
    return ends
