"""Senders whose clocks are off by a fraction of a second."""

import numpy as np
import pytest

pytest.importorskip("rosbags")
from vendor_messages import build, header, typestore

from canonloc_ros.sources.adapter.source import Source
from canonloc_ros.sources.config import Config
from canonloc_ros.sources.decoder import Decoder

STORE = typestore()
TIMES = 1000 + np.arange(60) / 10


def play(ages, **keys):
    """`ages` maps (topic, link) to its stamps' ages. Returns the ages left, and warnings."""
    said = []
    source = Source("s", {"preset": "canonloc_ranges", **keys})
    decoder = Decoder(Config(sources=(source,)), said.append)
    left = {stream: [] for stream in ages}
    for k, time in enumerate(TIMES):
        for (topic, link), age in ages.items():
            stamp = time - np.broadcast_to(age, TIMES.shape)[k]
            message = build(STORE, "sensor_msgs/Range", {"header": header(stamp, link), "range": 1})
            batch = decoder.adapted(topic, message.__msgtype__)(message, time)
            left[topic, link].append(time - batch.readings.times[0])
    return [np.array(values) for values in left.values()], said


ONE, TWO = ("/pi1/ranges", "T:A1"), ("/pi2/ranges", "T:A2")
NETWORK_DELAY = np.random.default_rng(0).exponential(0.005, len(TIMES))


@pytest.mark.parametrize("offset", [0.7, 0.2, -0.4, 0.95])
def test_a_clock_that_sets_ranges_against_each_other_is_corrected_and_named(offset):
    (two, one), said = play({TWO: offset + NETWORK_DELAY, ONE: 0.004})
    assert np.abs(two[5:] - one[5:]).max() < 0.03
    (warning,) = said
    assert "stamps on /pi2/ranges" in warning and "moved" in warning
    assert float(warning.split()[4]) == pytest.approx(abs(offset), abs=0.02)


def test_one_clock_for_all_ranges_is_named_and_kept():
    left, said = play({ONE: 0.5, TWO: 0.5})
    assert np.concatenate(left) == pytest.approx(0.5)
    (warning,) = said
    assert "0.50 s behind" in warning and "stamp: receipt" in warning


def test_senders_that_share_a_topic_are_named():
    _, said = play({ONE: 0.0, ("/pi1/ranges", "T:A3"): 0.7})
    (warning,) = said
    assert "/pi1/ranges for T:A3 are 0.70 s behind" in warning


@pytest.mark.parametrize(
    "delay",
    [
        0.1,
        np.where(TIMES < 1002, 0.0, 0.6),
        np.resize([0.2, 0.8, 0.4], len(TIMES)),
    ],
    ids=["slight", "after agreement", "scattered"],
)
def test_a_delay_is_not_taken_for_an_offset(delay):
    (_, two), _ = play({ONE: 0.0, TWO: delay})
    assert two == pytest.approx(delay, abs=1e-6)


def test_the_correction_ends_when_the_clock_is_set():
    (_, two), _ = play({ONE: 0.0, TWO: np.where(TIMES < 1002, -0.6, 0.0)})
    assert two[30:] == pytest.approx(0.0, abs=1e-6)


@pytest.mark.parametrize(("keys", "age"), [({"keep_stamps": True}, 0.7), ({"stamp": "receipt"}, 0)])
def test_the_config_settles_it(keys, age):
    (_, two), said = play({ONE: 0.0, TWO: 0.7}, **keys)
    assert two == pytest.approx(age, abs=1e-6) and not said
