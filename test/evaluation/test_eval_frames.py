"""The frame of the poses that `canonloc eval` writes, and their place on the Earth."""

import math

import numpy as np
import pytest
from cli_harness import CORNERS, canonloc, canonloc_json, read_rows, walk, walking_tag

from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.bags import Bag, BagWriter
from canonloc_ros.sources.geodetic import Datum

TIMES = 1 + np.arange(25) / 10


def test_a_written_bag_keeps_the_frame_of_the_anchors(tmp_path):
    pytest.importorskip("rosbags")
    with BagWriter(tmp_path / "run", frame_id="world") as bag:
        for name, corner in CORNERS.items():
            bag.anchor(1.0, name, corner)
        for time in TIMES:
            rows = [("tag", name, math.dist(walk(time), at)) for name, at in CORNERS.items()]
            bag.ranges(time, Readings.from_rows(rows))
    canonloc("eval", tmp_path / "run", "--bag", tmp_path / "poses")
    with Bag(tmp_path / "poses") as bag:
        assert {message.header.frame_id for _, _, message in bag.messages()} == {"world"}


def test_with_a_datum_the_csv_has_degrees_and_still_reads_back_as_truth(tmp_path):
    arguments, poses = (*walking_tag(tmp_path, TIMES), "--datum", "60.45,22.27"), tmp_path / "p.csv"
    canonloc(*arguments, "--csv", poses)
    last = read_rows(poses)[-1]
    position = Datum(60.45, 22.27).to_enu([float(last["latitude"]), float(last["longitude"])])
    assert position == pytest.approx([float(last["x"]), float(last["y"])], abs=1e-3)
    assert "altitude" not in last
    assert canonloc_json(*arguments, "--truth", poses)["rmse"] < 1e-3
