"""Positions from ranges alone."""

from canonloc_ros.solver.coldstart.seat import Seats, seat
from canonloc_ros.solver.coldstart.start import cold_start

__all__ = ["Seats", "cold_start", "seat"]
