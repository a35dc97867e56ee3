"""The executable canonloc_node."""

from __future__ import annotations

import os
import sys
from typing import Any

from canonloc_ros.ros.localizer.arguments import Arguments
from canonloc_ros.ros.process import run_node


def main() -> int:
    # A robot has few cores, and the worker processes inherit this.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    arguments = Arguments(sys.argv)

    def create() -> Any:
        # Slow to import, so signals are handled first.
        from canonloc_ros.ros.localizer.node import Localizer

        return Localizer(arguments)

    return run_node(create, arguments.for_rcl)


if __name__ == "__main__":
    sys.exit(main())
