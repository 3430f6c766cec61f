"""Peers that come late, vanish, stall or speak GNU Radio."""

import struct
from contextlib import closing

import numpy as np
import pytest
import zmq

from spectrad.service.sockets.access import Access
from spectrad.service.sockets.publisher import Publisher
from spectrad.service.telemetry.logs import Throttle
from tests.service.harness import (
    ANY_PORT,
    Embedded,
    Listener,
    Sensor,
    eventually,
    free_endpoint,
    strongest,
    tone,
)

RAW = """
[streams.{name}]
rate = 1000
channels = {channels}
raw = {{ subscribe = "{endpoint}", dtype = "{dtype}", tags = {tags} }}
"""


@pytest.fixture(scope="module")
def endpoints():
    return {name: free_endpoint() for name in ("late", "oversize", "plain", "tagged")}


@pytest.fixture(scope="module")
def subscribing(tmp_path_factory, endpoints):
    config = "[limits]\nmessage_bytes = 100_000"
    config += RAW.format(name="plain", endpoint=endpoints["plain"], channels=2, dtype="int16", tags="false")
    config += RAW.format(
        name="tagged", endpoint=endpoints["tagged"], channels=1, dtype="complex64", tags="true"
    )
    senders = [endpoints["late"], endpoints["oversize"]]
    with Embedded(tmp_path_factory.mktemp("subscribing"), config, subscribe=senders) as service:
        yield service


def test_a_publisher_may_start_late_vanish_and_return(subscribing, endpoints):
    signal, refused = tone(50, 3000), subscribing.metric("messages_rejected_total")
    for start in (0, 2000):
        with eventually(lambda: rebind(endpoints["late"])).wait() as sensor:
            sensor.play("late", signal[start : start + 1000], index=start)
            message = subscribing.spectrum("late", 1000 + start / 2)
    assert strongest(message) == pytest.approx(50, abs=0.2)
    assert subscribing.metric("frames_lost_total", stream="late") == 1000
    assert subscribing.metric("messages_rejected_total") == refused


def rebind(endpoint):
    try:
        return Sensor(endpoint, bind=True)
    except zmq.ZMQError:  # ZeroMQ closes the previous socket in the background
        return None


def test_the_daemon_connects_again_after_a_huge_frame(subscribing, endpoints):
    with Sensor(endpoints["oversize"], bind=True).wait() as sensor:
        for count in (1, 2):
            sensor.send("oversize", tone(50, 100))
            sensor.send("oversize", np.zeros(500_000))
            sensor.wait()
            assert subscribing.metric("messages_rejected_total", reason="size") == count
        sensor.send("oversize", tone(50, 100))
        subscribing.await_metric("frames_total", 300, stream="oversize")


def test_a_raw_source_with_or_without_a_key_frame(subscribing, endpoints):
    signal = (1000 * np.hstack([tone(50, 2000), tone(120, 2000, seed=1)])).astype("<i2")
    with Sensor(endpoints["plain"], bind=True).wait() as sink:
        sink.socket.send(signal[:1000].tobytes())
        sink.socket.send_multipart([b"key", signal[1000:].tobytes()])
        peaks = subscribing.spectrum("plain", 2000)["peaks"][:2]
    assert {peak["channel"]: round(peak["freq"]) for peak in peaks} == {0: 50, 1: 120}


def test_a_raw_source_with_tags_reveals_its_losses(subscribing, endpoints):
    signal = (np.exp(-0.2j * np.pi * np.arange(3000)) + tone(0, 3000)[:, 0]).astype("<c8")
    with Sensor(endpoints["tagged"], bind=True).wait() as sink:
        for start in (0, 2000):
            sink.socket.send(
                struct.pack("<HBQQ", 0x5FF0, 1, start, 0) + signal[start : start + 1000].tobytes()
            )
        assert strongest(subscribing.spectrum("tagged", 2000)) == pytest.approx(-100, abs=0.2)
    assert subscribing.metric("frames_lost_total", stream="tagged") == 1000


def test_an_ordinary_sender_cannot_pose_as_a_raw_source(subscribing):
    subscribing.sensor().send("plain", tone(50, 100))
    subscribing.await_metric("messages_rejected_total", 1, reason="name")


@pytest.fixture
def publisher():
    throttle = Throttle()
    with zmq.Context() as context:
        access = Access(context, None, throttle)
        with closing(Publisher(context, ANY_PORT, access, throttle)) as publisher:
            yield publisher


def greeted(publisher, stream=None, **options):
    listener = Listener(publisher.endpoint, stream, **options)
    eventually(lambda: publisher.greet() or listener.socket.poll(5))
    return listener


def drain(listener):
    messages = []
    while listener.socket.poll(300):
        messages.append(listener.socket.recv_multipart())
    return messages


def test_a_late_subscriber_gets_every_one_of_many_streams(publisher):
    for number in range(500):
        publisher.publish(f"s{number}", bytes(10_000))
    with greeted(publisher, rcvhwm=0) as everything:
        eventually(lambda: publisher.flush() or not publisher.has_backlog)
        assert len({topic for topic, _ in drain(everything)}) == 500
    with greeted(publisher, "s1") as one:
        assert [topic for topic, _ in drain(one)] == [b"spectrum/s1/"]


def test_a_stalled_subscriber_delays_nothing_and_holds_little(publisher):
    publisher.publish("s", b"first")
    with greeted(publisher, "s", rcvhwm=1, rcvbuf=4096) as stalled, greeted(publisher) as reader:
        reader.socket.recv_multipart()
        for number in range(300):
            payload = bytes([number % 256]) * 200_000
            publisher.publish("s", payload)
            assert reader.socket.poll(10_000)
            assert reader.socket.recv_multipart()[1] == payload
        assert len(drain(stalled)) < 150


def test_subscribers_may_come_and_go_at_any_moment(publisher):
    publisher.publish("s", b"last")
    for _ in range(30):
        with greeted(publisher, "s") as visitor:
            assert visitor.socket.recv_multipart() == [b"spectrum/s/", b"last"]
