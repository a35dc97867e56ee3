"""Every setting, defined once. ROS parameters, CLI options and docs derive from here."""
