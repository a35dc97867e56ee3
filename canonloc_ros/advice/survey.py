"""What there is to say of a survey that runs beside the tracks."""

from __future__ import annotations

import math

import numpy as np

from canonloc_ros.advice.findings import describe_terms
from canonloc_ros.arrays import Floats
from canonloc_ros.model.calibration import Calibration

NOT_YET = "it stands still, and there are too few readings so far to place it"
DOUBTFUL = "the anchors' places are too uncertain so far; they are refined as it moves about"


def failed(why: str) -> str:
    return f"The survey failed, and will be tried again: {why}."


def calibrated(offsets: list[float], scale: float) -> list[str]:
    """`offsets` are those of the devices."""
    devices = np.array(offsets if len(set(offsets)) > 1 else [])
    found = Calibration(2.0 * float(np.mean(offsets or 0.0)), scale - 1.0, devices=devices)
    return [f"{describe_terms(found)} The survey corrects for that."] if found else []


def crowded(limit: int) -> str:
    return f"No survey is made: there are over {limit} anchors and still devices."


def knocked(name: str, before: Floats, after: Floats, is_exact: bool) -> str:
    remedy = (
        "It is taken as exact: correct its coordinates, or give it a sigma to have it placed again."
        if is_exact
        else "It is placed again; save the survey to keep that."
    )
    return (
        f"{name} seems to have moved by {math.dist(before, after):.1f} m, from "
        f"({before[0]:.1f}, {before[1]:.1f}) to ({after[0]:.1f}, {after[1]:.1f}). {remedy}"
    )
