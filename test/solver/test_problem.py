"""What `Problem.build` refuses."""

import pytest

from canonloc_ros import InputError, Problem

GOOD = {"n": 1, "anchors": [[0, 0], [4, 0]], "i": [0, 2], "j": [1, 0], "ranges": [2.0, 3.0]}


def test_the_ends_of_a_link_may_come_in_either_order():
    assert Problem.build(**GOOD).j.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"n": -1}, "number of sensors"),
        ({"anchors": [0, 4]}, r"shape \(k, d\)"),
        ({"anchors": [[0, 0], [4, float("nan")]]}, "anchors must be finite"),
        ({"i": [0]}, "each of the 2 ranges"),
        ({"i": [0, 0.5]}, "whole numbers"),
        ({"i": [0, 3]}, "between 0 and 2"),
        ({"j": [1, 1]}, "link 1 must have a sensor"),
        ({"ranges": [2.0, -3.0]}, "negative"),
        ({"ranges": [2.0, "far"]}, "ranges must be numbers"),
        ({"sigmas": 0.0}, "sigmas must be positive"),
        ({"sigmas": [1, 2, 3]}, "one per link"),
        ({"weights": -1.0}, "weights must not be negative"),
        ({"heights": [1.0, 2.0]}, "heights must be 1 numbers"),
    ],
)
def test_bad_arrays_are_refused_with_their_cause(change, words):
    with pytest.raises(InputError, match=words):
        Problem.build(**{**GOOD, **change})
