"""How fast `spectrad feed` fills a real daemon: `python -m tests.benchmarks.feeds [SECONDS]`.

Each source offers as much as its target rate gives in SECONDS, as fast as it can. The time runs from the
first byte until the daemon has counted the last frame.
"""

import json
import socket
import sys
import tempfile
import time

import psutil

from tests.benchmarks.daemon import cpu_seconds, daemon, vibration
from tests.benchmarks.report import Row, show, verdict
from tests.feeds.rig import Feed, Mosquitto

CHANNELS = 3
TOPICS = 4


def measure(work, target, service, feed, frames, offer):
    """`offer` sends the frames to a feed that has started."""
    process = [psutil.Process(feed.process.pid)]
    before, cpu, start = service.metric("frames_total"), cpu_seconds(process), time.monotonic()
    offer()
    taken, end = 0, time.monotonic()
    while taken < frames and time.monotonic() < end + 5:
        if taken != (taken := service.metric("frames_total") - before):
            end = time.monotonic()
        time.sleep(0.05)
    rate, lost = taken / (end - start), int(frames - taken)
    cores = (cpu_seconds(process) - cpu) / (frames / target)
    figure = f"{rate:,.0f} a second, {lost} lost; the feed takes {cores:.2f} cores at the target"
    return Row(work, figure, "", "", verdict(f"{target:,} a second, no loss", rate >= target and not lost))


def through_a_pipe(work, target, second, seconds, *flags):
    """`second` is the bytes of as many frames as the target."""
    with (
        daemon() as service,
        tempfile.TemporaryDirectory() as folder,
        Feed(folder, "-", "--stream", "s", "--rate", target, "--to", service.listen, *flags) as feed,
    ):
        feed.write(second)
        service.await_metric("frames_total", target, stream="s")
        return measure(work, target, service, feed, target * seconds, lambda: feed.write(second * seconds))


def raw_frames(seconds, target=1_000_000):
    second = (3000 * vibration(target, CHANNELS)).astype("<i2").tobytes()
    work = f"Feed, raw frames of {CHANNELS} × int16"
    return through_a_pipe(work, target, second, seconds, "--dtype", "int16", "--channels", CHANNELS)


def text_rows(seconds, target=50_000):
    second = "".join(
        ",".join(f"{value:.5f}" for value in row) + "\r\n" for row in vibration(target, CHANNELS)
    )
    return through_a_pipe(f"Feed, text rows of {CHANNELS} values", target, second.encode(), seconds)


def mqtt_packet(kind, first_field, rest):
    """Made by hand, because paho publishes more slowly than the feed reads. It must be under 128 bytes."""
    body = len(first_field).to_bytes(2) + first_field + rest
    return bytes([kind, len(body)]) + body


def mqtt_messages(seconds, target=2000):
    frames = vibration(target * seconds, 3).tolist()
    payloads = [json.dumps(dict(zip("xyz", frame, strict=True))).encode() for frame in frames]
    packets = b"".join(mqtt_packet(0x30, b"plant/%d" % (k % TOPICS), each) for k, each in enumerate(payloads))
    # By default the broker drops what a subscriber is 1,000 messages behind on, and this source is not paced.
    settings = "allow_anonymous true\nmax_queued_messages 0"
    with daemon() as service, tempfile.TemporaryDirectory() as folder, Mosquitto(folder, settings) as broker:
        url = f"mqtt://127.0.0.1:{broker.port}/plant/+"
        with (
            Feed(folder, url, "--rate", target / TOPICS, "--to", service.listen) as feed,
            socket.create_connection(("127.0.0.1", broker.port)) as sensor,
        ):
            sensor.sendall(mqtt_packet(0x10, b"MQTT", bytes([4, 2, 0, 0, 0, 0])))  # 3.1.1, a clean session
            feed.await_words("subscribed")
            work = f"Feed, MQTT messages of one JSON frame, on {TOPICS} topics"
            return measure(work, target, service, feed, len(frames), lambda: sensor.sendall(packets))


def rows(seconds=20):
    for benchmark in (raw_frames, text_rows, mqtt_messages):
        yield benchmark(seconds)


if __name__ == "__main__":
    raise SystemExit(not show(rows(*map(int, sys.argv[1:]))))
