"""Generates real ROS message packages from test/messages, once per Python environment.

`acme_uwb_msgs` stands for a radio vendor's package. `tf2_msgs` holds `TFMessage` alone and is
generated only where the real package is missing, as it is from the ROS wheels.
"""

import ctypes
import fcntl
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

SOURCES = Path(__file__).with_name("messages")
MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>Messages for the tests of canonloc</description>
  <maintainer email="nobody@example.org">canonloc</maintainer>
  <license>Apache-2.0</license>
  <depend>geometry_msgs</depend>
  <depend>std_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""


def generate():
    """Make the packages importable here. Returns the variables that do so for other processes."""
    if not (shutil.which("cmake") and shutil.which("c++")):
        pytest.skip("generating message types needs cmake and a C++ compiler")
    if not importlib.util.find_spec("ament_package"):
        pytest.skip("generating message types needs the rosidl generators")
    names = ["acme_uwb_msgs"] + ([] if importlib.util.find_spec("tf2_msgs") else ["tf2_msgs"])
    prefix = _cache(names)
    with open(prefix / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (prefix / "complete").exists():
            for name in names:
                _build(name, prefix)
            (prefix / "complete").touch()
    # Type support is opened by its bare name, which finds a library that is already loaded.
    for library in sorted((prefix / "lib").glob("*.so")):
        ctypes.CDLL(str(library))
    sys.path.append(str(prefix / "python"))
    folders = {"PYTHONPATH": "python", "LD_LIBRARY_PATH": "lib", "AMENT_PREFIX_PATH": ""}
    return {name: _prepend(prefix / folder, name) for name, folder in folders.items()}


def _cache(names):
    digest = hashlib.sha256(repr((names, sys.version, np.__version__, sys.prefix)).encode())
    digest.update(os.environ.get("ROS_DISTRO", "").encode())
    for path in [Path(__file__), *sorted(SOURCES.rglob("*.*"))]:
        digest.update(path.read_bytes())
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    prefix = home / "canonloc" / f"messages-{digest.hexdigest()[:12]}"
    prefix.mkdir(parents=True, exist_ok=True)
    return prefix


def _prepend(folder, variable):
    return os.pathsep.join(filter(None, [str(folder), os.environ.get(variable)]))


def _build(name, prefix):
    source = prefix / "src" / name
    shutil.rmtree(source, ignore_errors=True)
    shutil.copytree(SOURCES / name, source)
    shutil.copy(SOURCES / "CMakeLists.txt", source)
    (source / "package.xml").write_text(MANIFEST.format(name=name))
    options = {
        "PACKAGE": name,
        "BUILD_TESTING": "OFF",
        "CMAKE_INSTALL_PREFIX": prefix,
        "CMAKE_INSTALL_RPATH": prefix / "lib",
        "PYTHON_INSTALL_DIR": "python",
        "PYTHON_EXECUTABLE": sys.executable,
        "Python3_EXECUTABLE": sys.executable,
    }
    environment = dict(os.environ, PATH=_prepend(sysconfig.get_path("scripts"), "PATH"))
    ros = os.environ["AMENT_PREFIX_PATH"] if "ROS_DISTRO" in os.environ else sys.prefix
    environment.update(AMENT_PREFIX_PATH=ros, CMAKE_PREFIX_PATH=ros)
    for arguments in (
        ["-S", ".", "-B", "build", *(f"-D{key}={value}" for key, value in options.items())],
        ["--build", "build", "--parallel", "2", "--target", "install"],
    ):
        done = subprocess.run(
            ["cmake", *arguments], cwd=source, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{name} did not build:\n{done.stdout}\n{done.stderr}"
    shutil.rmtree(source)
