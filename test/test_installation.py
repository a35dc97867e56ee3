"""An install from a wheel has what `ros2 launch` and `ros2 run` look for."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_a_wheel_installs_launch_files_and_ros_executables(tmp_path):
    pytest.importorskip("pip")
    pytest.importorskip("wheel")
    source, venv = tmp_path / "source", tmp_path / "venv"
    litter = shutil.ignore_patterns(".*", "build", "install", "log", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, ignore=litter)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, source], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    # pip runs in the new environment, which borrows it and the dependencies from this one.
    borrowed = [path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")]
    packages = sysconfig.get_path("purelib", "posix_prefix", {"base": str(venv)})
    Path(packages, "borrowed.pth").write_text("\n".join(borrowed))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    install = [venv / "bin" / "python", *pip[1:], "install", "--ignore-installed", *offline]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True, env=environment, cwd=venv)

    share = venv / "share" / "canonloc"
    assert (venv / "share/ament_index/resource_index/packages/canonloc").exists()
    for folder, target in (
        ("launch", share),
        ("config", share),
        ("worlds", share),
        ("canonloc_ros", packages),
    ):
        for file in filter(Path.is_file, (source / folder).rglob("*")):
            assert Path(target, file.relative_to(source)).is_file()
    executables = sorted(path.name for path in (venv / "lib" / "canonloc").iterdir())
    assert executables == sorted(path.name for path in (venv / "bin").glob("canonloc*"))
    command = [venv / "lib" / "canonloc" / "canonloc", "--help"]
    usage = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=venv)
    assert usage.returncode == 0 and "solve" in usage.stdout
