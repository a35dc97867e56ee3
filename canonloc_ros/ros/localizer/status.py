"""Diagnostic statuses from plain values."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


def status(
    node: str, part: str, level: bytes, message: str, values: Mapping[str, Any]
) -> DiagnosticStatus:
    """Numbers are written so that `float` reads them, and flags, lists and tables as JSON."""
    return DiagnosticStatus(
        level=level,
        name=f"{node}: {part}",
        message=message,
        hardware_id=node,
        values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
    )


def _text(value: Any) -> str:
    if isinstance(value, bool | list | dict):
        return json.dumps(value)
    return f"{value:.12g}" if isinstance(value, float) else str(value)
