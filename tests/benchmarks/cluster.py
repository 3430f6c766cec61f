"""What a stream costs a cluster, in CPU time, memory and bytes: python -m tests.benchmarks.cluster

It prints the sizing table of docs/cluster.md, in three minutes.
It starts Ray in a network namespace of its own, so it needs Linux and the extra `cluster`.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from tests.cluster.namespace import offline_ray, ray_cluster, run_isolated
from tests.cluster.running import Sharded
from tests.service.harness import RATE, tone
from tests.service.web.fakes import fetch

CHANNELS, BLOCK, INTERVAL = 3, 250, 10
FEW, MANY = 10, 110
WARM_UP, MEASURED = 62, 30  # seconds. By then a stream has its full size, and its baseline.
CONFIG = f'interval = {INTERVAL}\nbaseline = 40\nworkers = 1\nstate_dir = "state"'


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def load(front, streams, first_frame):
    """(Front's CPU share, shard's with its solver, spectra a second, shard's memory), bytes a spectrum."""
    shard = psutil.Process(front.processes()[0])
    parts = [psutil.Process(front.process.pid)], [shard, *shard.children()]
    blocks = round((WARM_UP + MEASURED) * RATE / BLOCK)
    signal = tone(50, blocks * BLOCK, CHANNELS).astype("f4")
    sizes, before, began = [], None, time.monotonic()
    with front.sensor() as sensor, front.listener() as listener:
        for start in range(0, len(signal), BLOCK):
            if start == WARM_UP * RATE:
                sizes, before = [], np.array([cpu_seconds(part) for part in parts])
            for number in range(streams):
                sensor.send(f"motor-{number}", signal[start : start + BLOCK], index=first_frame + start)
            while (left := began + (start + BLOCK) / RATE - time.monotonic()) > 0:
                if listener.socket.poll(1000 * left):
                    sizes.append(len(listener.socket.recv_multipart()[1]))
    used = (np.array([cpu_seconds(part) for part in parts]) - before) / MEASURED
    memory = sum(process.memory_info().rss for process in parts[1])
    return np.array([*used, len(sizes) / MEASURED, memory]), np.mean(sizes)


def series_of_a_stream(front):
    metrics = fetch(f"http://{front.json('/api/shards')[0]['targets'][0]}/metrics").body
    return metrics.count(b'stream="motor-0"')


def rounded(value, unit):
    """Two digits, and for bytes a prefix."""
    prefixes = ["", "k", "M", "G", "T"] if unit.startswith("B") else [""]
    power = min(int(np.log10(max(value, 1)) // 3), len(prefixes) - 1)
    digits = float(f"{value / 1000**power:.2g}")
    return f"{digits:,.6f}".rstrip("0").rstrip(".") + f" {prefixes[power]}{unit}".rstrip()


def measure():
    with offline_ray(), ray_cluster(workers=1), tempfile.TemporaryDirectory() as folder:
        with Sharded(Path(folder), CONFIG) as front:
            few, _ = load(front, FEW, 0)
            many, spectrum_bytes = load(front, MANY, round((WARM_UP + MEASURED) * RATE))
            lost = sum(front.discovered("spectrad_frames_lost_total").values())
            series = series_of_a_stream(front)
        checkpoint_bytes = np.mean([file.stat().st_size for file in Path(folder).glob("state/*.checkpoint")])
    front_cpu, shard_cpu, spectra, memory = (many - few) / (MANY - FEW)
    if lost or spectra < 0.9 / INTERVAL:
        sys.exit(f"too busy to measure: {lost:g} frames lost, a spectrum each {1 / spectra:.1f} s")
    rows = {
        "Shards' CPU": (shard_cpu, "cores"),
        "Shards' memory": (memory, "B"),
        "Front's CPU": (front_cpu, "cores"),
        "Samples in": (4 * CHANNELS * RATE, "B/s"),
        "Spectra out, to each consumer of all": (spectrum_bytes / INTERVAL, "B/s"),
        "Checkpoints, on disk": (checkpoint_bytes, "B"),
        "Prometheus series": (series, ""),
    }
    print("| | A stream, measured | 10,000, extrapolated | 1,000,000, extrapolated |\n|---|---|---|---|")
    for name, (cost, unit) in rows.items():
        print("|", " | ".join([name, *(rounded(cost * count, unit) for count in (1, 1e4, 1e6))]), "|")
    print(f"\nEach shard, with its one solver process, needs {rounded(few[3] - FEW * memory, 'B')} besides.")


if __name__ == "__main__":
    if sys.argv[1:] == ["isolated"]:
        measure()
    else:
        result = run_isolated([sys.executable, "-m", __spec__.name, "isolated"], timeout=400)
        print(result.stdout, end="")
        sys.exit(result.stderr if result.returncode else 0)
