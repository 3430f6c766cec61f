"""Outside programs that tests need. Without one a test is skipped, except under .ci/run."""

import os
import shutil

import pytest


def unavailable(reason):
    (pytest.fail if os.environ.get("SPECTRAD_TEST_NEEDS_ALL") else pytest.skip)(reason)


def program(*names):
    """The path of the first that is installed."""
    return next(filter(None, map(shutil.which, names)), None) or unavailable(f"{names[0]} is not installed")
