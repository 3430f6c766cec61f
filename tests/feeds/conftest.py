import pytest

from tests.feeds.rig import Receiver


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver
