"""Keeps launch_testing's pytest plugin to the launch tests.

It imports every test module while listing the files. One module that skips itself, for want of an
optional package, would then skip all the tests.
"""

import pytest

if hasattr(pytest, "version_tuple"):  # pytest 7 and later

    @pytest.hookimpl(tryfirst=True)
    def pytest_pycollect_makemodule(module_path, parent):
        if "generate_test_description" in module_path.read_text(encoding="utf-8"):
            return None
        return pytest.Module.from_parent(parent, path=module_path)
