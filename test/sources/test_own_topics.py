"""The node's own message formats and the stamp rule, on real rclpy messages."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from canonloc_ros.sources.config import Config
from canonloc_ros.sources.decoder import Decoder

sensor_msgs = pytest.importorskip("sensor_msgs.msg")
geometry_msgs = pytest.importorskip("geometry_msgs.msg")
NOW = 1000.0
CODES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


def decoder():
    said = []
    return Decoder(Config(), said.append), said


def reading(frame_id="007:A", value=5.0, stamp=NOW, **fields):
    message = sensor_msgs.Range(range=value, **fields)
    message.header.frame_id = frame_id
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(stamp * 1e9), 10**9)
    return message


def cloud(kinds=None, order="<", gap=0, height=1, row_gap=0, ids=(1, 2, 3, 4)):
    kinds = kinds or {"from": "i4", "to": "i4", "range": "f4"}
    values = {"from": ids, "to": [5, 6, 7, 8], "range": [1.5, 2.5, 3.5, 4.5], "sigma": [0.25] * 4}
    offsets = np.cumsum([gap] + [np.dtype(kind).itemsize + gap for kind in kinds.values()]).tolist()
    layout = {"names": list(kinds), "formats": [order + kind for kind in kinds.values()]}
    points = np.zeros(4, {**layout, "offsets": offsets[:-1], "itemsize": offsets[-1]})
    for name in kinds:
        points[name] = values.get(name, 9)
    rows = points.view(np.uint8).reshape(height, -1)
    message = sensor_msgs.PointCloud2(
        height=height,
        width=4 // height,
        point_step=points.itemsize,
        row_step=rows.shape[1] + row_gap,
        is_bigendian=order == ">",
        data=np.pad(rows, ((0, 0), (0, row_gap))).tobytes(),
        fields=[
            sensor_msgs.PointField(name=name, offset=offset, datatype=CODES[kind], count=1)
            for (name, kind), offset in zip(kinds.items(), offsets, strict=False)
        ],
    )
    message.header.stamp.sec = int(NOW)
    return message


def test_a_range():
    message = reading(stamp=NOW - 0.05)
    if has_variance := hasattr(message, "variance"):
        message.variance = 0.25
    got = decoder()[0].own("ranges")(message, NOW).readings
    assert (got.first[0], got.second[0], got.ranges[0]) == ("007", "A", 5.0)
    assert got.times[0] == pytest.approx(NOW - 0.05)
    np.testing.assert_equal(got.sigmas, [0.5 if has_variance else np.nan])


def test_bad_ranges_are_counted_and_said_once():
    source, said = decoder()
    read = source.own("ranges")
    for frame_id in ("", "A", "A:", ":B", "A:B:C", " : ", "A" * 300 + ":B"):
        assert read(reading(frame_id), NOW) is None
    assert read(reading(value=31.0, max_range=30.0), NOW) is None
    assert source.dropped == {"bad_frame_id": 7, "outside_limits": 1}
    assert len(said) == 2 and "FROM:TO" in said[0]


@given(
    names=st.permutations(["from", "to", "range", "sigma", "rssi"]),
    ids=st.sampled_from(sorted(CODES)),
    real=st.sampled_from(["f4", "f8"]),
    order=st.sampled_from("<>"),
    gap=st.integers(0, 3),
    height=st.sampled_from([1, 2, 4]),
    row_gap=st.integers(0, 5),
)
def test_clouds_of_any_layout(names, ids, real, order, gap, height, row_gap):
    kinds = {name: ids if name in ("from", "to") else real for name in names}
    got = decoder()[0].own("range_batch")(cloud(kinds, order, gap, height, row_gap), NOW).readings
    assert got.first.dtype == np.int64
    assert (got.first.tolist(), got.second.tolist()) == ([1, 2, 3, 4], [5, 6, 7, 8])
    assert (got.ranges.tolist(), got.sigmas.tolist()) == ([1.5, 2.5, 3.5, 4.5], [0.25] * 4)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.fields.pop(),
        lambda m: m.fields.append(m.fields[0]),
        lambda m: m.data.pop(),
        lambda m: setattr(m, "width", 2**32 - 1),
        lambda m: setattr(m, "height", 0),
        lambda m: setattr(m, "point_step", 0),
        lambda m: setattr(m.fields[2], "offset", 9),
        lambda m: setattr(m.fields[0], "datatype", 0),
        lambda m: setattr(m.fields[0], "count", 2),
    ],
)
def test_malformed_clouds_are_refused_and_counted(spoil):
    source, said = decoder()
    message = cloud()
    spoil(message)
    assert source.own("range_batch")(message, NOW) is None
    assert source.dropped == {"malformed_cloud": 1} and len(said) == 1


@pytest.mark.parametrize("bad", [1.5, np.nan, 2.0**24])
def test_float_ids_must_be_exact(bad):
    message = cloud({"from": "f4", "to": "f4", "range": "f4"}, ids=(1, 2, 3, bad))
    assert decoder()[0].own("range_batch")(message, NOW) is None


def test_anchors():
    source, said = decoder()
    message = geometry_msgs.TransformStamped(child_frame_id="007")
    message.header.frame_id = "/site"
    message.transform.translation.x = 388096.123456789
    (place,) = source.own("anchors")(message, NOW).anchors
    assert place[:4] == ("007", (388096.123456789, 0.0), NOW, "site") and not said
    message.transform.translation.z = float("nan")
    assert source.own("anchors")(message, NOW) is None
    assert source.dropped == {"bad_anchor": 1}


@pytest.mark.parametrize("stamp", [0.0, NOW - 3, NOW + 3, 1.7e9])
def test_zero_and_far_stamps_give_way_to_the_receive_time(stamp):
    source, said = decoder()
    read = source.own("ranges")
    assert [read(reading(stamp=stamp), NOW + k).readings.times[0] for k in (0, 1)] == [1000, 1001]
    assert len(said) == 1 and "receive time" in said[0]
    assert source.restamped == {"ranges": 2}


def test_a_backlog_is_not_restamped_as_new():
    source, said = decoder()
    read = source.own("ranges")
    read(reading(), NOW)
    assert read(reading(stamp=NOW + 1), NOW + 20).readings.times[0] == NOW + 1
    assert not said
