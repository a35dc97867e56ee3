"""Positions from ranges alone."""

from canonloc_ros.solver.coldstart.start import cold_start
from canonloc_ros.solver.seat import Seats, seat

__all__ = ["Seats", "cold_start", "seat"]
