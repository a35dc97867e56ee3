"""Mapping beside tracking: the tracks take the map as fixed, and a batch fit renews it at times.

Klein and Murray, "Parallel tracking and mapping for small AR workspaces", ISMAR 2007.
"""
