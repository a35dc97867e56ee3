"""What the node takes from its command line by itself, before rcl sees it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence


class Arguments:
    def __init__(self, argv: Sequence[str] = ()) -> None:
        self.files: list[str] = []  # of parameters
        self.for_rcl: list[str] = []  # all the rest
        rest = list(argv)
        while rest:
            if rest[0] == "--params-file" and len(rest) > 1:
                self.files.append(rest[1])
                del rest[:2]
            else:
                self.for_rcl.append(rest.pop(0))

    def addressed_to(self, node_name: str) -> set[str]:
        """The parameters that are given as `-p NODE:NAME:=VALUE`."""
        pattern = re.compile(rf"{re.escape(node_name)}:([^:=]+):=")
        pairs = itertools.pairwise(self.for_rcl)
        matches = [pattern.match(rule) for flag, rule in pairs if flag in ("-p", "--param")]
        return {match[1] for match in matches if match}
