"""Cooperative range-only localization by the perturbed canonical dual.

    from canonloc_ros import solve
    estimate = solve([("tag", "A", 5.0), ...], anchors={"A": (0, 0), ...})

The names below are the Python API; none of them needs ROS. They load on first use, so that the
command line starts without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from canonloc_ros.errors import InputError as InputError
    from canonloc_ros.errors import SolverError as SolverError
    from canonloc_ros.estimation.static import solve as solve
    from canonloc_ros.estimation.tracker import Tracker as Tracker
    from canonloc_ros.model.estimate import Estimate as Estimate
    from canonloc_ros.model.odometry import Odometry as Odometry
    from canonloc_ros.model.proved import within_ellipse as within_ellipse
    from canonloc_ros.model.readings import Readings as Readings
    from canonloc_ros.settings.localizer import Settings as Settings
    from canonloc_ros.solver.certify import certify as certify
    from canonloc_ros.solver.dual import minimize as minimize
    from canonloc_ros.solver.dual import solve_perturbed as solve_perturbed
    from canonloc_ros.solver.problem import Problem as Problem
    from canonloc_ros.solver.workspace import Workspace as Workspace
    from canonloc_ros.sources.tables import read_anchors as read_anchors
    from canonloc_ros.sources.tables import read_ranges as read_ranges

_HOMES = {
    "Estimate": "model.estimate",
    "InputError": "errors",
    "Odometry": "model.odometry",
    "Problem": "solver.problem",
    "Readings": "model.readings",
    "Settings": "settings.localizer",
    "SolverError": "errors",
    "Tracker": "estimation.tracker",
    "Workspace": "solver.workspace",
    "certify": "solver.certify",
    "minimize": "solver.dual",
    "read_anchors": "sources.tables",
    "read_ranges": "sources.tables",
    "solve": "estimation.static",
    "solve_perturbed": "solver.dual",
    "within_ellipse": "model.proved",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
