import json
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from napari.layers import Image

from napari_morphflow.core.blocks import Box
from napari_morphflow.gui.run.refine_controls import drawn_boxes
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.stage_stack import enlarged, stack_stages


def triples(low, high):
    return st.tuples(*[st.floats(low, high)] * 3)


@given(triples(0.01, 50), triples(-100, 100), st.integers(0, 359), st.sampled_from([1, 2, 8]))
def test_a_coarse_stage_layer_lies_on_its_scan(scale, translate, angle, step):
    scan = Image(np.zeros((2, 2, 2)), scale=scale, translate=translate, rotate=angle)
    placement = Placement.from_dict(json.loads(json.dumps(asdict(Placement.of_layer(scan)))))
    coarse = Image(np.zeros((2, 2, 2, 2)), **placement.layer_options(step, first_stage=1))
    voxel = np.array([1, 2, 3]) * step
    world = scan.data_to_world(voxel)
    assert coarse.data_to_world((0, 1, 2, 3)) == pytest.approx((1, *world), abs=1e-6)
    assert placement.to_voxels(world) == pytest.approx(voxel)


def test_units_give_the_voxel_size_and_convert_to_the_world():
    layer = Image(np.zeros((2, 2, 2)), scale=(0.02, 0.01, 0.01), units=("mm",) * 3)
    placement = Placement.of_layer(layer)
    assert placement.voxel_size == (20, 10, 10)
    assert placement.to_world((1, 2, 3), ("µm",) * 3) == pytest.approx((20, 20, 30))
    assert Placement.of_layer(Image(np.zeros((2, 2, 2)), scale=(2, 2, 2))).voxel_size is None


def test_a_coarse_stage_is_enlarged_by_its_nearest_samples():
    coarse = np.arange(3.0).reshape(1, 1, 3)
    fine = enlarged(coarse, 4, (2, 2, 12))
    assert np.asarray(fine[1, 1]).tolist() == [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2]


def test_stages_of_other_shapes_are_stacked_from_their_first_voxel():
    stack = np.asarray(stack_stages([np.ones((2, 3, 4)), np.full((3, 3, 2), 2.0)]))
    assert stack.shape == (2, 3, 3, 4)
    assert np.nansum(stack, axis=(1, 2, 3)).tolist() == [24, 36]
    assert np.isnan(stack[0, 2]).all() and np.isnan(stack[1, :, :, 2:]).all()


def test_a_drawn_rectangle_becomes_a_box_inside_the_scan():
    outline = np.array([(2.2, 10, -5), (7.8, 10, -5), (7.8, 10, 6), (2.2, 10, 6)])
    assert drawn_boxes([outline], 4, (20, 30, 40)) == [Box((2, 8, 0), (9, 12, 7))]
    assert drawn_boxes([outline, outline + 99], 0, (20, 30, 40)) == [Box((2, 0, 0), (9, 30, 7))]
