"""The scoring of benchmarks/trust.py, on answers that are made up."""

import numpy as np
import pytest
from trust import Answer, answer_of, over_rows, scenes_of, score, score_peer, summarize
from trust_scenes import Scene, simulated_rows


def scored(truth, found, bars, warned=False, **known):
    angles = np.array([(each, 0) if np.isscalar(each) else each for each in found]).reshape(-1, 2)
    answer = Answer(angles, np.array(bars, float), ["a warning"] * warned)
    return score(Scene(np.zeros(0), None, truth, **known), answer)


def test_sources_are_paired_across_the_seam_and_a_missed_one_is_infinitely_off():
    result = scored([179, 20, -90], [23, -179], [1, 1.1])
    assert result["error"] == pytest.approx([2, 3, np.inf])
    assert result["coverage"] == [True, False]
    assert result["count"] == result["silently wrong"] == [False]


def test_with_elevation_the_error_is_along_the_great_circle():
    assert scored([[0, 88]], [[180, 89]], [1])["error"] == pytest.approx([3])


@pytest.mark.parametrize(
    ("truth", "found", "bars", "known", "wrong"),
    [
        ([0], [6], [1], {}, True),
        ([0], [6], [1], {"warned": True}, False),
        ([0], [6], [2.1], {}, False),
        ([0], [4], [0.1], {}, False),
        ([0], [6], [1], {"slack": 2}, False),
        ([0], [0, 50], [1, 1], {}, True),
        ([0], [0, 50], [1, 1], {"unlabelled": 1}, False),
        ([0], [50, 0], [1, 1], {"unlabelled": 1}, True),
        ([], [50], [np.inf], {}, True),
        ([], [50], [1], {"unlabelled": 1}, False),
        ([], [], [], {}, False),
    ],
)
def test_what_is_silently_wrong(truth, found, bars, known, wrong):
    assert scored(truth, found, bars, **known)["silently wrong"] == [wrong]


def test_only_a_right_answer_from_a_sound_array_can_have_a_false_warning():
    assert scored([0], [1], [1], warned=True)["false warnings"] == [True]
    assert scored([0], [1], [1])["false warnings"] == [False]
    assert scored([0], [9], [1], warned=True)["false warnings"] == []
    assert scored([0], [1, 40], [1, 1], warned=True)["false warnings"] == []
    assert scored([0], [1], [1], warned=True, warning_due=True)["false warnings"] == []


def test_totals_weigh_trials_or_rows():
    right, empty = [scored([0], [1], [1])] * 3, [scored([0], [], [])]
    pooled, by_row = summarize(right + empty), over_rows([summarize(right), summarize(empty)])
    assert (pooled["count"], by_row["count"]) == (0.75, 0.5)
    assert pooled["error"] == pytest.approx(1)
    assert np.isnan(summarize(empty)["coverage"])
    assert by_row["coverage"] == 1


@pytest.mark.parametrize("name", ["radio: clean line of 8, two sources", "sound: two sources"])
def test_the_library_and_the_peer_share_the_conventions_of_the_scenes(name):
    (row,) = [row for row in simulated_rows() if row.name == name]
    (scene,) = scenes_of(row, "tune", 0)
    result = score(scene, answer_of(scene)) | score_peer(scene)
    assert max(result["error"] + result["peer's error"]) < 2
    assert result["count"] == result["peer's count"] == [True]
