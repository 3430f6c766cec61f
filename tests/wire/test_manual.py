import pytest

from tests.cli.commands import examples, running
from tests.service.harness import Service


def test_the_senders_and_the_subscriber_in_the_manual(tmp_path):
    with Service(tmp_path, "--interval", 0.1, config="workers = 0") as service:
        sender, subscriber, bare_sender = (
            code.replace("tcp://127.0.0.1:5555", service.listen).replace(
                "tcp://127.0.0.1:5556", service.publish
            )
            for code in examples("wire.md", "python")
        )
        only_two_libraries = "import sys; sys.modules['numpy'] = sys.modules['spectrad'] = None\n"
        for code in (sender, only_two_libraries + bare_sender):
            with running("-c", code) as process:
                assert process.wait(60) == 0, process.stderr.read()
        assert service.spectrum("fan", frames=10_000)["peaks"][0]["freq"] == pytest.approx(120, abs=0.5)
        service.spectrum("pump", frames=10_000)
        with running("-c", subscriber) as process:
            assert process.stdout.readline().startswith("[50")
