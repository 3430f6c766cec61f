"""What a stream costs a cluster, in CPU time, memory and bytes: python -m tests.benchmarks.cluster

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

CHANNELS, BLOCK, INTERVAL = 3, 250, 10
FEW, MANY = 10, 110
WARM_UP, MEASURED = 22, 30  # seconds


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


def measure():
    with offline_ray(), ray_cluster(workers=1), tempfile.TemporaryDirectory() as folder:
        with Sharded(Path(folder), f'interval = {INTERVAL}\nworkers = 1\nstate_dir = "state"') as front:
            few, _ = load(front, FEW, 0)
            many, spectrum_bytes = load(front, MANY, round((WARM_UP + MEASURED) * RATE))
            lost = sum(front.discovered("spectrad_frames_lost_total").values())
            series = len(front.discovered("spectrad_frames_total"))
        checkpoint_bytes = np.mean([file.stat().st_size for file in Path(folder).glob("state/*.checkpoint")])
    front_cpu, shard_cpu, spectra, memory = (many - few) / (MANY - FEW)
    print(
        f"{series} streams of {CHANNELS} channels at {RATE:g} Hz, {BLOCK} frames a message; {lost:g} lost"
    )
    print(f"spectra of a stream   one each {1 / spectra:.1f} s, of {spectrum_bytes / 1e3:.0f} kB")
    print(f"front, per stream     {1e3 * front_cpu:.2f} ms of CPU a second")
    print(f"shard, per stream     {1e3 * shard_cpu:.2f} ms of CPU a second, {memory / 1e6:.2f} MB")
    print(f"shard with {FEW} streams {1e3 * few[1]:.0f} ms of CPU a second, {few[3] / 1e6:.0f} MB")
    print(f"checkpoint            {checkpoint_bytes / 1e3:.0f} kB")


if __name__ == "__main__":
    if sys.argv[1:] == ["isolated"]:
        measure()
    else:
        result = run_isolated([sys.executable, "-m", __spec__.name, "isolated"], timeout=400)
        print(result.stdout, end="")
        sys.exit(result.stderr if result.returncode else 0)
