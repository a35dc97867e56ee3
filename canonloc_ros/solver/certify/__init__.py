"""Proofs that a point minimises the cost, or bounds on how far it can be from doing so."""

from canonloc_ros.solver.certify.levels import certify, certify_lone
from canonloc_ros.solver.certify.result import Certificate

__all__ = ["Certificate", "certify", "certify_lone"]
