"""Solver processes, the order of turns, and what the daemon tells its supervisor."""

import json
import os
import socket
import threading

import psutil
import pytest

from spectrad.service import status
from spectrad.service.solving.scheduler import Scheduler
from tests.service.harness import Embedded, Service, eventually, tone


@pytest.fixture(scope="module")
def systemd(tmp_path_factory):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.bind(str(tmp_path_factory.mktemp("sd") / "notify"))
        link.settimeout(30)
        yield link


@pytest.fixture(scope="module")
def supervised(tmp_path_factory, systemd):
    config = "workers = 1\ninterval = 0.05\nsolve_timeout = 3\nstale_after = 600\nlog_format = 'json'"
    env = os.environ | {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "400000"}
    with Service(tmp_path_factory.mktemp("supervised"), config=config, env=env) as service:
        assert systemd.recv(64) == b"READY=1"
        yield service
        pending(systemd)
        assert service.stop() == 0
        assert pending(systemd)[-1] == b"STOPPING=1"


def pending(systemd, wait=0.0):
    """The notifications that are queued, and those that follow within `wait` of each other."""
    systemd.settimeout(wait)
    try:
        received = []
        while len(received) < 1000 and (wait == 0 or len(received) < 2):
            received.append(systemd.recv(64))
    except (BlockingIOError, TimeoutError):
        pass
    return received


def worker_of(service):
    [worker] = psutil.Process(service.process.pid).children()
    return worker


def test_a_worker_holds_none_of_the_daemons_sockets_and_misses_its_ctrl_c(supervised):
    worker = worker_of(supervised)
    assert worker.net_connections("inet") == []
    assert os.getpgid(worker.pid) != os.getpgid(supervised.process.pid)
    assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"


def test_a_dead_worker_is_replaced_and_its_frames_are_still_published(supervised):
    restarts = supervised.metric("worker_restarts_total")
    worker_of(supervised).kill()
    supervised.sensor().send("orphan", tone(50, 1000))
    assert supervised.spectrum("orphan", 1000)["status"] == "ok"
    assert supervised.metric("worker_restarts_total") == restarts + 1
    entries = [json.loads(line) for line in supervised.log().splitlines()]
    assert {"level": "error", "stream": "orphan", "event": "solve_failed"}.items() <= entries[-1].items()


@pytest.mark.slow
def test_a_hung_worker_fails_health_and_the_watchdog_until_it_is_replaced(supervised, systemd):
    sensor = supervised.sensor()
    sensor.send("hung", tone(50, 1000))
    supervised.spectrum("hung", 1000)
    assert (supervised.request("/healthz")[0], supervised.request("/readyz")[0]) == (200, 200)
    worker_of(supervised).suspend()
    sensor.send("hung", tone(50, 1000))
    eventually(lambda: "solvers are stuck" in supervised.request("/healthz")[1])
    assert supervised.request("/healthz")[0] == 503
    pending(systemd)
    assert pending(systemd, 0.6) == []

    sensor.send("hung", tone(50, 1000))
    supervised.await_metric("frames_total", 3000, stream="hung")
    assert supervised.spectrum("hung", 3000)["status"] == "ok"
    assert supervised.request("/healthz")[0] == 200
    assert pending(systemd, 30) == [b"WATCHDOG=1"] * 2
    assert supervised.metric("solves_skipped_total") > 0


def test_nothing_is_solved_while_nothing_comes(supervised):
    listener = supervised.listener("idle")
    supervised.sensor().send("idle", tone(50, 1000))
    first = listener.receive()
    published = supervised.metric("last_spectrum_timestamp_seconds", stream="idle")
    while repeat := listener.receive(0.3):
        assert repeat["seq"] == first["seq"]
    assert supervised.metric("last_spectrum_timestamp_seconds", stream="idle") == published


def test_health_fails_while_the_ingest_loop_is_stuck(monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(status, "STUCK_SECONDS", 0.3)
    monkeypatch.setattr("spectrad.service.streams.intake.Intake.accept", lambda *_: release.wait(30))
    with Embedded() as daemon:
        daemon.sensor().send("stuck", tone(50, 100))
        eventually(lambda: daemon.status.streams() and daemon.status.health() == "the ingest loop is stuck")
        release.set()
        eventually(lambda: daemon.status.health() is None)


def longest_waits(costs, interval=1.0, duration=600.0):
    """On simulated time, with one solver: the longest that each stream went without a spectrum."""
    scheduler, now, last, longest = Scheduler(), 0.0, dict.fromkeys(costs, 0.0), dict.fromkeys(costs, 0.0)
    for name, cost in costs.items():
        scheduler.add(name, 0.0, cost, None, 0.0)
    while now < duration:
        now = max(now, scheduler.next_due([0]))
        name, _ = scheduler.pop(now, [0])
        scheduler.add(name, now + interval, costs[name], 0, 0.0)
        now += costs[name]
        longest[name], last[name] = max(longest[name], now - last[name]), now
    return {name: max(longest[name], now - last[name]) for name in costs}


def test_costly_streams_delay_a_cheap_one_by_about_one_solve_and_do_not_starve():
    waits = longest_waits({f"cheap{n}": 0.01 for n in range(20)} | {f"costly{n}": 5.0 for n in range(3)})
    assert max(wait for name, wait in waits.items() if "cheap" in name) < 12
    assert max(waits.values()) < 45


def test_an_overloaded_solver_is_shared_evenly():
    assert max(longest_waits(dict.fromkeys(range(100), 0.05)).values()) == pytest.approx(5.0)
