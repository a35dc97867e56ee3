"""Ids and time: the link graph, the motion prior, the tracker and the static solve."""
