"""The daemon's speed and memory, over TCP: `python -m tests.benchmarks.daemon [NAME ...]`.

Each function in `BENCHMARKS` returns rows of (work, ours, peer or target, verdict). The senders run in
this process, on the same cores as the daemon.
"""

import argparse
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from itertools import pairwise

import msgpack
import numpy as np
import psutil
import zmq
from scipy.signal import lfilter

from tests.service.harness import Peer, Sensor, Service, eventually, pack, tone

# The drift score is at work, as it is for all but the first minutes of a stream's life.
BASELINE = "baseline = 1\n"


def verdict(figure, met):
    return f"{figure}: {'met' if met else 'MISSED'}"


def vibration(frames, channels):
    """A line and a resonance over noise, mixed across the channels."""
    rng = np.random.default_rng(0)
    mode = lfilter([1], [1, -1.2, 0.95], rng.standard_normal((frames, channels)), axis=0)
    return (tone(50, frames, channels) + 0.2 * mode @ rng.standard_normal((channels, channels))).astype("f4")


@contextmanager
def daemon(*flags, config=""):
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder, *flags, config=BASELINE + config) as service,
    ):
        sensor = service.sensor(sndhwm=1000)
        sensor.send("warm-up", vibration(2000, 1))
        service.spectrum("warm-up")
        yield service


def processes(service):
    main = psutil.Process(service.process.pid)
    return [main, *main.children()]


def cpu_seconds(members):
    return sum(sum(member.cpu_times()[:2]) for member in members)


class Load:
    """Paced streams through an ordinary PUB queue, which drops what the daemon does not take."""

    def __init__(self, service, streams, channels, rate, block, seconds):
        names = [f"s{number}" for number in range(streams)]
        blocks = vibration(block * (1 + 400_000 // block), channels).reshape(-1, block, channels)
        sensor, listener = service.sensor(sndhwm=1000), service.listener()
        arrivals, steps = defaultdict(list), int(seconds * rate / block) * streams
        cpu, start = [cpu_seconds([member]) for member in processes(service)], time.monotonic()
        for step in range(steps):
            number, stream = divmod(step, streams)
            while listener.socket.poll(
                max(0, 1000 * (start + step / streams * block / rate - time.monotonic()))
            ):
                arrivals[listener.socket.recv_multipart(copy=False)[0].bytes].append(time.monotonic())
            sensor.send(
                names[stream], blocks[(number + 7 * stream) % len(blocks)], index=number * block, rate=rate
            )
        end = time.monotonic()
        self.rate = steps * block / (end - start)
        self.ingest_cpu = (cpu_seconds(processes(service)[:1]) - cpu[0]) / (end - start)
        self.cpu = (cpu_seconds(processes(service)) - sum(cpu)) / (end - start)
        self.megabytes = sum(member.memory_info().rss for member in processes(service)) / 1e6
        # The first spectra are left out: they come after a cold solve each, all at once.
        times = [[*arrivals[f"spectrum/{name}/".encode()], end] for name in names]
        self.refresh = max(max(np.diff(each[1:]), default=seconds) for each in times)
        self.spectra = sum(len(each) - 1 for each in times) / (end - start)
        time.sleep(1)
        self.lost = int(steps * block - (service.metric("frames_total") - 2000))


def large_messages(seconds=10):
    with daemon() as service:
        load = Load(service, streams=1, channels=4, rate=2e6, block=1024, seconds=seconds)
    ours = (
        f"{load.rate / 1e6:.2f} M frames/s, {load.lost} lost, on {load.cpu:.2f} cores; "
        f"spectra at most {load.refresh:.2f} s apart"
    )
    met = load.lost == 0 and load.rate > 1.99e6 and load.refresh < 1.5
    work = "Daemon, 4 channels, 1,024 frames a message"
    return [(work, ours, "2 M frames/s, no loss, a spectrum a second", verdict(f"{load.lost} lost", met))]


def single_frames(messages=300_000, runs=3):
    """Every message is queued before the receiver starts, so the sender's speed plays no part."""
    payloads = [pack(frame[None], index=index) for index, frame in enumerate(vibration(messages, 4))]

    def queue(sensor, name):
        for payload in payloads:
            sensor.socket.send(name, zmq.SNDMORE)
            sensor.socket.send(payload)

    def bare():
        receiver = Peer(zmq.SUB, "tcp://127.0.0.1:*", bind=True)
        receiver.socket.subscribe(b"")
        with receiver, Sensor(receiver.endpoint) as sensor:
            eventually(lambda: not receiver.socket.poll(10) and sensor.socket.poll(10))
            queue(sensor, b"s")
            start = time.perf_counter()
            for _ in payloads:
                _, payload = receiver.socket.recv_multipart()
                msgpack.unpackb(payload)
            return messages / (time.perf_counter() - start)

    def ours(service, name):
        sensor, process = service.sensor(), psutil.Process(service.process.pid)
        process.suspend()
        queue(sensor, name.encode())
        start = time.perf_counter()
        process.resume()
        while service.metric("frames_total", stream=name) != messages:
            time.sleep(0.05)
        return messages / (time.perf_counter() - start)

    with daemon() as service:
        pairs = [(ours(service, f"run{run}"), bare()) for run in range(runs)]
    mine, theirs = map(statistics.median, zip(*pairs, strict=True))
    peer = f"{theirs:,.0f} messages/s, `recv_multipart` and `unpackb` alone"
    ratio = verdict(f"{mine / theirs:.2f} ×, target 0.5 ×", mine >= theirs / 2)
    return [("Daemon, one frame a message", f"{mine:,.0f} messages/s", peer, ratio)]


def many_streams(seconds=30):
    loads = {}
    for streams in (10, 100):
        with daemon("--interval", 2) as service:
            loads[streams] = Load(service, streams, channels=3, rate=1000.0, block=100, seconds=seconds)
    few, many = loads.values()
    ours = (
        f"spectra at most {many.refresh:.2f} s apart, {many.lost} frames lost, "
        f"{many.megabytes:.0f} MB, {many.cpu:.2f} cores"
    )
    # A stream is refreshed each 2 s if it misses no turn; single gaps jitter about the interval.
    met = many.refresh < 3 and many.lost == 0 and many.megabytes < 500
    growth = many.cpu / few.cpu
    return [
        (
            "Daemon, 100 streams × 3 channels × 1 kHz",
            ours,
            "each 2 s, no loss, 500 MB",
            verdict("all three", met),
        ),
        (
            "Daemon, ten times the streams",
            f"{many.cpu:.2f} cores for 100; {(many.megabytes - few.megabytes) / 90:.1f} MB a stream",
            f"{few.cpu:.2f} cores for 10",
            verdict(f"{growth:.1f} ×, target 10 × at most", growth <= 10),
        ),
    ]


def threads_against_processes(seconds=10):
    """Streams that ask for more solves than the machine can give."""
    loads = []
    for workers in (2, 0):
        with daemon("--interval", 0.02, config=f"workers = {workers}") as service:
            loads.append(Load(service, streams=20, channels=4, rate=10_000.0, block=50, seconds=seconds))
    cells = [f"{load.spectra:.0f} spectra/s, {load.lost} frames lost, {load.cpu:.2f} cores" for load in loads]
    ratio = loads[0].spectra / loads[1].spectra
    work = "Daemon, solvers saturated: two processes"
    return [(work, cells[0], f"{cells[1]}, on a thread", verdict(f"{ratio:.1f} ×", ratio > 1))]


def beside_a_costly_stream(seconds=15):
    config = "[streams.costly]\nbands = [[40, 60], [100, 120], [200, 220], [300, 320]]"
    signal, times = vibration(int(1000 * seconds), 16), defaultdict(list)
    with daemon("--interval", 0.5, config=config) as service:
        sensor, listener, start = service.sensor(), service.listener(), time.monotonic()
        for index in range(0, len(signal), 100):
            for name, channels in (("costly", 16), ("cheap", 3)):
                sensor.send(name, signal[index : index + 100, :channels], index=index)
            while message := listener.receive(max(0, start + index / 1000 - time.monotonic())):
                times[message["stream"]].append((time.monotonic(), message["solver"]["seconds"]))
    gap = max(later[0] - earlier[0] for earlier, later in pairwise(times["cheap"]))
    cost = max((solve for _, solve in times["costly"]), default=seconds)
    work = f"Daemon, a cheap stream beside one whose solves take up to {cost:.1f} s"
    return [
        (
            work,
            f"spectra at most {gap:.2f} s apart",
            "an interval of 0.5 s",
            verdict("no turn missed", gap < 1),
        )
    ]


BENCHMARKS = (large_messages, single_frames, many_streams, threads_against_processes, beside_a_costly_stream)


def main():
    by_name = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(by_name)}")
    names = parser.parse_args().names or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no benchmark {unknown.pop()}")
    print("| Work | spectrad | Peer or target | Verdict |\n|---|---|---|---|")
    for name in names:
        for row in by_name[name]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
