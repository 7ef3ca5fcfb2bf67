"""Programs that some tests need. Without one a test is skipped, except in CI, where it fails."""

import os
import shutil

import pytest


def tool(name):
    if path := shutil.which(name):
        return path
    if os.environ.get("CI"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"{name} is not installed")
