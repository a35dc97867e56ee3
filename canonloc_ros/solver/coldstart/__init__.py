"""Positions from ranges alone."""

from canonloc_ros.solver.coldstart.search import cold_start

__all__ = ["cold_start"]
