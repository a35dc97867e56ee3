"""Tables of ranges and positions, read as people save them and written to read back exactly."""

from canonloc_ros.sources.tables.bodies import read_bodies
from canonloc_ros.sources.tables.places import read_anchors, read_heights, read_odometry, read_truth
from canonloc_ros.sources.tables.ranges import read_ranges
from canonloc_ros.sources.tables.writer import (
    TableWriter,
    write_anchors,
    write_site_map,
    write_table,
)

__all__ = [
    "TableWriter",
    "read_anchors",
    "read_bodies",
    "read_heights",
    "read_odometry",
    "read_ranges",
    "read_truth",
    "write_anchors",
    "write_site_map",
    "write_table",
]
