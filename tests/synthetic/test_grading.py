import numpy as np
import pytest

from napari_morphflow.synthetic import Crack
from napari_morphflow.synthetic.assembly import Part
from napari_morphflow.synthetic.cases.case import Trial
from napari_morphflow.synthetic.grading import Answers, grade_cracks, grade_field
from napari_morphflow.synthetic.parts import ball, shifting


@pytest.fixture(scope="module")
def cracked():
    cracks = [Crack(opening=width, offset=z, roughness=0) for width, z in ((1, -6.2), (0.5, 6.2))]
    return Trial(0, 40).of_scene(cracks=cracks)


@pytest.fixture(scope="module")
def stone():
    return Trial(0, 40).of_parts(
        [Part(), Part(ball((0, 0, 0), 9), shifting((1, 0, 0)))], bodies=[1]
    )


def true_labels(case):
    return np.where(case.mask & (case.distance < 0.5), case.nearest, 0)


def graded(case, labels, bias=0.0):
    means = {1: (1 + bias, 0.01), 2: (0.5, 0.01), 3: (0.5, 0.01)}
    return grade_cracks(Answers.of(case), labels, case.opening + bias, case.sliding, means)


def test_the_true_cracks_get_full_marks(cracked):
    counts = {"cracks": 2, "found": 2, "apart": 2, "false": 0}
    rest = {"cover": 100, "means": 100, "opening": 0, "sliding": 0}
    assert graded(cracked, true_labels(cracked)) == counts | rest


def test_a_wrong_opening_shows_in_its_error_and_in_its_honesty(cracked):
    figures = graded(cracked, true_labels(cracked), bias=0.03)
    assert figures["opening"] == pytest.approx(0.03, abs=1e-6)
    assert figures["means"] == 50


def test_missed_merged_and_misplaced_cracks_count(cracked):
    labels = true_labels(cracked)
    for wrong, expected in [
        (0 * labels, (0, 0, 0, 0)),
        (labels * (labels == 1), (1, 1, 0, 50)),
        (np.minimum(labels, 1), (2, 0, 0, 100)),
        (np.roll(labels, 4, axis=0), (0, 0, 2, 0)),
    ]:
        figures = graded(cracked, wrong)
        assert tuple(figures[name] for name in ("found", "apart", "false", "cover")) == expected


def test_any_crack_is_false_where_there_is_none():
    case = Trial(0, 24).of_scene()
    labels = np.zeros(case.mask.shape, int)
    labels[12] = 3
    assert graded(case, labels) == {"cracks": 0, "found": 0, "apart": 0, "false": 1}


def test_a_body_that_is_left_behind_is_wrong_and_sure_unless_the_uncertainty_says_so(stone):
    answers, field = Answers.of(stone), stone.displacement.copy()
    field[0] -= np.where(stone.body, 1, 0.01)
    sure = grade_field(answers, field, np.full(stone.mask.shape, 0.02))
    assert sure["body"] == pytest.approx(1, abs=1e-5)
    assert sure["body_sure"] == 100
    assert sure["within"] == pytest.approx(100 - 100 * answers.body.mean())
    assert sure["sure"] == pytest.approx(100 * answers.body[answers.distance > 2].mean())
    assert sure["ratio"] == pytest.approx(2, rel=1e-3)

    honest = grade_field(answers, field, np.where(stone.body, 0.6, 0.02))
    assert (honest["sure"], honest["body_sure"], honest["within"]) == (0, 0, 100)

    hidden = grade_field(answers, field, np.where(stone.body, np.nan, 0.02))
    assert hidden["unseen"] == pytest.approx(100 * answers.body.mean())
    assert hidden["body"] == sure["body"]
