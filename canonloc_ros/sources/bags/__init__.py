"""ROS 1 and ROS 2 bags, read and written without a ROS installation."""

from canonloc_ros.sources.bags.reader import Bag, is_bag
from canonloc_ros.sources.bags.storage import Topic
from canonloc_ros.sources.bags.writer import BagWriter

__all__ = ["Bag", "BagWriter", "Topic", "is_bag"]
