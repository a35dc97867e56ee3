"""Imports `rosbags` on first use. Nothing but bags needs it, and apt does not have it."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from canonloc_ros.errors import InputError


def load(module: str) -> Any:
    """A module of `rosbags` or of one of the codecs that come with it."""
    if module == "zstd":
        module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"bags need the Python package rosbags ({error}); "
            "install it with: PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --upgrade rosbags"
        ) from None
