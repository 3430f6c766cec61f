"""Tests that start Ray. They are not collected with the rest: test_on_ray.py runs them in a namespace."""

import os
import shutil
import signal
import socket
import subprocess
import time
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
import pytest

from spectrad.cluster.placement import shard_of
from spectrad.wire.clients import Sender, Subscriber
from spectrad.wire.curve import write_keys
from tests.cluster.namespace import offline_ray, ray_cluster
from tests.cluster.running import Sharded, cluster_command
from tests.deploy.tools import prometheus
from tests.service.harness import Sensor, Service, eventually, strongest, tone

STREAMS = {f"motor-{number}": 50 + 2 * number for number in range(200)}  # name: its tone, in Hz
FIRST_FRAMES, BLOCK = 4000, 100
INTERVAL, SHARDS = 3, 4
SETTINGS = f"workers = 0\ninterval = {INTERVAL}\ncheckpoint_interval = 2\nstale_after = 600\nmemory = 300\n"


@pytest.fixture(scope="module", autouse=True)
def offline():
    with offline_ray():
        yield


@pytest.fixture(scope="module")
def cluster(offline):
    with ray_cluster(workers=2) as cluster:
        yield cluster


def collect(service, until=lambda message: True):
    """Each stream's first spectrum that satisfies `until`, as a newcomer receives them."""
    found = {}

    def completes(message):
        if until(message):
            found.setdefault(message["stream"], message)
        return len(found) == len(STREAMS)

    with service.listener() as listener:
        listener.until(completes, timeout=60)
    return found


def first_spectra(service):
    sensor = service.sensor()
    for name, freq in STREAMS.items():
        sensor.send(name, tone(freq, FIRST_FRAMES, seed=freq), index=0)
    return collect(service)


def frames_held(service):
    streams = eventually(lambda: len(listed := service.json("/api/streams")) == len(STREAMS) and listed)
    return {stream["name"]: stream["frames"] for stream in streams}


def play_noise_until(front, done):
    """Sends each stream faint noise every second. Returns frames sent, and (time, message) lists."""
    sensor, listener = front.sensor(), front.listener()
    heard, sent, due = defaultdict(list), FIRST_FRAMES, 0
    while not done(heard):
        if time.monotonic() > due:
            for name in STREAMS:
                sensor.send(name, 0.1 * np.random.default_rng(sent).standard_normal(BLOCK), index=sent)
            sent, due = sent + BLOCK, time.monotonic() + 1
        if (message := listener.receive(0.05)) and message["frames"] > FIRST_FRAMES:
            heard[message["stream"]].append((time.monotonic(), message))
    return sent, heard


@pytest.mark.parametrize("address", ["auto", "closed port", "something else"])
def test_no_cluster_is_one_line(tmp_path, address):
    with socket.create_server(("127.0.0.1", 0)) as other:
        if address == "closed port":
            address = "127.0.0.1:6379"
        elif address == "something else":
            address = f"127.0.0.1:{other.getsockname()[1]}"
        command = cluster_command(tmp_path, f'[cluster]\naddress = "{address}"')
        env = os.environ | {"RAY_AUTH_TOKEN": "made-up"}  # without any, Ray would not even try
        result = subprocess.run(command, capture_output=True, text=True, timeout=45, env=env)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1), result.stderr
    assert f"Ray cluster at {address}" in result.stderr


def test_a_missing_token_is_one_line(cluster, tmp_path):
    command = cluster_command(tmp_path, f'[cluster]\naddress = "{cluster.address}"')
    shutil.copy(Path.home() / "ray_bootstrap_config.yaml", tmp_path)
    env = os.environ | {"HOME": str(tmp_path)}  # the same scratch home, but for the token
    result = subprocess.run(command, capture_output=True, text=True, timeout=45, env=env)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert "token" in result.stderr


def test_curve_raw_sources_prometheus_and_a_killed_process(cluster, tmp_path):
    (server, _), (_, client) = write_keys(tmp_path / "server"), write_keys(tmp_path / "client")
    keys = {"server_key": server, "secret_key": client}
    radio = Sensor(bind=True)
    config = f"""
        interval = 0.2
        state_dir = "state"
        checkpoint_interval = 0.2
        curve = {{secret_key = "server.key_secret", senders = "client.key", subscribers = "client.key"}}
        streams.radio = {{rate = 1000, channels = 1, raw = {{subscribe = "{radio.endpoint}", dtype = "f8"}}}}
    """
    with radio, Sharded(tmp_path, config) as front, Subscriber(front.publish, **keys) as subscriber:
        assert len(front.processes()) == 2  # one for each node with CPUs
        radio.wait().socket.send(tone(120, 4000).tobytes())
        assert strongest(subscriber.receive(40)) == pytest.approx(120, abs=0.5)
        with Sender(front.listen, "pump", 1000, bind=False, timeout=40, **keys) as sender:
            sender.send(tone(70, 4000))
        next(message for message in subscriber if message["stream"] == "pump")
        assert front.listener().receive(1) is None
        assert front.request("/api/baseline?stream=pump", "POST")[0] == 200

        eventually(lambda: len(list(tmp_path.glob("state/*.checkpoint"))) == 2)
        os.kill(front.processes()[shard_of("pump", 2)], signal.SIGKILL)
        resumed = next(
            message for message in subscriber if any("checkpoint" in note for note in message["notes"])
        )
        assert strongest(resumed) == pytest.approx(70 if resumed["stream"] == "pump" else 120, abs=0.5)
        assert front.metric("shard_restarts_total") == 1

        with prometheus(tmp_path, "ray/prometheus.yml", front.http.removeprefix("http://")) as query:
            eventually(lambda: len(query("up == 1")) == 3, "the front and both shards to be scraped")
            series = [found["metric"] for found in query("spectrad_frames_total")]
            assert {labels["stream"]: labels["instance"] for labels in series} == {
                name: f"shard-{shard_of(name, 2)}" for name in ("pump", "radio")
            }
            assert len(query("spectrad_shard_up == 1")) == 2
        assert front.stop() == 0


def test_200_streams_survive_a_node_and_a_change_of_shape(cluster, tmp_path):
    with Service(tmp_path / "single", config=SETTINGS) as single:
        expected = first_spectra(single)
    state = f'{SETTINGS}state_dir = "{tmp_path / "state"}"\n'
    table = f'[cluster]\naddress = "{cluster.address}"\n'

    with Sharded(tmp_path / "first", f"{state}{table}shards = {SHARDS}") as front:
        for name, message in first_spectra(front).items():
            np.testing.assert_allclose(message["psd"], expected[name]["psd"], rtol=1e-6)
        assert frames_held(front) == dict.fromkeys(STREAMS, FIRST_FRAMES)
        assert front.json("/api/spectrum?stream=motor-7")["stream"] == "motor-7"
        eventually(lambda: len(list(tmp_path.glob("state/*.checkpoint"))) == len(STREAMS))

        node = next(iter(cluster.worker_nodes))
        raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
        on_node = {child.pid for child in raylet.children(recursive=True)}
        doomed = {shard for shard, pid in front.processes().items() if pid in on_node}
        assert 0 < len(doomed) < SHARDS
        moved = {name for name in STREAMS if shard_of(name, SHARDS) in doomed}
        killed, lives = [], front.processes()

        def kill_and_await_recovery(heard):
            if not killed:
                if len(heard) == len(STREAMS):
                    cluster.remove_node(node, allow_graceful=False)
                    killed.append(time.monotonic())
                return False
            assert time.monotonic() - killed[0] < 60, front.log()
            return all(any("checkpoint" in note for note in heard[name][-1][1]["notes"]) for name in moved)

        sent, heard = play_noise_until(front, kill_and_await_recovery)
        recovered = time.monotonic()
        print(f"every stream was back {recovered - killed[0]:.0f} s after the kill")
        assert {shard for shard, pid in front.processes().items() if pid != lives[shard]} == doomed
        for name in moved:  # only noise has come since the first block, so the tone is from the checkpoint
            message = heard[name][-1][1]
            assert message["freq"][message["psd"][:, 0].argmax()] == pytest.approx(STREAMS[name], abs=1)
        for name in STREAMS.keys() - moved:
            times = [at for at, _ in heard[name]] + [recovered]
            assert max(later - earlier for earlier, later in pairwise(times)) < 3 * INTERVAL

        sensor = front.sensor()
        for name in STREAMS:  # a gap shows once something has come after it
            sensor.send(name, np.zeros(1), index=sent)

        def all_counted():
            rows = front.json("/api/streams")
            return all(row["frames"] + row["frames_lost"] == sent + 1 for row in rows)

        eventually(all_counted, "every frame to be taken in or counted as lost")
        lost = front.discovered("spectrad_frames_lost_total")
        assert lost.keys() == STREAMS.keys()
        assert set() < {name for name in lost if lost[name]} <= moved
        held = frames_held(front)
        assert front.stop() == 0

    with Service(tmp_path / "single-again", config=state) as single:
        assert {name: message["frames"] for name, message in collect(single).items()} == held
    with Sharded(tmp_path / "second", f"{state}{table}shards = 3") as front:
        assert {name: message["frames"] for name, message in collect(front).items()} == held
