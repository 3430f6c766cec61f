import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from spectrad import Sender, Subscriber
from tests.service.harness import eventually
from tests.wire.messages import bound, message_of, publish, sends


def receive_frames(socket, total, pause=0.0):
    """Decoded without our decoder."""
    blocks, count = [], 0
    while count < total:
        name, payload = socket.recv_multipart()
        message = msgpack.unpackb(payload)
        assert (name, message["index"]) == (b"pump", count)
        array = message["data"]
        blocks.append(np.frombuffer(array["data"], array["dtype"]).reshape(array["shape"]))
        count += len(blocks[-1])
        time.sleep(pause)
    return np.concatenate(blocks)


def send_all(sender, blocks):
    with sender:
        for block in blocks:
            sender.send(block)


def test_a_bound_sender_waits_for_its_subscriber_and_loses_neither_head_nor_tail():
    samples = np.arange(200_000.0).reshape(-1, 2)
    sender = Sender("tcp://127.0.0.1:*", "pump", 100, ["x", "y"], timeout=30)
    with ThreadPoolExecutor() as pool, zmq.Context() as context, context.socket(zmq.SUB) as socket:
        sending = pool.submit(send_all, sender, [samples[:3], samples[3:3], samples[3:]])
        socket.rcvtimeo = 30_000
        socket.connect(sender.endpoint)
        socket.subscribe(b"")
        assert np.array_equal(receive_frames(socket, len(samples)), samples)
        sending.result()


def test_a_lossless_sender_waits_for_a_slow_receiver():
    samples = np.arange(3_000_000.0)
    sender = Sender("tcp://127.0.0.1:*", "pump", 100, timeout=30, lossless=True)
    with ThreadPoolExecutor() as pool, zmq.Context() as context, context.socket(zmq.SUB) as socket:
        sending = pool.submit(send_all, sender, samples.reshape(3000, -1))
        socket.rcvtimeo, socket.rcvhwm = 30_000, 1
        socket.connect(sender.endpoint)
        socket.subscribe(b"")
        assert np.array_equal(receive_frames(socket, len(samples), pause=1e-4)[:, 0], samples)
        sending.result()


def test_a_connecting_sender_that_is_never_closed_delivers_and_imports_no_scipy():
    with bound(zmq.SUB) as (socket, endpoint):
        socket.subscribe(b"pu")
        code = (
            f"import sys, spectrad; sender = spectrad.Sender({endpoint!r}, 'pump', 100, bind=False);"
            "sender.send([1, 2, 3]); sys.exit('scipy' in sys.modules)"
        )
        with subprocess.Popen([sys.executable, "-c", code]) as process:
            assert receive_frames(socket, 3).tolist() == [[1], [2], [3]]
    assert process.returncode == 0


def test_a_subscription_to_another_stream_does_not_start_the_sender():
    with bound(zmq.SUB) as (socket, endpoint):
        socket.subscribe(b"fan")
        with Sender(endpoint, "pump", 100, bind=False, timeout=0.05) as sender:
            for _ in range(3):
                with pytest.raises(TimeoutError, match="nothing subscribed"):
                    sender.send([1.0])
                socket.poll(10)


@pytest.mark.parametrize(
    ("arguments", "block", "cause"),
    [
        ({"rate": 0}, [1], "rate"),
        ({"stream": ""}, [1], "stream"),
        ({"channels": 3}, [1], "list of names"),
        ({"channels": ["x", "y"]}, [1, 2], r"\(frames, 2\)"),
        ({"channels": ["x", "y"], "units": ["g"]}, [[1, 2]], "2 units"),
        ({"units": [1]}, [1], "units must be text"),
        ({}, ["a"], "integers, floats"),
        ({"endpoint": "5555"}, [1], "endpoint"),
    ],
)
def test_a_senders_mistake_is_named(arguments, block, cause):
    with pytest.raises(ValueError, match=cause):
        send_all(Sender(**{"endpoint": "tcp://127.0.0.1:*", "stream": "s", "rate": 1} | arguments), [block])


def test_a_port_in_use_is_named():
    with bound(zmq.SUB) as (_, endpoint), pytest.raises(OSError, match=f"cannot bind {endpoint}"):
        Sender(endpoint, "pump", 100)


def test_a_subscriber_gets_its_own_stream_only():
    with bound(zmq.XPUB) as (socket, endpoint), Subscriber(endpoint, "s1") as spectra:
        assert spectra.receive(0.01) is None
        publish(socket, *map(message_of, ["s10", "s1/a", "s1"]))
        message = next(iter(spectra))
    assert message["stream"] == "s1"
    assert np.array_equal(message["csd"], message_of()["csd"])


@pytest.mark.parametrize("sender_binds", [True, False])
def test_a_lossless_sender_times_out_on_a_stalled_reader_and_then_goes_on_without_loss(sender_binds):
    blocks = iter(np.arange(8e6).reshape(-1, 20_000))
    with bound(zmq.SUB, rcvhwm=1) as (socket, endpoint):
        socket.subscribe(b"")
        endpoint = "tcp://127.0.0.1:*" if sender_binds else endpoint
        with Sender(endpoint, "pump", 100, bind=sender_binds, timeout=0.3, lossless=True) as sender:
            if sender_binds:
                socket.connect(sender.endpoint)
            eventually(lambda: not socket.poll(20) and sends(sender, []))
            with pytest.raises(TimeoutError, match=r"took no samples for 0\.3 s"):
                for block in blocks:
                    sender.send(block)
            with ThreadPoolExecutor() as pool:
                received = pool.submit(receive_frames, socket, block[-1] + 1)
                eventually(lambda: sends(sender, block))
                assert np.array_equal(received.result()[:, 0], np.arange(block[-1] + 1))


def test_a_senders_units_go_with_every_message():
    with bound(zmq.SUB) as (socket, endpoint), ThreadPoolExecutor() as pool:
        socket.subscribe(b"")
        pool.submit(send_all, Sender(endpoint, "pump", 100, bind=False, units="g"), np.ones((2, 3, 2)))
        assert [msgpack.unpackb(socket.recv_multipart()[1])["units"] for _ in range(2)] == [["g", "g"]] * 2


@pytest.mark.parametrize("backlog", [10, 1200])
def test_latest_gives_each_streams_newest_spectrum(backlog):
    with bound(zmq.XPUB, sndhwm=0) as (socket, endpoint), Subscriber(endpoint, latest=True) as spectra:
        assert spectra.receive(0.01) is None
        publish(socket, message_of("slow"), *(message_of("fast", seq=seq) for seq in range(backlog + 1)))
        time.sleep(0.3)  # the stall
        seen = []
        while ("fast", backlog) not in seen:
            message = spectra.receive(30)
            seen.append((message["stream"], message["seq"]))
        assert spectra.receive(0) is None
    # One more is allowed for a machine so busy that the backlog was still on its way.
    assert seen[0] == ("slow", 1) and len(seen) <= 3


def test_a_client_at_the_daemons_other_port_says_so(caplog):
    with bound(zmq.SUB) as (_, endpoint), Subscriber(endpoint) as spectra:
        eventually(lambda: spectra.receive(0.1) or "may be the wrong one" in caplog.text)
