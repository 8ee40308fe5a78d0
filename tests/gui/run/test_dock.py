"""The main dock, from scans to layers."""

import numpy as np
import pytest
from scipy import ndimage

from napari_morphflow import estimate_series
from napari_morphflow.gui.opening.launch import show_demo
from napari_morphflow.gui.run.dock import RunDock
from napari_morphflow.synthetic import sample_series

ABOVE, BELOW = np.s_[8:20, 8:-8, 8:-8], np.s_[36:48, 8:-8, 8:-8]


def correlation(one, other, where):
    return np.corrcoef(np.asarray(one)[where].ravel(), np.asarray(other)[where].ravel())[0, 1]


def test_the_sample_shows_its_crack_growing(user, viewer):
    viewer.open_sample("napari-morphflow", "concrete")
    assert user.dock.setup.picker.voxel_size.text() == "40"
    assert "of memory" in user.dock.setup.memory.text()
    user.run("Preview 1/2")

    strain = user.layer("map")
    assert user.status == "Done."
    assert strain.data.shape == (4, 52, 52, 52)
    assert strain.name_overlay.visible
    assert strain.colorbar.visible and viewer.canvas.overlays.scale_bar.visible
    assert [layer.name for layer in viewer.layers if layer.visible] == [
        "Scan (warped back)",
        "Von Mises strain (preview 1/2)",
    ]
    assert [stage.load for stage in user.dock.view.stages] == [10, 20, 30, 40]
    assert viewer.dims.current_step[0] == 4
    assert viewer.dims.displayed == (1, 3)

    truth = sample_series().scenes[1].truth()
    opening, distance = (np.abs(part[::2, ::2, ::2]) for part in (truth.opening, truth.distance))
    will_grow = truth.nearest[::2, ::2, ::2] <= 2
    on_crack = will_grow & (distance < 1) & (opening > 0.4)
    maps = np.asarray(strain.data)
    peaks = [np.nanmedian(stage[on_crack]) for stage in maps]
    assert peaks == sorted(peaks)
    assert peaks[0] < 0.01
    assert peaks[1] > 15 * np.nanmedian(maps[1][distance > 8])
    assert np.isnan(maps[:, :, :4, :4]).all()  # Air

    limits = strain.contrast_limits
    viewer.dims.set_current_step(0, 2)
    user.wait()
    assert strain.contrast_limits == limits
    assert user.dock.result.report.title.text() == "Quality of Stage 2, at load 20 N"
    assert user.dock.result.report.quality.text() == user.dock.view.stages[1].quality().summary
    assert viewer.window._qt_window.size().height() == 800
    assert viewer.window._qt_window.size().width() == 1280


def test_the_real_pair_shows_its_crack_as_a_thin_sheet(user, viewer, real_data):
    for name in ("intact.tif", "cracked.tif"):
        viewer.open(real_data / "sandstone" / name, plugin="napari-morphflow")
    user.run()

    strain = np.asarray(user.layer("map").data)
    warped = np.asarray(user.layer("scan").data)
    inside = np.isfinite(strain + warped)
    assert user.layer("map").scale == pytest.approx([0.1179] * 3, rel=1e-3)
    assert correlation(warped, viewer.layers["intact"].data, inside) > 0.83

    high = strain > 0.1
    parts, _ = ndimage.label(high, np.ones((3, 3, 3)))
    sizes = np.bincount(parts[high])
    assert np.nanmedian(strain) < 0.004
    assert sizes.max() > max(50_000, 0.95 * high.sum())
    assert ndimage.binary_erosion(high, iterations=3).sum() < 0.02 * high.sum()


def test_every_map_lies_over_a_scaled_and_offset_scan(user, viewer, stages):
    pair, maps = stages[2], user.dock.result.maps
    place = {"scale": (20, 20, 20), "translate": (100, -40, 7), "units": ("µm",) * 3}
    before = pair.reference.copy()
    reference = viewer.add_image(pair.reference, name="before", **place)
    viewer.add_image(pair.deformed, name="after", **place)
    user.run()
    layer = user.layer("map")
    assert np.array_equal(pair.reference, before)

    for index in range(maps.map.count()):
        user.pick(maps.map, title := maps.map.itemText(index))
        assert user.layer("map") is layer and layer.name.startswith(title)
        assert np.isfinite(layer.get_value((28, 24, 26)))
    assert len(viewer.layers) == 4

    user.pick(maps.map, "Displacement z")
    low, high = layer.contrast_limits
    moved = np.asarray(layer.data)
    assert layer.name == "Displacement z (µm)" and low == -high
    assert moved[BELOW].mean() - moved[ABOVE].mean() == pytest.approx(1.5 * 20, abs=1)

    user.pick(maps.map, "Displacement y")
    assert np.nanmean(layer.data) == pytest.approx(1.5 * 20, abs=1)
    user.click(maps.arrows)
    arrows = user.layer("arrows")
    assert np.median(arrows.data[:, 1, 1:] * arrows.scale[1:], axis=0) == pytest.approx(
        (1.5 * 20, -1.2 * 20), abs=1
    )
    user.click(maps.keep)
    user.click(maps.remove_rigid)
    assert np.nanmean(layer.data) == pytest.approx(0, abs=1)
    assert np.nanmean(viewer.layers["Displacement y (µm) kept"].data) == pytest.approx(30, abs=1)

    user.pick(maps.map, "Residual")
    initial = np.asarray(user.dock.view.stages[0].initial_residual())
    assert layer.contrast_limits[1] == pytest.approx(np.nanquantile(initial, 0.9), rel=0.1)

    user.pick(maps.map, "Strain zz")
    sharp = np.nanmax(layer.data[:, 24, 26])
    user.type(maps.gauge, "160")
    assert np.nanmax(layer.data[:, 24, 26]) < 0.5 * sharp

    user.pick(maps.resolution, "Preview 1/4")
    assert layer.data.shape == (14, 12, 13)
    assert layer.data_to_world((3, 5, 7)) == pytest.approx(reference.data_to_world((12, 20, 28)))
    assert layer.units == reference.units

    layer.contrast_limits = mine = [0.0, layer.contrast_limits[1] / 2]
    user.click(maps.arrows)
    assert user.layer("arrows") is None and layer.contrast_limits == mine


def test_stages_of_a_4d_layer_warped_raw_and_as_changes(user, viewer, stages):
    scans = np.stack([stages[0].reference, *(pair.deformed for pair in stages)])
    viewer.add_image(scans, name="test", scale=(30, 1, 1, 1))
    table, maps = user.dock.setup.picker.stages, user.dock.result.maps
    table.item(1, 1).setText("<b>peak</b>")
    table.item(1, 2).setText("2,5")
    user.run()
    assert [(stage.label, stage.load) for stage in user.dock.view.stages] == [
        ("test [1]", None),
        ("<b>peak</b>", 2.5),
        ("test [3]", None),
    ]
    assert viewer.dims.range[0] == (0, 3, 1)

    def openings():
        return [z[BELOW].mean() - z[ABOVE].mean() for z in np.asarray(user.layer("map").data)]

    user.pick(maps.map, "Displacement z")
    assert openings() == pytest.approx([0.5, 1, 1.5], abs=0.05)
    user.click(maps.increment)
    assert openings() == pytest.approx([0.5, 0.5, 0.5], abs=0.05)

    scan = user.layer("scan")
    assert (
        correlation(scan.data[3], scans[0], BELOW) > 0.95 > correlation(scans[3], scans[0], BELOW)
    )
    user.click(maps.raw)
    assert np.array_equal(np.asarray(scan.data), scans)
    # The specimen moved by 1.5 voxels along y, so nothing that was measured lies at y = 0.
    assert np.isnan(user.layer("map").data[2, 10, 0, 10:40]).all()
    assert np.isfinite(user.layer("map").data[2, 10, 10, 10:40]).all()


def test_noise_floor_pyramids_and_a_reopened_dock(user, viewer, stages):
    viewer.add_image(stages[0].reference, name="before", translate=(5, 6, 7))
    viewer.add_image(stages[0].deformed, name="after", translate=(5, 6, 7))
    dock = user.dock
    dock.setup.form.editors["pyramid"].value = "gaussian"
    user.run("Preview 1/2")
    (result,) = dock.view.stages
    assert result.parameters.pyramid == "gaussian"
    user.click(dock.result.report.measure_noise)
    caveat, figures = dock.result.report.noise.text().split("\n")
    assert caveat.startswith("This stage has cracked") and figures == result.noise_floor().summary

    dock.setup.form.editors["pyramid"].value = "min"
    for level, lattice in ((1, "dodecahedral"), (2, "cuboidal"), (3, "cubic")):
        dock.pyramid.level.setValue(level)
        dock.pyramid.add.click()
        user.wait()
        layer = viewer.layers[f"before, min level {level} ({lattice})"]
        assert np.min(layer.data) == pytest.approx(stages[0].reference.min())
        assert layer.extent.world[0] == pytest.approx((5, 6, 7))
        assert layer.extent.world[1] == pytest.approx((60, 53, 58), abs=1)
    assert len(dock.setup.picker.stages.rows) == 1

    user.type(dock.setup.picker.voxel_size, "10")
    (result,) = dock.view.stages
    assert result.voxel_size == (10, 10, 10)
    for layer in viewer.layers:
        assert layer.extent.world[0] == pytest.approx((0.05, 0.06, 0.07))
        assert layer.extent.world[1] == pytest.approx((0.6, 0.53, 0.58), abs=0.011)

    viewer.layers.remove(user.layer("map"))
    user.pick(dock.result.maps.map, "Strain zz")
    assert user.layer("map").name.startswith("Strain zz")

    viewer.window.remove_dock_widget(dock)
    again = RunDock(viewer)
    viewer.window.add_dock_widget(again)
    user.wait()
    assert again.view.stages == [result]
    assert again.result.maps.map.currentText() == "Strain zz"


def test_refining_in_a_box_and_then_around_the_crack(user, viewer, stages):
    pair, refine = stages[2], user.dock.result.refine
    viewer.add_image(pair.reference, name="before", scale=(0.02,) * 3, units=("mm",) * 3)
    viewer.add_image(pair.deformed, name="after", scale=(20,) * 3, units=("µm",) * 3)
    user.run("Preview 1/4")
    coarse = np.nanmax(user.layer("map").data[:, 6, 6])
    user.click(refine.draw)
    user.click(refine.in_box)
    assert "No box" in refine.message.text()
    user.pick(user.dock.result.maps.slices, "along y")
    user.dock.view.go_to((28, 8, 26))
    user.drag((20, 8, 4), (36, 8, 20))
    refine.box_depth.setValue(8)
    user.click(refine.in_box)
    refined = np.asarray(user.layer("refined").data)
    assert refined[20:37, 4:12, 4:21].all() and not refined[:, 40:, 40:].any()
    assert not user.layer("boxes").visible

    viewer.dims.ndisplay = 3
    assert not user.layer("refined").visible  # It would be a solid block.
    viewer.dims.ndisplay = 2
    assert user.layer("refined").visible

    user.click(refine.around_cracks)
    assert user.status == "Refined."
    assert np.nanmax(user.layer("map").data[:, 24, 24]) > 1.5 * coarse
    refined = np.asarray(user.layer("refined").data)
    assert refined[20:37, 4:12, 4:21].all() and refined[26:30].all()

    user.run()
    assert user.layer("refined") is None


def test_the_demo_opens_on_its_results(viewer, stages, monkeypatch, user):
    results = estimate_series([stages[0].reference, stages[0].deformed, stages[1].deformed])
    monkeypatch.setattr("napari.Viewer", lambda **_: viewer)
    monkeypatch.setattr("napari.run", user.wait)
    show_demo(results)
    assert viewer.dims.point == (2, 28, 24, 26) and viewer.dims.displayed == (1, 3)
    np.testing.assert_array_equal(
        np.asarray(user.layer("map").data[1]), np.asarray(results[1].strain())
    )
    assert user.dock.setup.request().labels == ["Stage 1", "Stage 2"]
