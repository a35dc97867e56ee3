"""Which nodes the ranges determine, and how well."""

from canonloc_ros.solver.geometry.assessment import assess
from canonloc_ros.solver.geometry.result import Geometry, Reason, Status

__all__ = ["Geometry", "Reason", "Status", "assess"]
