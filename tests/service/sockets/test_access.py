"""CURVE on input and output."""

import pytest
import zmq

from spectrad.wire.curve import read_key_pair, write_keys
from tests.service.harness import Embedded, Listener, Sensor, eventually, free_endpoint, pack, strongest, tone

CONFIG = """
[curve]
secret_key = "daemon.key_secret"
senders = "senders"
subscribers = ["viewer.key"]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curve")
    for name in ("daemon", "senders/sensor", "viewer", "stranger"):
        write_keys(folder / name)
    return folder


@pytest.fixture(scope="module")
def keys(folder):
    def options(name):
        if name is None:
            return {}
        own, daemon = (read_key_pair(folder / f"{who}.key_secret") for who in (name, "daemon"))
        return {
            "curve_publickey": own.public,
            "curve_secretkey": own.secret,
            "curve_serverkey": daemon.public,
        }

    return options


@pytest.fixture(scope="module")
def remote():
    return free_endpoint()


@pytest.fixture(scope="module")
def guarded(folder, keys, remote):
    with Embedded(folder, CONFIG, subscribe=[remote]) as service:
        service.sensor(**keys("senders/sensor")).play("listed", tone(50, 2000))
        service.await_metric("frames_total", 2000, stream="listed")
        yield service


def test_listed_clients_send_and_receive(guarded, keys):
    message = guarded.listener(**keys("viewer")).until(lambda message: message["frames"] == 2000)
    assert strongest(message) == pytest.approx(50, abs=0.2)


def test_a_listed_sender_may_bind(guarded, keys, remote):
    with Sensor(remote, bind=True, **keys("senders/sensor")).wait() as sensor:
        sensor.send("bound", tone(50, 100))
        guarded.await_metric("frames_total", 100, stream="bound")


@pytest.mark.parametrize("who", [None, "stranger", "viewer"])
def test_an_unlisted_sender_injects_nothing(guarded, keys, who):
    before = guarded.metric("messages_rejected_total", reason="access")

    def refused():
        with Sensor(guarded.listen, **keys(who)) as intruder:
            assert not intruder.socket.poll(200)
            intruder.socket.send_multipart([b"intruder", pack(tone(50, 100))], zmq.NOBLOCK)
        return guarded.metric("messages_rejected_total", reason="access") > before

    eventually(refused)
    assert guarded.metric("frames_total", stream="intruder") is None
    assert guarded.metric("messages_rejected_total", reason="size") == 0


@pytest.mark.parametrize("who", [None, "stranger", "senders/sensor"])
def test_an_unlisted_subscriber_gets_nothing(guarded, keys, who):
    with (
        Listener(guarded.publish, **keys(who)) as intruder,
        Listener(guarded.publish, **keys("viewer")) as viewer,
    ):
        assert viewer.receive()
        assert intruder.receive(0.3) is None
