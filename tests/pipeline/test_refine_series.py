import numpy as np
import pytest

import napari_morphflow as mf
from napari_morphflow.pipeline import measuring, refine_series, series
from napari_morphflow.pipeline.engine.resources import Resources
from napari_morphflow.synthetic import Crack, make_pair

QUARTER = mf.Parameters(end_level=6)


@pytest.fixture(scope="module")
def scans():
    whole = make_pair(48, shift=(0.5, 0, 0))
    cracked = make_pair(48, cracks=[Crack(opening=1.5, roughness=0)], stage=2)
    return [whole.reference, whole.deformed, cracked.deformed]


def covered(stage):
    mask = np.zeros(stage.shape, bool)
    for box in stage.refined:
        mask[box.slices] = True
    return mask


def test_all_stages_share_their_boxes_and_can_be_refined_further(scans, tmp_path):
    previews = mf.estimate_series(scans, QUARTER)
    corner = mf.refine_series(previews, [((0, 0, 0), (8, 8, 8))], output=tmp_path / "run.zarr")
    assert not covered(corner[1])[24].any()
    whole, cracked = mf.refine_series(mf.load(tmp_path / "run.zarr", scans=scans))
    assert whole.refined == cracked.refined
    assert covered(whole)[22:26].all() and covered(whole)[:8, :8, :8].all()
    assert [coarse.step for coarse in cracked.coarser].count(4) == 1
    assert mf.find_cracks(cracked).table[0].mean_opening == pytest.approx(1.5, abs=0.1)


def test_an_interrupted_refining_run_keeps_its_previews_and_stages(scans, tmp_path, monkeypatch):
    def run():
        inputs = series.Series(scans, QUARTER, None, refine=True)
        return inputs.run(Resources(), tmp_path / "run.zarr", False, None)

    refine_stage, refined = refine_series.refine_stage, []

    def interrupted_once(preview, *arguments, **options):
        refined.append(preview.label)
        if len(refined) == 2:
            raise KeyboardInterrupt
        return refine_stage(preview, *arguments, **options)

    monkeypatch.setattr(refine_series, "refine_stage", interrupted_once)
    with pytest.raises(KeyboardInterrupt) as caught:
        run()
    assert [stage.step for stage in caught.value.finished] == [1]
    monkeypatch.delattr(measuring, "solve_stage")
    assert [stage.step for stage in run()] == [stage.step for stage in run()] == [1, 1]
    assert refined == ["Stage 1", "Stage 2", "Stage 2"]
    assert not list((tmp_path / "run.zarr").glob("scratch*"))
