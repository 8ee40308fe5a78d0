"""What the driver takes, what it refuses, and how it behaves on the way."""

import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, make_pair, score


@pytest.fixture(scope="module")
def pair():
    return make_pair((48, 52, 57), seed=1, cracks=[Crack()], shift=(1.2, -0.6, 0.3))


@pytest.fixture(scope="module")
def plain(pair):
    return mf.estimate(pair.reference, pair.deformed)


FORMS = {
    "Fortran order": np.asfortranarray,
    "strided": lambda scan: np.repeat(scan, 2, axis=2)[..., ::2],
    "big-endian": lambda scan: scan.astype(">u2"),
    "int16": lambda scan: (scan.astype(int) - 32768).astype(np.int16),
    "int64 far from zero": lambda scan: scan.astype(np.int64) + 2**40,
    "tiny float32": lambda scan: scan.astype(np.float32) * 1e-12,
    "huge float64": lambda scan: scan * 1e9,
    "float16": lambda scan: (scan / 65536).astype(np.float16),
    "uint8": lambda scan: (scan // 256).astype(np.uint8),
    "Dask": lambda scan: da.from_array(scan, 20),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_type_and_order_give_the_same_field(pair, plain, form):
    scans = [FORMS[form](scan) for scan in (pair.reference, pair.deformed)]
    copies = [np.array(scan) for scan in scans]
    result = mf.estimate(*scans)
    assert result.displacement.dtype == np.float32
    assert np.abs(result.displacement - plain.displacement).mean() < 0.003
    for scan, copy in zip(scans, copies, strict=True):
        np.testing.assert_array_equal(scan, copy)


def test_the_threads_do_not_change_the_result(monkeypatch):
    pair, fields = make_pair(88, seed=2, cracks=[Crack()]), []
    for threads in ("1", "3"):
        monkeypatch.setenv("MORPHFLOW_THREADS", threads)
        fields.append(mf.estimate(pair.reference, pair.deformed).displacement)
    np.testing.assert_array_equal(*fields)


def test_identical_scans_have_not_moved(pair):
    assert np.abs(mf.estimate(pair.reference, pair.reference).displacement).max() < 0.02


@pytest.mark.parametrize("parameters", [mf.Parameters(), mf.Parameters.paper(warps=3)])
def test_voxels_that_are_not_finite_are_masked(pair, parameters):
    reference, deformed = pair.reference.astype(np.float32), pair.deformed.astype(np.float32)
    reference[np.random.default_rng(0).random(reference.shape) < 0.01] = np.nan
    reference[:, :12, :12], deformed[:, -10:, -10:] = np.inf, np.nan
    result = mf.estimate(reference, deformed, parameters)
    assert np.isfinite(result.displacement).all()
    assert not result.mask[~np.isfinite(reference)].any()
    assert not result.mask[:, -7:, -7:].any()
    assert result.mask.mean() > 0.75
    error = np.linalg.norm(result.displacement - pair.displacement, axis=0)[result.mask]
    assert np.median(error) < (0.04 if parameters.finishing else 0.3)


def test_what_lies_outside_a_mask_does_not_disturb():
    pair = make_pair(64, seed=3, shift=(2.3, 1, -1))
    deformed, mask = pair.deformed.copy(), np.zeros((64, 64, 64), np.uint8)
    deformed[..., 36:] = pair.reference[..., 36:]  # a rig that stands still
    mask[..., :32] = 7
    result = mf.estimate(pair.reference, deformed, mask=mask)
    assert not result.mask[..., 32:].any()
    assert (
        np.linalg.norm(result.displacement - pair.displacement, axis=0)[result.mask].mean() < 0.03
    )


def test_the_smallest_scan():
    pair = make_pair((12, 13, 14), seed=1, shift=(0.4, -0.3, 0.2), texture="mortar", noise=0.005)
    assert score(pair, mf.estimate(pair.reference, pair.deformed), margin=2).far < 0.15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: (a[0], b[0]), "2D"),
        (lambda a, b: (a[:1], b[:1]), "2D"),
        (lambda a, b: (a[..., :3], b[..., :3]), "RGB"),
        (lambda a, b: (a, np.stack([b] * 3, axis=-1)), "RGB"),
        (lambda a, b: (a, b.astype(complex)), "complex"),
        (lambda a, b: (a, "scan.tif"), "read_volume"),
        (lambda a, b: (a, 0 * b + 5), "deformed scan is blank"),
        (lambda a, b: (a * np.nan, b), "reference is blank"),
        (lambda a, b: (a[:8], b[:8]), "too small"),
        (lambda a, b: (a, b, mf.Parameters(end_level=15)), "too small for the end level"),
        (lambda a, b: (a, b, mf.Parameters(start_level=15)), "too small for the start level"),
        (lambda a, b: (a, b, mf.Parameters(end_level=4)), "multiple of 3"),
        (lambda a, b: (a, b, mf.Parameters(pyramd="min")), "pyramd is unknown"),
        (lambda a, b: (a, b, None, 0 * a), "mask is empty"),
        (lambda a, b: (a, b, None, a[1:]), "mask has the shape"),
        (lambda a, b: (mf.Volume(a, (1, 0, 1)), b), "voxel size"),
        (lambda a, b: (mf.Volume(a, (1, 1, 1)), mf.Volume(b, (1e3,) * 3)), "Check their units"),
        (lambda a, b: (a, make_pair(a.shape, seed=9).deformed), "do not match"),
        (lambda a, b: (a, b[::-1]), "do not match"),
        (lambda a, b: (a, np.random.default_rng(0).random(a.shape)), "do not match"),
    ],
)
def test_bad_input_is_refused_with_its_cause(pair, change, message):
    with pytest.raises(ValueError, match=message):
        mf.estimate(*change(pair.reference, pair.deformed))


def test_the_pyramid_alone_warns_of_scans_that_do_not_match(pair):
    other = make_pair(pair.reference.shape, seed=9).deformed
    result = mf.estimate(pair.reference, other, mf.Parameters(finishing=False, end_level=3))
    assert "Do not trust" in result.warnings[0]


def test_a_part_that_does_not_match_gets_a_warning():
    pair = make_pair(96, seed=4)
    deformed = pair.deformed.copy()
    deformed[64:] = make_pair(96, seed=5).deformed[64:]
    assert "Parts of the scans" in mf.estimate(pair.reference, deformed).warnings[0]


def test_a_run_that_cannot_fit_is_refused_before_any_voxel_is_read():
    def fail(block):
        raise AssertionError("read")

    scan = da.zeros((9000,) * 3, np.uint16, chunks=3000).map_blocks(fail, dtype=np.uint16)
    with pytest.raises(ValueError, match=r"needs about .* GB of memory"):
        mf.estimate(scan, scan)


def test_without_finishing_each_scan_is_read_once(pair):
    class Counting:
        shape, dtype, voxels = pair.reference.shape, pair.reference.dtype, 0

        def __getitem__(self, index):
            self.voxels += pair.reference[index].size
            return pair.reference[index]

    scan = Counting()
    mf.estimate(scan, pair.deformed, mf.Parameters(finishing=False, end_level=6))
    assert scan.voxels == pair.reference.size


def test_progress_rises_and_each_resolution_arrives(pair):
    fractions, steps = [], []
    monitor = mf.Monitor(lambda f, _: fractions.append(f), lambda _, r: steps.append(r.step))
    mf.estimate(pair.reference, pair.deformed, monitor=monitor)
    assert steps == [8, 4, 2, 1]
    assert np.diff(fractions).min() > -1e-9
    assert fractions[-1] == 1


def test_a_cancel_stops_before_the_next_resolution(pair):
    steps = []
    monitor = mf.Monitor(on_result=lambda _, r: (steps.append(r.step), monitor.cancel()))
    with pytest.raises(mf.Cancelled):
        mf.estimate(pair.reference, pair.deformed, monitor=monitor)
    assert steps == [8]


FIRST_RUN = """
import numpy as np, napari_morphflow as mf
from numba.core import event
from scipy import ndimage
scan = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 40, 40)), 1)
messages = set()
with event.install_recorder("numba:compile") as compiled:
    mf.estimate(scan, scan, mf.Parameters({}), monitor=mf.Monitor(lambda _, m: messages.add(m)))
print(any("Compiling" in message for message in messages), bool(compiled.buffer))
"""


def test_only_the_first_run_on_a_machine_compiles_and_it_says_so(tmp_path):
    def run(settings):
        command = [sys.executable, "-c", FIRST_RUN.format(settings)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run("end_level=9, pyramid='gaussian'") == ["True", "True"]
    assert run("") == ["False", "False"]


@pytest.mark.parametrize(
    ("level", "step", "lattice"),
    [(0, 1, "cubic"), (1, 1, "dodecahedral"), (5, 2, "cuboidal"), (6, 4, "cubic")],
)
def test_any_pyramid_level_keeps_the_darkest_voxel(pair, level, step, lattice):
    shown = mf.pyramid_level(pair.deformed, level)
    assert (shown.step, shown.lattice) == (step, lattice)
    assert shown.data.shape == pair.deformed[::step, ::step, ::step].shape
    assert shown.data.min() == pair.deformed.min()
