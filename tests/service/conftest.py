import pytest

from tests.service.harness import Service

SHARED_CONFIG = """
interval = 0.05
workers = 1
stale_after = 600
baseline = 0

[limits]
message_bytes = 1_000_000
nesting = 8
channels = 64
name_bytes = 64

[streams."brief-*"]
stale_after = 0.3

[streams.brief-evicted]
evict_after = 1

[streams.configured]
rate = 500
channels = ["left", "right"]

[streams."banded-*"]
bands = [{name = "low", low = 40, high = 60}, {name = "high", low = 290, high = 310, focus = false}]
pairs = [[0, 1], [0, 2]]

[streams.iq-band]
bands = [[-130, -110]]

[streams."drift-*"]
memory = 4
baseline = 20

[streams."quick-*"]
memory = 2

[streams."scaled-*"]
bands = [{low = 40, high = 60, focus = false}]
scale = [0.001, -200, 1]
unit = ["g", "", ""]

[streams.scaled-apart]
groups = [[0, 1], [2]]
pairs = [[0, 1], [0, 2]]

[streams.paired]
pairs = [[0, 9], [9, 1]]

[streams.grouped]
groups = [["a", "c"], ["b"]]
pairs = [["a", "c"], ["a", "b"]]
"""


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One daemon for all tests whose faults concern only their own stream. Surviving them is a test too."""
    with Service(tmp_path_factory.mktemp("shared"), config=SHARED_CONFIG) as running:
        yield running
        assert running.metric("messages_rejected_total", reason="internal") == 0, running.log()
        assert running.stop() == 0


@pytest.fixture
def sensor(service):
    with service.sensor() as connected:
        yield connected
