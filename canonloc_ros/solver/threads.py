"""Keep BLAS on one thread while solving.

The matrices here are small, so a thread pool costs more than it gives, and on a robot's few
cores its spinning workers starve the rest of the stack.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import canonloc_ros.solver.linear  # noqa: F401  (loads every BLAS that has to be found)

_lock = threading.Lock()
_users = 0
_restore: list[tuple[Any, int]] = []


@cache
def _libraries() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # rosdep cannot install it; OPENBLAS_NUM_THREADS=1 does the same job
        return []
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":  # asking them again would cost every solve
        return [lib for lib in libraries if lib.get_num_threads() > 1]
    return libraries


@contextmanager
def single_thread() -> Iterator[None]:
    """The limit is process-wide, so it is lifted when the last user leaves."""
    global _users
    with _lock:
        if not _users:
            _restore[:] = [(lib, n) for lib in _libraries() if (n := lib.get_num_threads()) > 1]
            for library, _ in _restore:
                library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for library, count in _restore:
                    library.set_num_threads(count)
