"""The entry point: runs one command and turns whatever ends it into an exit status."""

from __future__ import annotations

import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from canonloc_ros.cli.arguments import parse
from canonloc_ros.cli.terminal import say
from canonloc_ros.errors import InputError, SolverError

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE, TERMINATED = 1, 2, 130, 141, 143


def main(argv: Sequence[str] | None = None) -> int:
    if sys.stdout is None or sys.stderr is None:  # closed by the caller, as with `2>&-`
        nowhere = io.StringIO()
        sys.stdout, sys.stderr = sys.stdout or nowhere, sys.stderr or nowhere
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may not fit the locale
    try:
        with _exit_on_terminate():
            arguments = parse(sys.argv[1:] if argv is None else argv)
            # Each command imports only what it needs, so that help and mistakes are instant.
            importlib.import_module(f"canonloc_ros.cli.{arguments.module}").run(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return BROKEN_PIPE
    except Exception as error:
        if os.environ.get("CANONLOC_DEBUG"):
            raise
        status, message = _explain(error)
        say(f"error: {message}")
        if isinstance(error, OSError) and not error.filename:
            _discard_output()
        return status
    return 0


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, SolverError):
        return FAILED, f"the solver failed: {error}"
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return FAILED, f"{where}{error.strerror or error}"
    if isinstance(error, ModuleNotFoundError):
        return FAILED, f"this needs the Python module {error.name}, which is not installed"
    if isinstance(error, MemoryError):
        return FAILED, "out of memory"
    return FAILED, (
        f"{type(error).__name__}: {error}. This is a fault in canonloc; "
        "run it again with CANONLOC_DEBUG=1 to see where."
    )


def _discard_output() -> None:
    """Keep Python's last flush from failing as the one before did."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


@contextmanager
def _exit_on_terminate() -> Iterator[None]:
    """Unwind on SIGTERM, which removes outputs that are only partly written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
