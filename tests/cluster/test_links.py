"""The front's sockets against real shards, which need no Ray."""

import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq

from spectrad.cluster.links import Dialler, ShardQueue
from spectrad.cluster.relay import Relay
from spectrad.cluster.shard import Address, Plan, Shard
from spectrad.service.config import load_config
from spectrad.service.telemetry.logs import log
from tests.service.harness import ANY_PORT, Listener, Sensor, eventually, pack, strongest, tone
from tests.service.web.fakes import fetch


@pytest.fixture
def stack():
    with ExitStack() as stack:
        stack.callback(setattr, log, "handlers", list(log.handlers))
        stack.callback(log.setLevel, log.level)
        yield stack


@pytest.fixture
def dialler(stack):
    return Dialler(stack.enter_context(zmq.Context()), encrypted=True)


def start_shard(stack, dialler):
    shard = Shard(Plan(load_config(None, {"workers": 0, "interval": 0.05}), 1, None, dialler.key_file), 0)
    stack.callback(shard.stop)
    return shard, shard.report().address


def test_samples_wait_for_a_shard_and_the_oldest_are_dropped_and_counted(stack, dialler):
    dropped = []
    feed = stack.enter_context(closing(ShardQueue(dialler, 200_000, lambda: dropped.append(1))))
    for number in range(500):
        feed.put((b"pump", pack(np.ones(100), index=100 * number)))
        feed.flush()
    assert 190_000 < feed.queued_bytes <= 200_000

    shard, address = start_shard(stack, dialler)
    feed.point_at(address)
    kept = [100 * (500 - len(dropped))]
    eventually(lambda: feed.flush() or [stream["frames"] for stream in shard.report().streams] == kept)
    assert feed.queued_bytes == 0


def test_spectra_come_only_through_the_front(stack, dialler):
    shard, address = start_shard(stack, dialler)
    stranger = stack.enter_context(Listener(address.spectra))
    intruder = stack.enter_context(Sensor(address.samples))
    feed = stack.enter_context(closing(ShardQueue(dialler, 1 << 20, pytest.fail)))
    feed.point_at(address)
    feed.put((b"pump", pack(tone(70, 2000))))
    eventually(lambda: feed.flush() or shard.latest("pump"))

    public = stack.enter_context(dialler.socket(zmq.XPUB, {}))
    public.bind(ANY_PORT)
    relay = stack.enter_context(closing(Relay(dialler, public)))
    relay.point_at(0, address)

    def greeting():
        listener = stack.enter_context(Listener(public.last_endpoint.decode(), "pump"))
        return eventually(lambda: relay.pass_subscriptions() or relay.pass_spectra() or listener.receive(0))

    assert [strongest(greeting()), strongest(greeting())] == pytest.approx([70, 70], abs=0.5)

    assert stranger.receive(0.2) is None
    assert not intruder.socket.poll(0)  # no subscription, so nothing that it sends is delivered
    assert fetch(f"http://{address.metrics}/api/spectrum?stream=pump").status == 404
    assert b'spectrad_frames_total{stream="pump"} 2000' in fetch(f"http://{address.metrics}/metrics").body


def test_a_burst_arrives_whole_and_a_stalled_subscriber_is_left_behind(stack):
    dialler = Dialler(stack.enter_context(zmq.Context()), encrypted=False)
    public = stack.enter_context(dialler.socket(zmq.XPUB, {zmq.SNDHWM: 16}))
    public.bind(ANY_PORT)
    relay = stack.enter_context(closing(Relay(dialler, public)))
    shard = stack.enter_context(Sensor(bind=True))
    relay.point_at(0, Address("", shard.endpoint, "", None, 0))
    healthy = stack.enter_context(Listener(public.last_endpoint.decode()))
    eventually(lambda: relay.pass_subscriptions() or shard.socket.poll(0))
    shard.wait()

    def count_delivered(burst, payload):
        for _ in range(burst):
            shard.socket.send_multipart([b"spectrum/pump/", payload])
        received, deadline = 0, time.monotonic() + 30
        while received < burst and time.monotonic() < deadline:
            relay.pass_spectra()
            while healthy.socket.poll(1):
                received += healthy.socket.recv_multipart()[1] == payload
        return received

    assert count_delivered(200, b"small") == 200
    stack.enter_context(Listener(public.last_endpoint.decode(), rcvhwm=1, rcvbuf=4096))
    eventually(lambda: relay.pass_subscriptions() or shard.socket.poll(0))
    # Far more than the stalled one's buffers hold, in bursts that the healthy one's queue has room for.
    assert [count_delivered(4, bytes(200_000)) for _ in range(30)] == [4] * 30
