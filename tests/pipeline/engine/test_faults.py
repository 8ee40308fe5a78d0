"""Scans that are themselves at fault: each gets its cause named, and sound ones get no warning."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage as ndi

import napari_morphflow as mf
from napari_morphflow.multiscale.pyramid import GAUSSIAN
from napari_morphflow.pipeline.absurd import plausible
from napari_morphflow.pipeline.engine import outset, stage
from napari_morphflow.pipeline.engine.faults.fault import Naming
from napari_morphflow.pipeline.engine.faults.greys import wrong_greys
from napari_morphflow.pipeline.engine.faults.slices import wrong_slices
from napari_morphflow.pipeline.engine.reading import read_once
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.synthetic import Crack, make_pair

PREVIEW = mf.Parameters(end_level=6)


def scans_of(shape=48, **settings):
    pair = make_pair(shape, **settings)
    return pair.reference, pair.deformed


@pytest.fixture(scope="module")
def scans():
    return scans_of(seed=1, shift=(1.2, -0.6, 0.3))


def repeated(scan, at, axis=0):
    return np.insert(scan, at, scan.take(at, axis), axis)


def first_sentences(warnings):
    return [warning.partition(". ")[0] for warning in warnings]


def said(reference, deformed, parameters=PREVIEW, **options):
    return first_sentences(mf.estimate(reference, deformed, parameters, **options).warnings)


def said_of_one(scan):
    lines = read_once(scan, "reference", 2, (GAUSSIAN, 8), None).lines
    inside = np.ones(scan[:: lines.step, :: lines.step, :: lines.step].shape, bool)
    return first_sentences(Naming().worded(wrong_greys(lines, inside, 0) + wrong_slices(lines, 0)))


def missing(scan, at, axis="z"):
    return f"At least one slice is missing from {scan}, between its slices {at - 1} and {at} along {axis}"  # noqa: E501


@given(st.integers(1, 46), st.integers(0, 2))
def test_any_repeated_slice_is_named(scans, at, axis):
    assert said_of_one(repeated(scans[0], at, axis)) == [
        f"Slice {at + 1} along {'zyx'[axis]} of the reference is a copy of slice {at}"
    ]


def test_a_blank_slice_is_named_and_many_repeats_are_counted(scans):
    scan = scans[0].copy()
    scan[17] = 0
    assert said_of_one(scan) == ["Slice 17 along z of the reference is blank"]
    (warning,) = said_of_one(repeated(scans[0], [5, 10, 15, 20, 25]))
    assert warning.endswith("is a copy of slice 5, and there are 4 more such")


def test_missing_slices_are_placed_in_their_own_scan(scans):
    reference, deformed = scans
    assert said(np.delete(reference, 20, 0), deformed) == [missing("the reference", 20)]
    assert said(reference, np.delete(deformed, [30, 31], 2), mf.Parameters(end_level=9)) == [
        missing("the deformed scan", 30, "x")
    ]
    assert said(reference, repeated(deformed, 20)) == [
        "Slice 21 along z of the deformed scan is a copy of slice 20"
    ]


def test_a_missing_slice_is_found_beside_a_crack_in_a_tilted_specimen():
    reference, deformed = scans_of(64, seed=2, cracks=[Crack()], rotation=(0, 5, 3))
    assert said(reference, np.delete(deformed, 14, 0)) == [missing("the deformed scan", 14)]


def test_where_noise_hides_the_break_both_causes_are_named():
    reference, deformed = scans_of(64, seed=1, noise=0.15)
    (warning,) = mf.estimate(np.delete(reference, 30, 0), deformed, PREVIEW).warnings
    assert "cannot tell a crack from a slice that is missing" in warning
    assert abs(int(warning.partition("near slice ")[2].split()[0]) - 29.5) < 2


@pytest.mark.parametrize(
    ("crack", "noise"),
    [
        (Crack(roughness=0), 0.1),
        (Crack(roughness=0, opening=-1), 0.02),
        (Crack(roughness=0, opening=0, sliding=1), 0.02),
    ],
)
def test_a_flat_crack_is_not_blamed_on_the_scans(crack, noise):
    assert said(*scans_of(seed=2, cracks=[crack], noise=noise)) == []


def test_slices_are_counted_in_the_whole_scan_of_their_stage():
    reference, deformed = scans_of((256, 24, 24), seed=3)
    series = [reference, repeated(deformed, 230), deformed]
    parameters = mf.Parameters(end_level=6, chain=True)
    first, second = mf.estimate_series(
        series, parameters, regions=[mf.Box((216, 0, 0), (248, 24, 24))]
    )
    assert first.displacement.start[0] > 0
    assert first_sentences(first.warnings) == [
        "Slice 231 along z of the scan of stage 1 is a copy of slice 230"
    ]
    assert second.warnings == first.warnings


def eight_bits(scan, low, high):
    return np.clip((scan - low) / (high - low) * 255, 0, 255).astype(np.uint8)


def foam():
    noise = np.random.default_rng(0).standard_normal((2, 48, 48, 48))
    return ndi.gaussian_filter(noise[0], 2) > 0, noise[1]


def in_a_ball(scan, fill):
    return np.where(np.linalg.norm(np.indices(scan.shape) - 24, axis=0) < 22, scan, fill)


SOUND = {
    "8 bits": lambda scan: eight_bits(scan, *np.percentile(scan, (1, 99))),
    "few greys": lambda scan: (scan // 4096).astype(np.uint8),
    "signed": lambda scan: (scan.astype(int) - 32768).astype(np.int16),
    "padded with zeros": lambda scan: np.pad(scan, 5),
    "padded with its edge": lambda scan: np.pad(scan, 5, "edge"),
    "masked black": lambda scan: in_a_ball(scan + 25_000, 0),
    "masked white": lambda scan: in_a_ball(scan, 65_535),
    "masked with NaN": lambda scan: in_a_ball(scan, np.nan),
    "segmented": lambda _: foam()[0],
    "two sharp phases": lambda _: foam()[0] + 0.01 * foam()[1],
    "air at zero": lambda _: eight_bits(
        ndi.gaussian_filter(1.0 * foam()[0], 0.7) + 0.05 * foam()[1], 0, 1.3
    ),
    "noise": lambda scan: np.random.default_rng(0).integers(0, 256, scan.shape, np.uint8),
}


@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_scan_has_no_fault(scans, kind):
    assert said_of_one(SOUND[kind](scans[0])) == []


@pytest.mark.parametrize(
    "wrap",
    [
        lambda scan: scan.view(np.int16),
        lambda scan: scan.view(np.int16) * np.float32(1e-4),
        lambda scan: (scan // 140).astype(np.uint8),
        lambda scan: np.pad(scan - np.uint16(15_000), 4),
    ],
    ids=["read as signed", "and then scaled", "overflow", "underflow"],
)
def test_greys_that_wrapped_around_are_named(scans, wrap):
    (warning,) = said_of_one(wrap(scans[0]))
    assert warning.startswith("The greys of the reference have wrapped around")


def test_a_refusal_names_the_fault_that_may_have_caused_it(scans):
    with pytest.raises(ValueError, match=r"do not match.*greys of the deformed scan have wrapped"):
        mf.estimate(scans[0], scans[1].view(np.int16))


@pytest.mark.parametrize(
    ("clip", "at", "end"), [(np.minimum, 70, "bright"), (np.maximum, 30, "dark")]
)
def test_saturated_greys_are_named_with_their_share(scans, clip, at, end):
    warning, *others = said(scans[0], clip(scans[1], np.percentile(scans[1], at)))
    assert all(text.startswith("The scans disagree with the field") for text in others)
    assert warning.startswith("The greys of the deformed scan are saturated")
    assert f"{end}est" in warning
    assert abs(int(warning.partition("%")[0].split()[-1]) - 30) <= 1


@pytest.mark.parametrize(
    ("strain", "finding"),
    [
        (0.007 * np.eye(3), "0.7% larger"),
        (-0.02 * np.eye(3), "2.0% smaller"),
        (0.004 * np.eye(3), None),
        (np.diag([0.02, 0.02, 0]), None),
    ],
)
def test_the_same_strain_along_all_axes_is_doubted(strain, finding):
    expected = f"The specimen is {finding} in the deformed scan than in the reference, along all three axes"  # noqa: E501
    assert said(*scans_of(strain=strain, rotation=4)) == [expected] * bool(finding)


def test_absurd_voxels_count_as_missing_ones(scans):
    def measure(first, second):
        reference, deformed = scans[0].astype(np.float32), scans[1].astype(np.float64)
        reference[20, 21, 22], deformed[16:32, 16:32, 16:32] = first, second
        return mf.estimate(reference, deformed)

    absurd, gaps = measure(1e30, -1e300), measure(np.nan, np.nan)
    assert first_sentences(absurd.warnings) == [
        "Some voxels of the reference hold absurd values, such as 1e+30",
        "Some voxels of the deformed scan hold absurd values, such as -1e+300",
    ]
    assert gaps.warnings == ()
    assert not absurd.mask[20, 21, 22]
    np.testing.assert_array_equal(absurd.mask, gaps.mask)
    np.testing.assert_array_equal(absurd.displacement, gaps.displacement)
    np.testing.assert_array_equal(absurd.residual(), gaps.residual())


def test_a_mark_may_fill_most_of_a_scan_but_metal_is_kept(scans):
    scan = in_a_ball(scans[0].astype(np.int32), np.iinfo(np.int32).max)
    scan[24, 24, 24] = 100 * int(scans[0].max())
    kept = plausible(scan)[:, :, :]
    np.testing.assert_array_equal(kept, in_a_ball(scan, np.nan))


def test_faults_are_named_in_tiles_on_workers_and_after_an_interruption(tmp_path, monkeypatch):
    from distributed import LocalCluster

    reference, deformed = scans_of((96, 48, 48), seed=4)
    reference = np.delete(reference, 64, 0).astype(np.float32)
    reference[9, 9, 9] = 1e30
    np.save(tmp_path / "a.npy", reference)
    np.save(tmp_path / "b.npy", repeated(deformed, 20, 1))
    lazy = [mf.read_volume(tmp_path / name) for name in ("a.npy", "b.npy")]
    monkeypatch.setattr(stage, "plan_for", lambda *_: Plan(8, 4, 64, 1, 0))
    monitor = mf.Monitor(on_result=lambda *_: monitor.cancel())
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster:
        settings = {"output": tmp_path / "run.zarr", "scheduler": cluster.scheduler_address}
        with pytest.raises(mf.Cancelled):
            mf.estimate(*lazy, PREVIEW, monitor=monitor, **settings)
        monkeypatch.setattr(outset, "Survey", None)
        mf.estimate(*lazy, PREVIEW, **settings)
    assert first_sentences(mf.load(tmp_path / "run.zarr").warnings) == [
        "Some voxels of the reference hold absurd values, such as 1e+30",
        "Slice 21 along y of the deformed scan is a copy of slice 20",
        missing("the reference", 64),
    ]


def test_the_pyramid_alone_names_faults_too(scans):
    parameters = mf.Parameters(finishing=False, end_level=3)
    assert said(repeated(scans[0], 9), scans[1], parameters) == [
        "Slice 10 along z of the reference is a copy of slice 9"
    ]


@pytest.mark.parametrize(("size", "texture"), [(48, "mortar"), (64, "mortar")])
def test_another_specimen_with_the_same_outline_is_refused(size, texture):
    one, other = (scans_of(size, seed=seed, in_air=True, texture=texture) for seed in (11, 61))
    with pytest.raises(ValueError, match="do not match"):
        mf.estimate(one[0], other[1])
    (warning, *_) = said(one[0], other[1], mf.Parameters(finishing=False, end_level=3))
    assert "match" in warning


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": 0.45},
        {"noise": 0.4, "in_air": True},
        {"cracks": [Crack(opening=2, sliding=12)], "seed": 4},
        {"shape": 24, "noise": 0.2},
    ],
    ids=["noisy", "noisy in air", "half slid away", "small"],
)
def test_a_hard_pair_of_one_specimen_is_accepted(settings):
    warnings = said(*scans_of(**{"seed": 3} | settings))
    assert not any("may not match" in warning for warning in warnings)


def test_real_scans_have_only_the_faults_that_they_are_given(real_data):
    reference, deformed = (
        np.asarray(mf.read_volume(real_data / "sandstone" / name).data[:64, 64:128, 128:])
        for name in ("intact.tif", "cracked.tif")
    )
    assert said(reference, deformed) == []
    assert said(reference, np.delete(deformed, 30, 0)) == [missing("the deformed scan", 30)]
