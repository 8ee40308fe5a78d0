import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from lxml import html
from PIL import Image

import napari_morphflow as mf
from napari_morphflow.synthetic import Crack, make_pair

MARKUP = '"><script>alert(1)</script> $\\x{$ {{ 7 * 7 }}'


def stage_with(opening, **more):
    cracks = [Crack(opening=opening, roughness=0, offset=-9)] if opening else []
    pair = make_pair((48, 40, 44), cracks=cracks)
    return mf.Result(
        displacement=pair.displacement,
        step=1,
        mask=pair.mask,
        shape=pair.mask.shape,
        voxel_size=(20.0, 20.0, 20.0),
        parameters=mf.Parameters(smoothness=2.5),
        reference=mf.Volume(pair.reference, name=MARKUP, source=MARKUP),
        deformed=mf.Volume(pair.deformed),
        **more,
    )


def rows_of(page, chapter):
    (table,) = page.xpath(f"//section[h2='{chapter}']//table")
    header = [cell.text for cell in table.xpath(".//th")]
    rows = ([cell.text_content() for cell in row] for row in table.xpath("tbody/tr"))
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.fixture(scope="module")
def stages():
    return [stage_with(0), stage_with(1.5, label=MARKUP, warnings=(MARKUP,), load=1234.5)]


@pytest.fixture(scope="module")
def page(stages, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    line = mf.Scanline((0, 20, 20), (30, 20, 20), name=MARKUP)
    top = mf.Region.box((20, 0, 0), (48, 40, 44), name="Below")
    fields = {"specimen": MARKUP, "operator": "Night shift", "regions": [top]}
    mf.export_report(stages, path, scanlines=[line], title=MARKUP, **fields)
    assert list(path.parent.iterdir()) == [path]
    return html.fromstring(path.read_bytes())


def facts_of(page):
    return {term.text: term.getnext().text for term in page.xpath("//dt")}


def test_it_opens_with_a_verdict_and_ends_with_the_parameters(page):
    chapters = page.xpath("//h2/text()")
    assert (chapters[0], chapters[-2:]) == ("Verdict", ["Method", "Parameters"])
    assert page.findtext(".//section/p") == f"The specimen had cracked by {MARKUP} (load 1234.5)."
    facts = facts_of(page)
    assert (facts["Specimen"], facts["Operator"]) == (MARKUP, "Night shift")
    assert "Before that, at Stage 1: no crack wider than" in facts["When"]
    assert "z = 0.29," in facts["Where"] and "tilted by 0°" in facts["Where"]
    assert "opened by 30 µm" in facts["How wide"]
    assert "arXiv:2310.11109" in page.text_content()
    strains = rows_of(page, "Curves")[1]
    assert float(strains["zz (%)"]) == pytest.approx(100 * 1.5 / 48, rel=0.05)
    assert float(strains["Below, zz (%)"]) == pytest.approx(0, abs=0.01)


def test_no_crack_in_a_mask_is_no_verdict_on_the_rest(stages, tmp_path):
    masked = replace(stages[0], given_mask=mf.Volume(stages[0].mask, name="The layer top"))
    mf.export_report(masked, tmp_path / "report.html")
    page = html.fromstring((tmp_path / "report.html").read_bytes())
    assert page.findtext(".//section/p") == "No crack was found in the part that was searched."
    assert facts_of(page)["Mask"] == "The layer top"


def test_it_says_what_was_not_searched_and_what_was_rejected(stages, tmp_path):
    refined = replace(stages[1], refined=(mf.Box((0, 0, 0), (24, 40, 44)),))
    mf.export_report(refined, tmp_path / "a.html", cracks=mf.find_cracks(refined).rejecting([1]))
    page = html.fromstring((tmp_path / "a.html").read_bytes())
    assert page.findtext(".//section/p").endswith("was searched, other than those rejected.")
    assert "of the specimen; the rest was not searched again" in facts_of(page)["Ruled out"]
    assert "rejected by hand, and count in no figure: 1." in page.text_content()


def test_the_findings_and_figures(page, stages):
    first, second = page.xpath("//section[h2='Cracks']/p[@class='finding']/text()")
    assert first.startswith("Stage 1: no crack")
    assert second == f"{MARKUP}: one crack, up to 30 µm wide"
    (crack,) = rows_of(page, "Cracks")
    assert float(crack["Mean opening (µm)"]) == pytest.approx(30, abs=0.5)
    assert float(crack["Area (mm²)"]) == pytest.approx(0.8 * 0.88, rel=0.1)
    assert crack["Load"] == "1234.5"
    assert [float(row["Opening (µm)"]) for row in rows_of(page, "Scanlines")] == [0, 30]
    axes = [row["Opening along"] for row in rows_of(page, "Scanlines")]
    assert axes == ["the line", "the crack's normal"]
    (crack,) = rows_of(page, "Crack growth")
    assert float(crack["Volume (mm³)"]) == pytest.approx(0.8 * 0.88 * 0.03, rel=0.02)
    totals = rows_of(page, "All cracks together")
    assert [row["Number of cracks"] for row in totals] == ["0", "1"]
    density = 0.8 * 0.88 / (mf.find_cracks(stages[1]).searched_volume * 1e-9)
    assert float(totals[1]["Crack area per volume (mm²/mm³)"]) == pytest.approx(density, rel=0.01)
    quality = rows_of(page, "Quality")[1]
    assert float(quality["SSIM after"]) == pytest.approx(stages[1].quality().ssim, abs=1e-3)
    assert float(quality["RMSE before"]) == pytest.approx(stages[1].quality().initial_rmse, 1e-2)
    values = {row["Name"]: row["Value"] for row in rows_of(page, "Parameters")}
    assert values.keys() == mf.Parameters.model_fields.keys()
    assert values["smoothness"] == "2.5"


def test_names_stay_text_and_nothing_is_fetched(page):
    assert not page.xpath("//script | //link | //*[@href]")
    assert page.findtext(".//title") == page.findtext(".//h1") == MARKUP
    assert page.xpath("//p[@class='warning']/text()") == [f"{MARKUP}: {MARKUP}"]
    assert rows_of(page, "Scans")[0]["File"] == MARKUP
    assert any(MARKUP in text for text in page.xpath("//img/@alt"))
    assert all(url.startswith("data:image/png;base64,") for url in page.xpath("//@src"))


def test_the_pictures_show_the_crack_where_it_is(page):
    def bright_rows(url):
        with Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))) as picture:
            pixels = np.asarray(picture.convert("RGB"), int)
        middle_panel = pixels[:, int(0.42 * pixels.shape[1]) : int(0.5 * pixels.shape[1])]
        coloured = (np.ptp(middle_panel, axis=2) > 40).mean(axis=1) > 0.9
        scan = np.flatnonzero((middle_panel.max(axis=2) < 250).mean(axis=1) > 0.7)
        return (np.flatnonzero(coloured) - scan.min()) / np.ptp(scan) * 47

    intact, cracked = map(bright_rows, page.xpath("//section[h2='Strain']//img/@src"))
    assert intact.size == 0
    assert cracked.mean() == pytest.approx(23.5 - 9, abs=1)


def test_a_preview_whose_scans_have_moved(stages, tmp_path):
    fine = stages[1]
    preview = replace(
        fine,
        displacement=fine.displacement[:, ::2, ::2, ::2],
        mask=fine.mask[::2, ::2, ::2],
        step=2,
        voxel_size=None,
        reference=None,
        deformed=None,
    )
    mf.export_report(preview, tmp_path / "report.html")
    text = html.fromstring((tmp_path / "report.html").read_bytes()).text_content()
    for words in ("one crack, up to 1.5 voxels", "1/2 resolution", "scans were not found"):
        assert words in text
