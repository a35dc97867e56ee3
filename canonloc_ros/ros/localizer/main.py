"""The executable canonloc_node."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from typing import Any

from canonloc_ros.ros.process import run_node


def main() -> int:
    # A robot has few cores, and the worker processes inherit this.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    arguments, files = _without_parameter_files(sys.argv)

    def create() -> Any:
        # Slow to import, so signals are handled first.
        from canonloc_ros.ros.localizer.node import Localizer

        return Localizer(files)

    return run_node(create, arguments)


def _without_parameter_files(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The arguments for rcl, and the parameter files, which the node reads by itself."""
    arguments, files, rest = [], [], list(argv)
    while rest:
        if rest[0] == "--params-file" and len(rest) > 1:
            files.append(rest[1])
            del rest[:2]
        else:
            arguments.append(rest.pop(0))
    return arguments, files


if __name__ == "__main__":
    sys.exit(main())
