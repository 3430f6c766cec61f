"""Refusals: quick, counted by reason, and at no cost to the source."""

import msgpack
import numpy as np
import psutil
import pytest

from spectrad.service.telemetry.metrics import REASONS
from tests.service.harness import Embedded, Sensor, Service, eventually, pack, strongest, tone

BLOCK = tone(50, 100)
MIB = 1 << 20


def nested(depth):
    return [nested(depth - 1)] if depth else 0


BAD = {
    "one frame": ("framing", [b"bad"]),
    "three frames": ("framing", [b"bad", pack(BLOCK), b""]),
    "not msgpack": ("malformed", [b"bad", b"\xc1"]),
    "cut short": ("malformed", [b"bad", pack(BLOCK)[:-40]]),
    "no data": ("data", [b"bad", msgpack.packb({"rate": 1.0})]),
    "objects": ("data", [b"bad", msgpack.packb({"data": {b"nd": True, b"kind": b"O", b"data": b"N."}})]),
    "no rate": ("rate", [b"bad", pack(BLOCK, rate=None)]),
    "negative rate": ("rate", [b"bad", pack(BLOCK, rate=-1.0)]),
    "text index": ("index", [b"bad", pack(BLOCK, index="7")]),
    "empty name": ("name", [b"", pack(BLOCK)]),
    "binary name": ("name", [b"bad\xff", pack(BLOCK)]),
    "long name": ("name", [b"bad" * 30, pack(BLOCK)]),
    "deep": ("nesting", [b"bad", pack(BLOCK, extra=nested(9))]),
    "wide": ("channels", [b"bad", pack(np.zeros((4, 65)))]),
    "large": ("size", [b"bad", pack(np.zeros(150_000))]),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_message_is_counted_and_logged_and_the_daemon_goes_on(service, sensor, case):
    reason, frames = BAD[case]
    before = service.metric("messages_rejected_total", reason=reason)
    sensor.socket.send_multipart(frames)
    sensor.send(f"after {case}", BLOCK)
    service.await_metric("frames_total", 100, stream=f"after {case}")
    assert service.metric("messages_rejected_total", reason=reason) == before + 1
    assert f"rejected a message ({reason})" in service.log()
    assert service.metric("frames_total", stream="bad") is None


def test_a_flood_of_damaged_messages_floods_no_log_and_spares_other_streams(service, sensor):
    rng, good = np.random.default_rng(4), pack(BLOCK[:2], index=0, channels=["a"], time=1.0)
    lines = service.log().count("\n")
    for start in range(0, 2000, 100):
        sensor.send("bystander", tone(50, 2000)[start : start + 100], index=start)
        for _ in range(50):
            damaged = bytearray(good)
            damaged[rng.integers(len(good))] = rng.integers(256)
            sensor.socket.send_multipart([b"fuzzed", damaged])
    assert strongest(service.spectrum("bystander", 2000)) == pytest.approx(50, abs=0.2)
    assert service.log().count("\n") - lines < 25
    assert {sample.labels["reason"] for sample in service.samples("messages_rejected_total")} == set(REASONS)


def test_a_sender_that_connects_is_cut_off_for_a_huge_frame_and_comes_back(service, sensor):
    before = service.metric("messages_rejected_total", reason="size")
    sensor.send("huge", BLOCK)
    service.await_metric("frames_total", 100, stream="huge")
    sensor.send("huge", np.zeros(MIB))
    service.await_metric("messages_rejected_total", before + 1, reason="size")
    sensor.wait().send("huge", BLOCK)
    service.await_metric("frames_total", 200, stream="huge")


def test_a_sender_that_simply_leaves_is_not_blamed(service):
    before = service.metric("messages_rejected_total")
    for number in range(1, 6):
        with service.sensor(linger=5000) as visitor:
            visitor.play("visitor", tone(50, 20_000), index=None)
        service.await_metric("frames_total", 20_000 * number, stream="visitor")
    assert service.metric("messages_rejected_total") == before


def test_past_the_limit_on_streams_only_a_stale_one_makes_room():
    with Embedded(stale_after=600, limits={"streams": 2}, streams={"b": {"stale_after": 0.1}}) as service:
        sensor = service.sensor()
        sensor.send("a", BLOCK)
        sensor.send("b", BLOCK)
        service.await_metric("stream_stale", 1, stream="b")
        for name in ("c", "d", "a"):
            sensor.send(name, BLOCK)
        service.await_metric("frames_total", 200, stream="a")
        assert {sample.labels["stream"] for sample in service.samples("frames_total")} == {"a", "c"}
        assert service.metric("messages_rejected_total", reason="streams") == 1


@pytest.mark.slow
def test_overload_is_shed_and_counted_in_bounded_memory(tmp_path):
    config = f"workers = 0\n[limits]\nmessage_bytes = {4 * MIB}\nqueued_bytes = {16 * MIB}"
    frames, messages = MIB // 4, 200
    payload = pack(np.random.default_rng(5).standard_normal(frames))
    with Service(tmp_path, config=config) as service, Sensor(service.listen).wait() as flood:
        daemon, quiet = psutil.Process(service.process.pid), service.sensor()
        flood.socket.send_multipart([b"flood", payload])
        service.spectrum("flood", frames)
        resident = [daemon.memory_info().rss]
        for _ in range(messages - 1):
            flood.socket.send_multipart([b"flood", payload], copy=False)
            quiet.send("quiet", BLOCK)

        def all_accounted_for():
            resident.append(daemon.memory_info().rss)
            refused = service.metric("messages_rejected_total", reason="overload")
            return service.metric("frames_total", stream="flood") / frames + refused == messages

        eventually(all_accounted_for)
        assert service.metric("messages_rejected_total", reason="overload") > 0
        service.await_metric("frames_total", 100 * (messages - 1), stream="quiet")
        assert max(resident) - resident[0] < 0.4 * messages * len(payload)
