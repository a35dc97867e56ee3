"""Runs nodes as real processes and talks to them over DDS, on loopback in a domain of their own."""

import contextlib
import fcntl
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor

from canonloc_ros.simulation import children

ROOT = Path(__file__).resolve().parents[1]
PATIENCE = 90.0  # s; only a failing test waits this long
LOOPBACK = (
    {"ROS_LOCALHOST_ONLY": "1"}
    if os.environ.get("ROS_DISTRO") == "humble"
    else {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": ""}
)


@contextlib.contextmanager
def free_domain():
    """A domain id that no other test run of this user holds."""
    for offset in range(60):
        domain = 40 + (os.getpid() + offset) % 60
        path = Path(tempfile.gettempdir(), f"canonloc-domain-{os.getuid()}-{domain}.lock")
        with open(path, "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield domain
            return
    raise RuntimeError("every ROS domain that the tests use is taken")


class Process:
    """A command in a process group of its own, with both output streams in one file."""

    def __init__(self, command, environment, log):
        self.log = log
        with open(log, "w") as output:
            self.popen = children.start(["env", *environment, *command], output, output)

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    @property
    def running(self):
        return self.popen.poll() is None

    def wait(self):
        return self.popen.wait(PATIENCE)

    def interrupt(self):
        """Press Ctrl-C, which reaches the whole group. Returns the exit status."""
        os.killpg(self.popen.pid, signal.SIGINT)
        return self.wait()

    def stop(self):
        children.stop([self.popen])
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)


class Network:
    """One ROS domain, the processes started in it, and a probe node that belongs to the test.

    The probe receives only during `until`, `spin` and `call`.
    """

    def __init__(self, domain, folder):
        os.environ.update(LOOPBACK, ROS_LOG_DIR=str(folder))
        self.folder = folder
        self.environment = dict(os.environ, ROS_DOMAIN_ID=str(domain), PYTHONUNBUFFERED="1")
        self.processes = []
        self.context = rclpy.Context()
        self.context.init(args=[], domain_id=domain)
        self.probe = rclpy.create_node("probe", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.probe)

    def run(self, *command, environment=()):
        """Start any command in this domain, with further variables from `environment`."""
        variables = {**self.environment, **dict(environment)}
        paths = [str(ROOT), variables.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        log = self.folder / f"process-{len(self.processes)}.log"
        changed = [f"{k}={v}" for k, v in variables.items() if os.environ.get(k) != v]
        self.processes.append(Process(list(map(str, command)), changed, log))
        return self.processes[-1]

    def start(self, module, parameters=(), *, namespace="/", arguments=(), environment=()):
        """Start `main` of `module` as a ROS executable. `arguments` follow --ros-args."""
        command = [sys.executable, "-c", f"from {module} import main; raise SystemExit(main())"]
        command += ["--ros-args", "-r", f"__ns:={namespace}", *arguments]
        if parameters:
            path = self.folder / f"parameters-{len(self.processes)}.yaml"
            path.write_text(yaml.safe_dump({"/**": {"ros__parameters": dict(parameters)}}))
            command += ["--params-file", path]
        return self.run(*command, environment=environment)

    def listen(self, kind, topic, qos=1000):
        """The list that the topic's messages are appended to."""
        messages = []
        self.probe.create_subscription(kind, topic, messages.append, qos)
        return messages

    def publisher(self, kind, topic, qos=1000, *, subscribers=1):
        """A publisher, once that many subscribers are connected to it."""
        publisher = self.probe.create_publisher(kind, topic, qos)
        self.until(lambda: publisher.get_subscription_count() >= subscribers)
        return publisher

    def call(self, kind, service, **fields):
        client = self.probe.create_client(kind, service)
        try:
            self.until(client.service_is_ready)
            future = client.call_async(kind.Request(**fields))
            self.until(future.done)
            return future.result()
        finally:
            self.probe.destroy_client(client)

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self.executor.spin_once(timeout_sec=left)

    def until(self, condition, doing=None, *, period=0.05, timeout=PATIENCE):
        """Call `doing` every `period` until `condition` returns something true, and return that."""
        end = time.monotonic() + timeout
        while not (result := condition()):
            if time.monotonic() > end:
                outputs = "\n".join(process.output[-3000:] for process in self.processes)
                raise AssertionError(
                    f"not true after {timeout:g} s. The processes said:\n{outputs}"
                )
            if doing:
                doing()
            self.spin(period)
        return result

    def close(self):
        for process in self.processes:
            process.stop()
        self.executor.shutdown()
        self.probe.destroy_node()
        self.context.shutdown()


@contextlib.contextmanager
def open_network(folder):
    with free_domain() as domain, contextlib.closing(Network(domain, folder)) as network:
        yield network
