import doctest
from importlib import import_module

import pytest


@pytest.mark.parametrize("name", ["approximate", "distance", "feasibility"])
def test_the_docstrings_examples_print_what_they_say(name):
    failed, attempted = doctest.testmod(import_module(f"spectrad.approximation.{name}"))
    assert attempted and not failed
