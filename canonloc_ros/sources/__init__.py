"""Messages, bags and files, turned into ranges, anchors and truth. Nothing here needs ROS."""
