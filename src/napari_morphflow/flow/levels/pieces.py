"""Finding pieces that moved too far for the pyramid, by correlation.

TV-L1 follows a motion of about one sample a level, so it loses a piece that moved by more than a
fraction of its own size. All that still differs is therefore aligned as a specimen by itself,
which finds a large piece at any distance. Then each block is correlated with the deformed scan at
every shift within reach. A motion is taken where it clearly matches better, much as in Brox and
Malik, "Large displacement optical flow" (2011).
"""

import numpy as np
from scipy import fft

from napari_morphflow.core.blocks import Box, read_box
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.sampling import column, for_kernel
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.node_rows import node_rows, reached
from napari_morphflow.flow.preparation.rigid import align
from napari_morphflow.flow.warp import warp, warp_block
from napari_morphflow.multiscale.filters import (
    BINOMIAL_TAPS,
    SPLINE_TAPS,
    gaussian_taps,
    resample,
    smooth,
)
from napari_morphflow.multiscale.morphology import dilated, eroded, nearest_in
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink_array
from napari_morphflow.multiscale.segmentation import divide

# Lengths are in samples of the images.
_BLOCK = 6  # smaller blocks find smaller pieces, and more matches by chance
_REACH = 7  # of the search; its time grows with the cube
_FEWEST = 150  # unmatched samples around a block, below which a match could be chance
_MOST_BLOCKS = 2000  # about a second's worth; beyond it they are thinned out
_WINDOW = gaussian_taps(1.5)  # of the local correlation: wider is surer, but blurs a piece's border
# Correlations: matched texture has about 0.9. Lower limits find thinner pieces, and false ones.
_POOR = 0.4  # below this a sample is unmatched
_GOOD = 0.5  # what a shift must reach over a block
_GAIN = 0.2  # by how much it must beat the field at a sample
_RIVAL = 0.7  # the share of the best that no other shift may reach, as one does in periodic texture
_LARGE = 0.04  # the share of the specimen from which a piece is aligned as a whole
_SKIN = 2  # below the surface, where the outline outweighs the texture
_MOST_LARGE = 6  # such pieces
_SEARCH_SAMPLES = 2**17  # the size at which that is done
_BORDER = 0.3  # what a face between two pieces costs, against a sample's correlation


class Matcher:
    """Judges and mends fields whose samples lie `step` voxels apart.

    The images are smooth copies of the scans. They and `inside` are twice as fine as the fields.
    """

    def __init__(
        self, reference: np.ndarray, deformed: np.ndarray, inside: np.ndarray, step: int
    ) -> None:
        # The reference is smoothed as the warp smooths the deformed scan.
        self._first = np.where(inside, _texture(smooth(reference, SPLINE_TAPS)), np.nan)
        self._second, self._inside, self._step = _texture(deformed), inside, step
        self._images = reference, deformed
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def matched_share(self, field: np.ndarray) -> float:
        """Return the share of the specimen in which the field makes the textures agree."""
        matched = self._inside & (self._match(field) >= _POOR)
        return int(np.count_nonzero(matched)) / max(int(np.count_nonzero(self._inside)), 1)

    def with_lost_pieces(self, field: np.ndarray) -> np.ndarray:
        """Return the field with the motion of the pieces that it missed, if there are any."""
        for _ in range(_MOST_LARGE):
            if (mended := self._with_large_piece(field)) is None:
                break
            field = mended
        return self._with_small_pieces(field)

    def _with_large_piece(self, field: np.ndarray) -> np.ndarray | None:
        # The surface of a cylinder matches however far it has slid.
        first = np.where(eroded(self._inside, _SKIN), self._first, np.nan)
        match = _local_correlation(first, warp(self._second, self._finer(field)))
        seen = np.isfinite(first)
        unmatched = seen & (match < _POOR)
        least = max(_LARGE * np.count_nonzero(seen), _FEWEST)
        if np.count_nonzero(unmatched) < least:
            return None
        uniform = Affine.of(field, self._step, self._inside[::2, ::2, ::2])
        motion = self._aligned(dilated(unmatched, _SKIN) & self._inside, uniform)
        proposal = motion.sample(field.shape[1:], self._step)
        moved = warp(self._second, self._finer(proposal))
        trial = _local_correlation(first, moved)
        won = unmatched & (trial > _GOOD + _GAIN)
        if np.count_nonzero(won) < least / 2:
            return None
        # In a periodic texture, other shifts would do as well.
        middle = np.unravel_index(smooth(won, gaussian_taps(_BLOCK / 2)).argmax(), won.shape)
        box = Box.around(np.array([middle])).grown(_BLOCK).clipped(won.shape)
        if _search(np.where(unmatched, first, np.nan)[box.slices], moved, box) is None:
            return None
        # Where both match, or neither, the shortest border decides.
        loss = np.maximum(match, _POOR) - np.maximum(trial, _POOR)
        is_piece = divide(loss * seen, np.float32(_BORDER) * seen) > 0.5
        return np.where(is_piece[*nearest_in(seen)[:, ::2, ::2, ::2]], proposal, field)

    def _aligned(self, part: np.ndarray, uniform: Affine) -> Affine:
        """Return the motion of a part of the reference."""
        images, step = [*self._images, part.astype(np.float32)], self._step // 2
        while images[0].size > _SEARCH_SAMPLES:
            images, step = [shrink_array(image, GAUSSIAN) for image in images], 2 * step
        reference, deformed, share = images
        return align(reference, deformed, share > 0.5, step, (1, 1, 1), uniform.gradient).motion

    def _with_small_pieces(self, field: np.ndarray) -> np.ndarray:
        match = self._match(field)
        unmatched = np.isfinite(self._first) & (match < _POOR)
        blocks = _blocks_with_a_quarter(unmatched)
        if not blocks:
            return field
        # Shifts count from the specimen's uniform motion, so that a turned specimen still matches.
        uniform = Affine.of(field, self._step, self._inside[::2, ::2, ::2])
        trend = uniform.sample(match.shape, self._step // 2) / (self._step // 2)
        aligned, rest, match = warp(self._second, trend), self._finer(field), match.copy()
        rest -= trend
        changed = np.zeros(match.shape, bool)
        for box in blocks[:: len(blocks) // _MOST_BLOCKS + 1]:
            check_cancelled()
            near = box.grown(2).clipped(match.shape)
            wanted = unmatched[near.slices] & ~changed[near.slices]
            shift = _search(np.where(wanted, self._first[near.slices], np.nan), aligned, near)
            if shift is None:
                continue
            # The piece may reach into blocks that hold too little of it to find it themselves.
            wide = box.grown(2 * _BLOCK).clipped(match.shape)
            shift = column(shift + uniform.gradient @ shift)
            moved = _warp_part(self._second, trend[:, *wide.slices] + shift, wide)
            trial = _local_correlation(self._first[wide.slices], moved)
            better = trial > np.maximum(match[wide.slices] + _GAIN, _POOR)
            np.copyto(rest[:, *wide.slices], shift, where=better)
            np.copyto(match[wide.slices], trial, where=better)
            changed[wide.slices] |= better
        if not changed.any():
            return field
        # Beside an open gap nothing matches. There, go with the nearest sample that does.
        nearest = nearest_in(match >= _GOOD)[:, ::2, ::2, ::2]
        mended = (trend[:, ::2, ::2, ::2] + rest[:, *nearest]) * (self._step // 2)
        return np.where(changed[*nearest], mended, field)

    def _finer(self, field: np.ndarray) -> np.ndarray:
        """Return the field at the images' samples, and in units of them."""
        return resample(field / (self._step // 2), 0, 0.5, self._first.shape)

    def _match(self, field: np.ndarray) -> np.ndarray:
        """Return the local correlation. That of the last field is kept for a second call."""
        if self._last is None or self._last[0] is not field:
            self._last = None
            warped = warp(self._second, self._finer(field))
            self._last = field, _local_correlation(self._first, warped)
        return self._last[1]


def _blocks_with_a_quarter(marked: np.ndarray) -> list[Box]:
    counts, sizes = marked.view(np.uint8), np.ones((), int)  # a block has under 256 samples
    for axis, size in enumerate(marked.shape):
        starts = np.arange(0, size, _BLOCK)
        counts = np.add.reduceat(counts, starts, axis, np.uint8)
        sizes = np.multiply.outer(sizes, np.diff(starts, append=size))
    corners = _BLOCK * np.argwhere(counts > sizes / 4)
    stops = np.minimum(corners + _BLOCK, marked.shape)
    return list(map(Box, map(tuple, corners.tolist()), map(tuple, stops.tolist())))


def _texture(image: np.ndarray) -> np.ndarray:
    """Return the finest detail, scaled to its surroundings so that no pore or gap decides."""
    detail = image - smooth(image, SPLINE_TAPS)
    return np.tanh(detail / (np.sqrt(smooth(detail**2, BINOMIAL_TAPS)) + 1e-30))


def _local_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Σ a b / √(Σ a² Σ b²) in a window around each sample; 0 where the images do not overlap."""
    known = np.isfinite(first + second)
    a, b = np.where(known, first, 0), np.where(known, second, 0)
    product = smooth(a * b, _WINDOW)
    a = smooth(np.square(a, out=a), _WINDOW)
    a *= smooth(np.square(b, out=b), _WINDOW)
    a += 1e-3
    return np.divide(product, np.sqrt(a, out=a), out=a)


def _search(template: np.ndarray, image: np.ndarray, box: Box) -> np.ndarray | None:
    """Return the one shift at which the known samples of `template`, at `box`, match `image`."""
    known = np.isfinite(template)
    if known.sum() < _FEWEST:
        return None
    template, reach = np.nan_to_num(template), box.grown(_REACH)
    area, seen = np.zeros(reach.shape, np.float32), reach.clipped(image.shape)
    area[seen.within(reach).slices] = np.nan_to_num(image[seen.slices])
    # The template never wraps round the area, so a circular correlation will do.
    kernels = fft.rfftn(np.stack([template, known]), area.shape, (1, 2, 3))
    spectra = fft.rfftn(np.stack([area, area**2]), axes=(1, 2, 3)) * kernels.conj()
    shifts = (slice(2 * _REACH + 1),) * 3
    product, energy = fft.irfftn(spectra, area.shape, (1, 2, 3))[:, *shifts]
    scores = product / np.sqrt(np.maximum(energy, 1) * ((template**2).sum() + 1))
    peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
    if scores.max() < _GOOD or peak.min() == 0 or peak.max() == 2 * _REACH:
        return None
    around = Box.around(peak[None])
    rivals = scores.copy()
    rivals[around.grown(2).clipped(scores.shape).slices] = 0
    if rivals.max() > _RIVAL * scores.max():
        return None
    # A parabola through the peak along each axis.
    steps = np.eye(3, dtype=int)
    before, after = (scores[*(peak + sign * steps).T] for sign in (-1, 1))
    return peak - _REACH + (after - before) / (2 * (2 * scores.max() - before - after) + 1e-9)


def _warp_part(image: np.ndarray, field: np.ndarray, box: Box) -> np.ndarray:
    """Warp the samples of `box` alone, by a field that is given there."""
    motion, valid = node_rows(for_kernel(field), box.start, 1, box), Box.whole(image.shape)
    source = reached(motion, box, valid.grown(2))
    if 0 in source.shape:
        return np.full(box.shape, np.nan, np.float32)
    block = for_kernel(read_box(image, source))
    return warp_block(block, source.start, valid, motion, box)[..., : box.shape[2]]
