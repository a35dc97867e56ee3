"""An executor with one worker process, for work that must not share the node's GIL.

Unlike ProcessPoolExecutor it can be stopped in mid-task, replaces a worker that has died, and
leaves no process behind when the node is killed: the worker exits once its socket closes.
"""

from __future__ import annotations

import importlib
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection, Pipe
from typing import Any

from canonloc_ros.errors import SolverError


class Worker(ThreadPoolExecutor):
    """Runs picklable calls one at a time. The process starts with the first call."""

    def __init__(self, niceness: int = 0) -> None:
        # The process inherits its thread's signal mask, which leaves Ctrl-C to the node.
        super().__init__(1, "worker", signal.pthread_sigmask, (signal.SIG_BLOCK, {signal.SIGINT}))
        self._niceness = niceness
        self._child: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._closed = False
        self._starting = threading.Lock()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._call, fn, args, kwargs)

    def abort(self) -> None:
        """Kill the process. A running call fails with SolverError and the next starts anew."""
        if child := self._child:
            child[0].kill()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        with self._starting:
            self._closed = True
            self.abort()
        super().shutdown(wait=True, cancel_futures=True)
        self._reap()

    def _call(self, *task: Any) -> Any:
        connection = self._connect()
        try:
            connection.send(task)
            error, result = connection.recv()
        except (EOFError, OSError):
            self._reap()
            raise SolverError("the worker process ended before it had finished") from None
        if error is not None:
            raise error
        return result

    def _connect(self) -> Connection:
        with self._starting:
            if self._closed:
                raise SolverError("the worker has been shut down")
            if self._child is None or self._child[0].poll() is not None:
                self._reap()
                ours, theirs = Pipe()
                with theirs:
                    process = subprocess.Popen(
                        [sys.executable, "-m", __name__, str(theirs.fileno()), str(self._niceness)],
                        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                        stdin=subprocess.DEVNULL,
                        pass_fds=[theirs.fileno()],
                    )
                self._child = process, ours
            return self._child[1]

    def _reap(self) -> None:
        child, self._child = self._child, None
        if child:
            child[0].kill()
            child[0].wait()
            child[1].close()


def preload(module: str) -> None:
    """Submit this so that the first real call does not wait for its imports."""
    importlib.import_module(module)


def _serve(connection: Connection) -> None:
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(connection.recv())
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, args, kwargs = tasks.get()
        reply: tuple[Exception | None, Any]
        try:
            reply = None, function(*args, **kwargs)
        except Exception as error:
            reply = error, None
        try:
            connection.send(reply)
        except OSError:
            return


if __name__ == "__main__":
    os.nice(int(sys.argv[2]))
    _serve(Connection(int(sys.argv[1])))
