import queue
import stat
from contextlib import suppress

import pytest
import zmq
import zmq.auth

from spectrad import Sender, Subscriber
from spectrad.cli import main
from spectrad.wire.curve import Gatekeeper, read_allowed_keys, read_key_pair, read_public_key, write_keys
from tests.service.harness import eventually
from tests.wire.messages import message_of, publish, sends


@pytest.fixture
def guarded(tmp_path):
    """Makes sockets that admit only "friend". Refused keys arrive on `guarded.refused`."""
    for name in ("daemon", "allowed/friend", "stranger"):
        write_keys(tmp_path / name)
    context, sockets = zmq.Context(), []

    def make(kind, allowed="allowed"):
        socket = context.socket(kind)
        sockets.append(socket)
        socket.linger, socket.rcvtimeo = 0, 30_000
        keys = read_key_pair(tmp_path / "daemon.key_secret")
        gatekeeper.guard(socket, keys, read_allowed_keys([tmp_path / allowed]))
        return socket

    make.refused = queue.Queue()
    make.keys = lambda name: {
        "server_key": tmp_path / "daemon.key",
        "secret_key": tmp_path / f"{name}.key_secret",
    }
    gatekeeper = Gatekeeper(context, make.refused.put)
    yield make
    for socket in sockets:
        socket.close()
    gatekeeper.close()
    context.term()


def test_only_a_listed_subscriber_gets_spectra(guarded, tmp_path):
    socket = guarded(zmq.XPUB)
    endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
    with Subscriber(endpoint, **guarded.keys("stranger")) as stranger, Subscriber(endpoint) as plain:
        assert guarded.refused.get(timeout=30).encode() == read_public_key(tmp_path / "stranger.key")
        with Subscriber(endpoint, **guarded.keys("allowed/friend")) as friend:
            publish(socket, message_of())
            assert friend.receive(30)["stream"] == "pump"
        assert stranger.receive(0.1) is None
        assert plain.receive(0) is None


@pytest.mark.parametrize("sender_binds", [True, False])
def test_only_a_listed_sender_is_heard(guarded, sender_binds):
    socket = guarded(zmq.SUB)
    socket.subscribe(b"")

    def sender(name, timeout):
        if not sender_binds:
            socket.bind("tcp://127.0.0.1:*")
        endpoint = "tcp://127.0.0.1:*" if sender_binds else socket.last_endpoint.decode()
        client = Sender(endpoint, name, 10, bind=sender_binds, timeout=timeout, **guarded.keys(name))
        if sender_binds:
            socket.connect(client.endpoint)
        socket.poll(200)
        return client

    with sender("stranger", 0.1) as stranger, pytest.raises(TimeoutError):
        guarded.refused.get(timeout=30)
        stranger.send([1.0])
    with sender("allowed/friend", 30) as friend:
        friend.send([1.0])
    assert socket.recv_multipart()[0] == b"allowed/friend"


def test_keys_makes_a_private_pair_that_pyzmq_reads_and_never_overwrites(tmp_path, capsys):
    assert main(["keys", str(tmp_path / "pump.1")]) == 0
    secret_file = tmp_path / "pump.1.key_secret"
    public, secret = zmq.auth.load_certificate(secret_file)
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate(tmp_path / "pump.1.key") == (public, None)
    assert stat.S_IMODE(secret_file.stat().st_mode) == 0o600
    assert secret.decode() not in capsys.readouterr().out
    assert main(["keys", str(tmp_path / "pump.1")]) == 2
    assert zmq.auth.load_certificate(secret_file) == (public, secret)


def test_a_wrong_key_file_is_named(tmp_path):
    public, _ = write_keys(tmp_path / "pump")
    with pytest.raises(ValueError, match="no secret key"):
        read_key_pair(public)
    with pytest.raises(ValueError, match="both"):
        Subscriber("tcp://127.0.0.1:*", bind=True, server_key=public)
    public.write_text('public-key = "short"')
    with pytest.raises(ValueError, match="not a CURVE key file"):
        read_public_key(public)


def test_a_refused_subscriber_says_so_once_and_gets_in_when_it_is_listed(guarded, tmp_path, caplog):
    socket = guarded(zmq.XPUB)
    endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
    with Subscriber(endpoint, **guarded.keys("stranger")) as spectra:
        eventually(lambda: spectra.receive(0.05) or guarded.refused.qsize() >= 2)
        socket.close()
        socket = guarded(zmq.XPUB, allowed="stranger.key")
        eventually(lambda: binds(socket, endpoint))
        eventually(lambda: spectra.receive(0.05) or socket.poll(0))
        publish(socket, message_of())
        assert spectra.receive(30)["stream"] == "pump"
        eventually(lambda: spectra.receive(0.05) or "admitted" in caplog.text)
    assert caplog.text.count("refused this client: its public key is not listed") == 1


def test_a_refused_sender_says_so_and_gets_in_when_it_is_listed(guarded, caplog):
    socket = guarded(zmq.SUB)
    endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
    with Sender(endpoint, "pump", 10, bind=False, timeout=0.1, **guarded.keys("stranger")) as sender:
        eventually(lambda: sends(sender, [1.0]) or "not listed" in caplog.text)
        with pytest.raises(TimeoutError, match="refused this client"):
            sender.send([1.0])
        socket.close()
        socket = guarded(zmq.SUB, allowed="stranger.key")
        socket.subscribe(b"")
        eventually(lambda: binds(socket, endpoint))
        eventually(lambda: socket.poll(0) or sends(sender, [1.0]))
        assert socket.recv_multipart()[0] == b"pump"


@pytest.mark.parametrize(("server_key", "cause"), [(None, "need CURVE"), ("stranger.key", "server key")])
def test_missing_keys_and_a_wrong_server_key_are_named(guarded, tmp_path, caplog, server_key, cause):
    endpoint = f"tcp://127.0.0.1:{guarded(zmq.XPUB).bind_to_random_port('tcp://127.0.0.1')}"
    keys = guarded.keys("allowed/friend") | {"server_key": tmp_path / server_key} if server_key else {}
    with Subscriber(endpoint, **keys) as spectra:
        eventually(lambda: spectra.receive(0.05) or cause in caplog.text)


def binds(socket, endpoint):
    """A closed socket frees its port a moment later."""
    with suppress(zmq.ZMQError):
        return socket.bind(endpoint)
