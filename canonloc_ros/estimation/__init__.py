"""One update, and the static solve and the tracker that drive it."""
