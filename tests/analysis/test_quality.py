from dataclasses import replace

import numpy as np
import pytest
from skimage.measure import block_reduce
from skimage.metrics import structural_similarity

from napari_morphflow.analysis import quality
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.result import GreyMatch, Result
from napari_morphflow.synthetic import make_pair

NOISE = 0.02 * 48_000


def result_of(pair, step=1, **changes):
    coarse = (..., *[slice(None, None, step)] * 3)
    result = Result(
        displacement=pair.displacement[coarse],
        step=step,
        mask=pair.mask[coarse],
        shape=pair.reference.shape,
        reference=Volume(pair.reference),
        deformed=Volume(pair.deformed),
    )
    return replace(result, **changes)


@pytest.fixture(scope="module")
def shifted():
    return make_pair((72, 32, 40), shift=(3, -2, 0))


@pytest.mark.parametrize("step", [1, 4])
def test_the_warped_scan_and_the_residuals_of_a_whole_voxel_shift(shifted, step):
    result = result_of(shifted, step)
    reference, deformed = shifted.reference.astype(float), shifted.deformed.astype(float)
    back = np.full(reference.shape, np.nan)
    back[:-3, 2:] = deformed[3:, :-2]
    np.testing.assert_allclose(result.warped(full=True), back, atol=0.01)
    coarse = (slice(None, None, step),) * 3
    np.testing.assert_allclose(result.warped(), back[coarse], atol=0.01)
    np.testing.assert_allclose(result.residual(), np.abs(reference - back)[coarse], atol=0.01)
    initial = np.where(shifted.mask, np.abs(reference - deformed), np.nan)
    np.testing.assert_allclose(result.initial_residual(), initial[coarse])


def test_the_true_field_leaves_little_of_a_noise_free_turned_scan():
    result = result_of(make_pair(41, rotation=(4, 7, -3), strain=0.01, noise=0), step=4)
    assert result.quality().decay > 0.95
    assert result.quality().ssim > 0.995


def test_rmse_falls_to_the_noise(shifted):
    figures = result_of(shifted).quality()
    difference = (shifted.reference - shifted.deformed.astype(float))[shifted.mask]
    assert figures.initial_rmse == pytest.approx(np.sqrt(np.mean(difference**2)), rel=1e-4)
    assert figures.rmse == pytest.approx(NOISE * np.sqrt(2), rel=0.01)
    assert f"(decay {1 - figures.rmse / figures.initial_rmse:.0%})" in figures.summary


def test_ssim_agrees_with_scikit_image():
    pair = make_pair((96, 64, 64), shift=(0.8, 0, 0))
    result = result_of(pair, mask=np.ones(pair.mask.shape, bool))
    span = result._comparison.grey_range
    assert span == pytest.approx(np.ptp(np.percentile(pair.reference, (0.1, 99.9))), rel=0.01)
    levels = [
        structural_similarity(
            *(block_reduce(scan, 2**level, np.mean) for scan in (pair.reference, pair.deformed)),
            data_range=span,
            use_sample_covariance=False,
        )
        for level in range(3)
    ]
    figures = result.quality()
    # scikit-image leaves out the faces, where these windows are cut short instead.
    assert figures.initial_ssim == pytest.approx(levels[0], abs=0.006)
    expected = np.prod(np.power(levels, np.array([0.0448, 0.2856, 0.3001]) / 0.6305))
    assert figures.initial_multilevel_ssim == pytest.approx(expected, abs=0.006)


def test_blocks_leave_no_trace_and_a_survey_is_close(shifted, monkeypatch):
    whole = result_of(shifted).quality()
    monkeypatch.setattr(quality, "_BLOCK", 12)
    assert vars(result_of(shifted).quality(complete=True)) == pytest.approx(vars(whole), rel=1e-4)
    survey = result_of(shifted).quality()
    assert survey.rmse != pytest.approx(whole.rmse, rel=1e-4)
    assert survey.rmse == pytest.approx(whole.rmse, rel=0.02)


def test_what_lies_outside_the_mask_or_is_not_finite_does_not_count(shifted):
    mask = shifted.mask.copy()
    mask[:, :, 20:] = False
    spoiled = shifted.deformed.astype(np.float32)
    spoiled[:, :, 22:] = 1e6
    spoiled[30, 10, 10], spoiled[40, 10, 10] = np.nan, np.inf
    expected = result_of(shifted, mask=mask).quality()
    figures = result_of(shifted, mask=mask, deformed=Volume(spoiled)).quality()
    assert vars(figures) == pytest.approx(vars(expected), rel=2e-3)


def test_another_grey_scale_is_matched_first(shifted):
    expected = vars(result_of(shifted).quality())
    regraded = Volume(shifted.deformed / 300 - 20)
    assert vars(result_of(shifted, deformed=regraded).quality()) == pytest.approx(expected, 0.01)

    gain = 1 + np.arange(6, dtype=np.float32) / 10 * np.ones((10, 5, 1), np.float32)
    cupped = Volume((shifted.deformed - 500.0) / (1 + np.arange(40) / 80))
    result = result_of(shifted, deformed=cupped, greys=GreyMatch(gain, gain * 0 + 500, 8))
    assert vars(result.quality()) == pytest.approx(expected, rel=1e-3)
    assert float(result.warped()[0, 2, 8]) == pytest.approx(cupped.data[3, 0, 8])
    assert float(result.warped(matched=True)[0, 2, 8]) == pytest.approx(shifted.deformed[3, 0, 8])


@pytest.mark.parametrize("step", [1, 2])
def test_a_smaller_deformed_scan_leaves_the_rest_blank(shifted, step):
    result = result_of(shifted, step, deformed=Volume(shifted.deformed[:51]))
    for blank_from, values in ((48, result.residual()), (52, result.initial_residual())):
        line = np.asarray(values[:, 5, 5])
        assert np.isnan(line[blank_from // step :]).all()
        assert np.isfinite(line[: (blank_from - 1) // step]).all()
    assert result.quality().rmse == pytest.approx(NOISE * np.sqrt(2), rel=0.01)


def test_a_field_that_leaves_the_view_says_so_and_keeps_the_initial_figures(shifted):
    lost = result_of(shifted, displacement=shifted.displacement + 500).quality()
    assert lost.initial_ssim == result_of(shifted).quality().initial_ssim
    assert lost.summary.startswith("Nothing to compare")


def test_without_the_scans_the_remedy_is_named(shifted):
    with pytest.raises(ValueError, match="point to them"):
        result_of(shifted, deformed=None).residual()
