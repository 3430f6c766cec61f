"""Long runs: `python -m tests.benchmarks.soak [PART]`. Exits with 1 if a target is missed."""

import argparse
import json
import statistics
import tempfile
import time

import numpy as np
import psutil

from spectrad import Tracker
from tests.benchmarks.daemon import processes, vibration
from tests.benchmarks.report import Row, show, verdict
from tests.service.harness import RATE, Sensor, Service, strongest, tone

CONFIG = """
interval = 0.5
memory = 5
baseline = 5
checkpoint_interval = 1
state_dir = "state"
stale_after = 1
evict_after = 3
bands = [[40, 60]]
[streams.healthy]
stale_after = 600
[limits]
message_bytes = 500_000
"""
BLOCK = 50


def tracker_soak(frames=10**9):
    """The same long block over and over: once the start is forgotten, every pass must end in one spectrum."""
    # A prime length meets the tracker's chunks differently in each pass. But it would also shift the survey's
    # segments, which changes the spectrum by chance, so the survey gets a whole number of them.
    return [looped(1_000_003, frames, detail=False), looped(1 << 20, frames, detail=True)]


def looped(length, frames, detail):
    block = vibration(length, 4) + np.float64(1000)
    tracker, passes = Tracker(RATE, 4, bands=[(40, 60)], detail=detail), -(-frames // len(block))
    tracker.update(block)
    tracker.update(block)
    first, worst = tracker.solve(), 0.0
    for number in range(passes):
        tracker.update(block)
        if number % 50 == 0 or number == passes - 1:
            spectrum = tracker.solve()
            worst = max(
                worst, np.abs(spectrum.psd / first.psd - 1).max() if spectrum.status == "ok" else np.inf
            )
    work = f"{passes * len(block):.1e} frames through a Tracker, with an offset of 1,000, {detail=}"
    return Row(work, f"the PSD moved by at most {worst:.0e}", "", "", verdict("1e-4", worst < 1e-4))


def misbehave(sensor, step, rng, signal):
    """One block for each of several streams, each with its own vice."""
    index = step * BLOCK
    block = signal[index % len(signal) :][:BLOCK]
    spoiled = block.copy()
    if rng.random() < 0.05:
        spoiled[rng.integers(BLOCK)] = rng.choice([np.nan, np.inf, 1e30])
    if step // 200 % 2:
        spoiled[:, 2] = 0
    sensor.send("healthy", block, index=index)
    sensor.send("dirty", spoiled, index=index)
    for _ in range(rng.choice([0, 1, 2], p=[0.05, 0.9, 0.05])):
        sensor.send("lossy", block, index=index, time=rng.uniform(0, 2e9))
    sensor.send("restarting", block, index=index % 7000)
    sensor.send("changing", block[:, : 1 + step // 60 % 3], index=index)
    sensor.send(f"passing-{step // 30}", block, index=index)
    sensor.socket.send_multipart([rng.bytes(4), rng.bytes(rng.integers(2000))])
    if step % 100 == 0:
        sensor.send("large", np.zeros(100_000))


def disturb(service, step):
    """Faults of the connections and of the daemon's own processes."""
    if step % 40 == 39:
        service.request("/metrics")
        service.request("/api/spectrum?stream=healthy")
        service.spectrum("healthy")
    if step % 200 == 100:
        with Sensor(service.listen, linger=1000).wait() as visitor:
            visitor.send("huge", np.zeros(500_000))
    # Only early: a process that is replaced again and again could hide a leak.
    if step == 100:
        processes(service)[1].kill()


def daemon_soak(seconds=600):
    rng, resident = np.random.default_rng(0), []
    signal, steps = tone(50, 100_000, channels=3).astype("f4"), int(seconds * RATE / BLOCK)
    with tempfile.TemporaryDirectory() as folder, Service(folder, config=CONFIG) as service:
        sensor = service.sensor()
        service.listener(rcvhwm=1)  # never read
        start = time.monotonic()
        for step in range(steps):
            time.sleep(max(0, start + step * BLOCK / RATE - time.monotonic()))
            misbehave(sensor, step, rng, signal)
            disturb(service, step)
            try:
                resident.append(sum(member.memory_info().rss for member in processes(service)))
            except psutil.NoSuchProcess:
                continue
        last = service.spectrum("healthy", steps * BLOCK)
        unharmed = last["status"] == "ok" and abs(strongest(last) - 50) < 0.1 and not last["notes"]
        faults = service.metric("faults_total")
        healthy = service.request("/healthz")[0] == 200
    # The first fifth is for the queues and the allocator to fill.
    _, early, _, _, late = (statistics.median(part) / 1e6 for part in np.array_split(resident, 5))
    change, work = late / early - 1, f"{seconds:g} s of the daemon under mixed faults"
    return [
        Row(
            work,
            f"resident memory {late:.0f} MB in the last fifth",
            f"{early:.0f} MB in the second",
            f"{change:+.1%}",
            verdict("within 5%", abs(change) < 0.05),
        ),
        Row(
            "A healthy stream beside them",
            f"{last['frames']} frames, a peak at {strongest(last):.2f} Hz",
            f"{steps * BLOCK} frames sent, 50 Hz",
            "",
            verdict("unharmed", unharmed and healthy and not faults),
        ),
    ]


def restore_soak(lives=5, steps=3000):
    """The same faults, unpaced. Each life takes over twice 65,536 frames of each stream, and is killed."""
    rng, signal = np.random.default_rng(1), tone(50, 100_000, channels=3).astype("f4")
    restored = faults = harmed = lost = 0
    with tempfile.TemporaryDirectory() as folder:
        for life in range(lives):
            with Service(folder, config=CONFIG) as service:
                restored += service.metric("checkpoints_total", outcome="restored")
                sensor, first = service.sensor(), life * steps
                for step in range(first, first + steps):
                    misbehave(sensor, step, rng, signal)
                    if step % 100 == 99:
                        service.await_metric("frames_total", (step + 1 - first) * BLOCK, stream="healthy")
                [held] = (
                    row for row in json.loads(service.request("/api/streams")[1]) if row["name"] == "healthy"
                )
                last = service.spectrum("healthy", held["frames"])
                harmed += last["status"] != "ok" or abs(strongest(last) - 50) > 0.1
                # Every frame sent is either in the estimate or was counted as lost.
                lost += held["frames_lost"]
                harmed += held["frames"] + lost != (first + steps) * BLOCK
                faults += service.metric("faults_total")
                service.kill()
    return [
        Row(
            f"{lives - 1} restores under mixed faults, and {steps * BLOCK:,} frames a stream after each",
            f"{restored:.0f} streams restored, {faults:.0f} internal faults",
            "",
            "",
            verdict(
                "no fault, a healthy stream unharmed", restored >= lives - 1 and not faults and not harmed
            ),
        )
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("tracker", "daemon", "restores"))
    parser.add_argument("--frames", type=float, default=1e9)
    parser.add_argument("--seconds", type=float, default=600)
    args = parser.parse_args()
    rows = tracker_soak(int(args.frames)) if args.part in (None, "tracker") else []
    rows += daemon_soak(args.seconds) if args.part in (None, "daemon") else []
    rows += restore_soak() if args.part in (None, "restores") else []
    return not show(rows)


if __name__ == "__main__":
    raise SystemExit(main())
