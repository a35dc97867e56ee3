"""The localizer node: from topics to the tracker's process, and back to topics."""
