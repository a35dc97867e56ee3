"""Rigid bodies, and where on them their antennas sit."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from canonloc_ros.arrays import Floats
from canonloc_ros.errors import InputError
from canonloc_ros.model.layout import checked_anchors


def checked_body(
    name: str,
    antennas: Mapping[Any, Any],
    bodies: Mapping[str, Mapping[str, Floats]],
    anchors: Collection[str],
) -> dict[str, Floats]:
    """The lever arms (3,) by id as text. `bodies` and `anchors` are those known so far."""
    try:
        arms = checked_anchors(antennas)
    except InputError as error:
        raise InputError(f"body {name}: {str(error).replace('anchor', 'antenna', 1)}") from None
    if not arms:
        raise InputError(f"body {name} needs at least one antenna")
    for device in (name, *arms):
        if device in anchors:
            raise InputError(f"{device} is an anchor, so it cannot be part of body {name}")
        for other, taken in bodies.items():
            if other != name and (device == other or device in taken):
                raise InputError(f"{device} cannot belong to both body {other} and body {name}")
    return {antenna: np.pad(arm, (0, 3 - len(arm))) for antenna, arm in arms.items()}
