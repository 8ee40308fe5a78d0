"""A part without texture must be called unsure in the dock, along a line, and in the exports."""

import numpy as np
from lxml import html

import napari_morphflow as mf
from napari_morphflow.synthetic import make_pair


def test_a_part_without_texture_is_shown_as_unsure(user, viewer, tmp_path):
    pair, noise = make_pair((80, 40, 40), shift=(0, 0.6, 0)), np.random.default_rng(0)
    for scan in (pair.reference, pair.deformed):
        scan[48:] = noise.normal(scan.mean(), 0.02 * scan.mean(), scan[48:].shape)
        viewer.add_image(scan)
    user.dock.setup.form.editors["air_mask"].value = False
    user.run("Preview 1/2")
    report, (stage,) = user.dock.result.report, user.dock.view.stages
    assert "over half a voxel" in report.sure.text() and "bold" in report.sure.styleSheet()
    user.click(report.show_unsure)
    layer = user.layer("map")
    assert user.dock.result.maps.map.currentText() == "Uncertainty"
    assert layer.contrast_limits == [0, 0.5]
    along = np.asarray(layer.data[:, 10, 10])
    assert along[:16].max() < 0.1 and along[32:].min() > 0.5

    line = mf.Scanline((0, 20, 20), (78, 20, 20))
    np.testing.assert_allclose(
        mf.sample_scanline(stage, line, "uncertainty").values[::2], along, 1e-4
    )
    mf.export_vtk(stage, tmp_path / "field.vti")
    assert b'Name="uncertainty"' in (tmp_path / "field.vti").read_bytes()
    mf.export_report(stage, tmp_path / "report.html")
    verdict = html.fromstring((tmp_path / "report.html").read_bytes()).find(".//section")
    assert report.sure.text() in verdict.text_content()
    assert "The map of uncertainty shows where" in verdict.text_content()
