"""Choosing scans and parameters, and what the dock says of bad ones."""

import socket

import numpy as np
import pytest
from napari.components import ViewerModel
from qtpy.QtCore import Qt

from napari_morphflow import Parameters
from napari_morphflow.gui.run.dock import RunDock
from napari_morphflow.gui.run.scan_picker import read_voxel_size
from napari_morphflow.gui.view.scan_layers import scan_layer
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.parameter_file import read_parameters


@pytest.fixture
def model(qapp):
    return ViewerModel()


@pytest.fixture
def dock(qtbot, model):
    dock = RunDock(model)
    qtbot.addWidget(dock)
    return dock


@pytest.fixture
def complaint(qtbot, dock):
    def press_run():
        dock.run_button.click()
        qtbot.waitUntil(lambda: not dock.controller.job.running, timeout=600_000)
        assert not dock.view.stages and dock.status.textFormat() == Qt.TextFormat.PlainText
        return dock.status.text()

    return press_run


@pytest.fixture
def two_scans(model, stages):
    return [model.add_image(stages[0].reference, name="a"), model.add_image(stages[0].deformed)]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda scan: [], "no scans"),
        (lambda scan: [scan], "No deformed scan"),
        (lambda scan: [scan[0], scan[1]], "is 2D"),
        (lambda scan: [np.zeros((40, 40, 40, 3), np.uint8)] * 2, "RGB"),
        (lambda scan: [scan, np.zeros_like(scan)], "blank"),
        (lambda scan: [scan[:3, :5, :5]] * 2, "small"),
    ],
)
def test_bad_scans_are_named(model, complaint, stages, make, cause):
    for scan in make(stages[0].reference):
        model.add_image(scan)
    assert cause in complaint()


def test_an_empty_mask_is_named(model, dock, two_scans, complaint):
    model.add_labels(np.zeros(two_scans[0].data.shape, np.uint8), name="nothing")
    dock.setup.picker.mask_layer.setCurrentText("nothing")
    assert "mask" in complaint()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("end_level", "4", "multiple of 3"),
        ("warps", "many", "warps"),
        ("start_level", "18", "small"),
    ],
)
def test_bad_parameters_are_named(dock, two_scans, complaint, name, text, cause):
    dock.setup.form.editors[name].value = text
    assert cause in complaint()


def test_a_scheduler_that_does_not_answer_is_named(dock, two_scans, complaint):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        dock.setup.scheduler.setText(address)
        assert address in complaint()


def test_a_bad_load_is_named(dock, two_scans, complaint):
    dock.setup.picker.stages.item(0, 2).setText("high")
    assert "'high'" in complaint()


def test_a_run_too_large_for_the_memory_asks_for_a_path(model, dock, complaint, tmp_path):
    line = np.arange(1500, dtype=np.uint16)
    for name in "ab":
        model.add_image(np.broadcast_to(line, (1500,) * 3), name=name, contrast_limits=(0, 1500))
    setup = dock.setup
    setup.memory_limit.setText("2GB")
    setup.memory_limit.editingFinished.emit()
    assert "Choose where to write it" in setup.memory.text()
    assert setup.output.isVisibleTo(setup)
    assert "memory" in complaint()
    setup.output.setText(str(tmp_path / "run.zarr"))
    assert setup.memory.text().startswith("Takes about")


def test_stages_follow_the_layers_and_keep_what_was_typed(model, dock):
    for name in ("zero", "two", "one", "other"):
        model.add_image(np.ones((4, 5, 6)), name=name)
    picker, table = dock.setup.picker, dock.setup.picker.stages
    table.selectRow(1)
    picker.earlier.click()
    table.item(0, 1).setText("first")
    table.item(2, 0).setCheckState(Qt.CheckState.Unchecked)
    model.layers["two"].name = "second"
    model.add_image(np.ones((4, 5, 6)), name="three")
    assert dock.setup.request().labels == ["first", "second", "three"]

    picker.reference.setCurrentText("three")
    picker.mask_layer.setCurrentText("second")
    assert dock.setup.request().labels == ["zero", "first"]


def test_scans_that_are_dropped_one_by_one_come_in_the_order_of_loading(model, dock):
    for name in ("10 kN", "15 kN", "5 kN", "0 kN"):
        model.add_image(np.ones((4, 5, 6)), name=name)
    request = dock.setup.request()
    assert request.scans[0].name == "0 kN"
    assert request.labels == request.loads == ["5 kN", "10 kN", "15 kN"]


def test_loads_are_pasted_or_read_from_a_file(model, dock, qtbot, qapp, answers, tmp_path):
    for number in range(4):
        model.add_image(np.ones((4, 5, 6)), name=f"scan{number}")
    picker = dock.setup.picker

    def paste(text, row):
        qapp.clipboard().setText(text)
        picker.stages.setCurrentCell(row, 2)
        qtbot.keyClick(picker.stages, Qt.Key.Key_V, Qt.KeyboardModifier.ControlModifier)
        return dock.setup.request().loads

    assert paste("Kraft [kN]\r\n0\r\n0,5\r\n1,5\r\n2,5\r\n", 0) == ["0.5 kN", "1.5 kN", "2.5 kN"]
    assert paste("7,5\n8,5\n", 1) == ["0.5 kN", "7.5", "8.5"]
    with qtbot.wait_signal(picker.stages.complained) as complaint:
        assert paste("1\n2\n", 2) == ["0.5 kN", "7.5", "8.5"]
    assert "2 loads for 1" in complaint.args[0]
    answers.path = tmp_path / "loads.csv"
    answers.path.write_text("scan3;30 N\nscan2;20 N\nscan1;10 N\n")
    picker.read_loads.click()
    assert dock.setup.request().loads == ["10 N", "20 N", "30 N"]


def test_the_scans_of_another_test_are_not_ticked(model, dock):
    for name, size in (("a0", 20), ("a1", 21), ("b0", 40), ("b1", 40)):
        model.add_image(np.ones((size, 8, 8)), name=name)
    assert dock.setup.request().labels == ["a1"]
    dock.setup.picker.reference.setCurrentText("b0")
    assert dock.setup.request().labels == ["b1"]


def test_a_typed_voxel_size_reaches_the_layers_and_the_run(model, dock):
    def add(name, size):
        volume = Volume(np.ones((4, 5, 6)), size, name=name, notes=("Slices are <i>flipped</i>.",))
        data, options, _ = scan_layer(volume)
        return model.add_image(data, **options)

    picker = dock.setup.picker
    layers = [add("a", None), add("b", None), add("stated", (7.0, 7.0, 7.0))]
    assert "states no voxel size" in picker.notes.text()
    assert picker.notes.text().count("Slices are <i>flipped</i>.") == 1

    picker.voxel_size.setText("25 12,5 12,5")
    picker.voxel_size.editingFinished.emit()
    assert "states no voxel size" not in picker.notes.text()
    assert layers[1].scale == pytest.approx((0.025, 0.0125, 0.0125))
    add("later", None)
    sizes = [scan.voxel_size for scan in dock.setup.request().scans]
    assert sizes == [(25, 12.5, 12.5), (25, 12.5, 12.5), (7, 7, 7), (25, 12.5, 12.5)]


@pytest.mark.parametrize(
    ("text", "size"),
    [("", None), ("3,5", (3.5,) * 3), ("2, 1, 1", (2, 1, 1)), ("2 × 1x1 µm", (2, 1, 1))],
)
def test_voxel_sizes_as_people_type_them(text, size):
    assert read_voxel_size(text) == size


@pytest.mark.parametrize("text", ["0", "-1", "1 2", "1,2,3", "nan", "4 mm"])
def test_bad_voxel_sizes(text):
    with pytest.raises(ValueError, match="voxel size"):
        read_voxel_size(text)


def test_a_changed_layer_no_longer_claims_its_file(model, dock):
    for name in "ab":
        data, options, _ = scan_layer(Volume(np.ones((4, 5, 6)), name=name, source=f"{name}.tif"))
        model.add_image(data, **options)
    model.layers["b"].data = np.zeros((4, 5, 6))
    assert [scan.source for scan in dock.setup.request().scans] == ["a.tif", None]


def test_the_form_has_every_parameter_with_a_tooltip(dock):
    form = dock.setup.form
    assert form.parameters() == Parameters()
    for name, field in Parameters.model_fields.items():
        assert field.description[:12] in form.editors[name].native.toolTip()
    assert not dock.setup.advanced.isExpanded()


def test_parameters_go_to_a_file_and_back(dock, answers, tmp_path):
    setup = dock.setup
    setup.resolution.setCurrentText("Preview 1/4")
    setup.paper.click()
    setup.form.editors["operators"].value = ("min", "max", "min")
    setup.form.editors["chain"].value = True
    wanted = Parameters.paper(end_level=6, operators=("min", "max", "min"), chain=True)
    answers.path = tmp_path / "mine"
    setup.save_parameters.click()
    answers.path = tmp_path / "mine.toml"
    assert read_parameters(answers.path) == wanted

    setup.defaults.click()
    setup.resolution.setCurrentText("Full")
    setup.save_parameters.click()  # She is asked, and declines.
    assert len(answers.asked) == 1
    setup.load_parameters.click()
    assert setup.form.parameters() == wanted
    assert setup.resolution.currentText() == "Preview 1/4"

    answers.path.write_text("end_level = 4")
    setup.load_parameters.click()
    assert "multiple of 3" in dock.status.text() and setup.form.parameters() == wanted


def test_a_mask_without_a_zero_gets_a_question(model, dock, answers):
    for name in ("a", "b"):
        model.add_image(np.ones((6, 7, 8)), name=name)
    inside = np.pad(np.ones((4, 5, 6), np.uint8), 1)
    model.add_image(2 - inside, name="a_Simple Segmentation")
    assert dock.setup.request().labels == ["b"]
    answers.yes = True
    dock.setup.picker.mask_layer.setCurrentText("a_Simple Segmentation")
    assert "Is 2, the value at its edge, the background?" in answers.asked[0]
    np.testing.assert_array_equal(dock.setup.request().mask.data, inside)
