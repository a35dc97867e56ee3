"""The public names, and the examples of the manual."""

import re
from pathlib import Path

import pytest

import canonloc_ros


def test_every_exported_name_loads_and_no_other():
    assert all(callable(getattr(canonloc_ros, name)) for name in canonloc_ros.__all__)
    with pytest.raises(AttributeError, match="cold_start"):
        _ = canonloc_ros.cold_start


def test_the_examples_in_the_manual_run(capsys):
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})

    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "('tag',) [[3. 4.]] ('localized',) certified"
    assert lines[3] == "0.2 [[3. 4.]]"
    assert lines[4] == "[[2.11491]] -1.02951 True converged"
    assert lines[5] == "[[3.1 4.1]]"
