from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

MANIFEST = ElementTree.parse("package.xml").getroot()
# These builds exist for one platform only. Leave them out where a ROS 2 install is sourced.
ROS_WHEELS = '; sys_platform == "linux" and platform_machine == "x86_64"'
GENERATORS = [
    "rosidl-default-generators",
    "rosidl-core-generators",
    "python-cmake-module",
    "ament-package",
    "ament-cmake",
    "ament-cmake-ros",
    "ament-cmake-include-directories",
    "ament-cmake-gmock",
    "ament-cmake-gtest",
    "ament-cmake-pytest",
]


def shared(folder):
    """Install a folder of this repository, subfolders included, under share/canonloc."""
    folders = [name.rstrip("/") for name in glob(f"{folder}/**/", recursive=True)]
    return [
        (f"share/canonloc/{name}", sorted(glob(f"{name}/*.*")))
        for name in folders
        if "__pycache__" not in name
    ]


setup(
    name="canonloc",
    version=MANIFEST.findtext("version"),
    description=" ".join(MANIFEST.findtext("description").split()),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    license=MANIFEST.findtext("license"),
    python_requires=">=3.10",
    packages=find_packages(include=["canonloc_ros*"]),
    package_data={"": ["*.yaml", "*.html", "*.css", "*.js", "py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/canonloc"]),
        ("share/canonloc", ["package.xml"]),
        ("lib/canonloc", sorted(glob("resource/executables/*"))),
        *shared("launch"),
        *shared("config"),
        *shared("worlds"),
    ],
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "PyYAML",
        "threadpoolctl",
        "rosbags>=0.11.9",
        "matplotlib",
        "tqdm",
        "pyproj>=3.3",
        "openpyxl>=3.0.9",
    ],
    extras_require={
        "ros": [
            "ros-jazzy-rclpy[fastrtps]==7.1.6" + ROS_WHEELS,
            "ros-jazzy-common-interfaces==5.3.6" + ROS_WHEELS,
        ],
        "cholmod": ["cvxopt"],  # GPL-3.0-or-later
        # The launch_testing plugin of Jazzy does not load in pytest 9.1.
        "test": [
            "pytest<9.1",
            "hypothesis",
            "psutil",
            "setuptools",
            "wheel",
            "cvxpy",
            "clarabel",
            "evo",
        ],
        "ros-test": ["catkin-pkg", *(f"ros-jazzy-{name}{ROS_WHEELS}" for name in GENERATORS)],
        "benchmark": ["cvxpy", "psutil"],
        "lint": ["ruff~=0.17.0", "mypy~=2.5.0", "types-PyYAML"],
    },
    entry_points={
        "console_scripts": [
            "canonloc = canonloc_ros.cli.main:main",
            "canonloc_node = canonloc_ros.ros.localizer.main:main",
            "canonloc_player = canonloc_ros.ros.player:main",
            "canonloc_simulator = canonloc_ros.ros.simulation.simulator:main",
            "canonloc_radio = canonloc_ros.ros.simulation.radio:main",
            "canonloc_compare = canonloc_ros.ros.simulation.compare:main",
        ]
    },
    zip_safe=False,
)
