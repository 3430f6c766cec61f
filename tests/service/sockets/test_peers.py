"""Peers of the wrong kind, more peers than file descriptors, and paths that are taken."""

import resource
import socket
from contextlib import ExitStack

import pytest
import zmq

from spectrad.cli import main
from spectrad.service.sockets import connections
from tests.service.harness import Embedded, Peer, Service, eventually, tone


@pytest.mark.parametrize("daemon_binds", [True, False])
def test_a_push_socket_is_named_as_the_cause(caplog, daemon_binds):
    with ExitStack() as stack:
        if daemon_binds:
            daemon = stack.enter_context(Embedded())
            stack.enter_context(Peer(zmq.PUSH, daemon.listen))
        else:
            peer = stack.enter_context(Peer(zmq.PUSH, "tcp://127.0.0.1:*", bind=True))
            daemon = stack.enter_context(Embedded(subscribe=peer.endpoint))
        eventually(lambda: "not PUSH" in caplog.text)
        daemon.sensor().send("pump", tone(50, 1000))
        daemon.spectrum("pump")
        assert daemon.metric("messages_rejected_total", reason="size") == 0


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux to limit another process's files")
def test_out_of_descriptors_the_daemon_says_so_and_its_streams_go_on(tmp_path):
    config = "workers = 0\ninterval = 0.05\nstate_dir = 'state'\ncheckpoint_interval = 0.05"
    with Service(tmp_path, config=config) as service:
        resource.prlimit(service.process.pid, resource.RLIMIT_NOFILE, (128, 128))
        sensor, listener = service.sensor(), service.listener("pump")
        sensor.send("pump", tone(50, 1000))
        listener.receive()
        with ExitStack() as crowd:
            for _ in range(150):
                crowd.enter_context(Peer(zmq.PUB, service.listen, reconnect_ivl=-1))
            service.await_log("out of file descriptors.*ulimit -n")
            written = service.metric("checkpoints_total", outcome="written")
            sensor.send("pump", tone(50, 1000))
            listener.until(lambda message: message["frames"] == 2000)
            eventually(lambda: service.metric("checkpoints_total", outcome="written") > written)
        service.sensor().send("later", tone(50, 1000))
        service.spectrum("later")
        assert service.metric("messages_rejected_total", reason="size") == 0


def test_a_system_that_allows_less_than_its_hard_limit_gives_what_it_can(monkeypatch):
    limits = [(256, resource.RLIM_INFINITY)]

    def like_macos(_, wanted):
        if wanted[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")
        limits.append(wanted)

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", like_macos)
    connections.allow_many_connections()
    assert 8000 < connections.file_limit() <= 10_240


@pytest.mark.parametrize("key", ["listen", "publish"])
def test_an_ipc_path_is_taken_only_from_the_dead(tmp_path_factory, capsys, key):
    path = tmp_path_factory.mktemp("ipc") / "s"
    setting = {key: f"ipc://{path}"}
    path.write_text("a user's notes")
    with pytest.raises(OSError, match=f"{key}: .*not a socket"):
        Embedded(**setting)
    path.with_name("c.toml").write_text(f"{key} = 'ipc://{path}'")
    assert main(["check", str(path.with_name("c.toml"))]) == 2
    assert "not a socket" in capsys.readouterr().err and path.read_text() == "a user's notes"

    path.unlink()
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    with Embedded(**setting) as daemon:
        with pytest.raises(OSError, match="another process listens"):
            Embedded(**setting)
        daemon.sensor().send("pump", tone(50, 1000))
        assert daemon.spectrum("pump")["frames"] == 1000
