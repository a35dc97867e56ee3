"""Real recordings through the tracker, from a cold start and with only facts of the site given."""

from functools import cache

import pytest
from cli_harness import canonloc_json

SETS = {
    "tiers_swarm": (("--offset", "device", "--side", "2,3"), 0.20),
    "ntu_drone": ((), 0.18),
    "hanyang_nlos": ((), 1.15),
}


@cache
def converted(folder):
    files = ("--anchors", folder / "anchors.csv", "--truth", folder / "truth.csv")
    return canonloc_json("eval", folder / "ranges.csv", *files, *SETS[folder.name][0])


@pytest.mark.parametrize("name", SETS)
def test_a_moving_set_is_within_its_limit(shared_data, name):
    result = converted(shared_data / "sets" / name)
    assert result["rmse"] <= SETS[name][1]
    assert result["availability"] >= 0.95
