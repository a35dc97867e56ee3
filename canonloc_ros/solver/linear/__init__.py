"""Cholesky factors of block Laplacians, on the back end that suits their size."""

from canonloc_ros.solver.linear.factor import Factor
from canonloc_ros.solver.linear.pattern import Pattern

__all__ = ["Factor", "Pattern"]
