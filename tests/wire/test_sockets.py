import errno
import socket

import pytest
import zmq

from spectrad import Sender, Subscriber


@pytest.fixture
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("ipc") / "s"  # short, as a socket's path must be


def assert_reachable(sender):
    with zmq.Context() as context, context.socket(zmq.SUB) as peer:
        peer.rcvtimeo = 30_000
        peer.subscribe(b"")
        peer.connect(sender.endpoint)
        sender.send([1.0])
        assert peer.recv_multipart()[0] == b"pump"


def test_a_users_file_or_link_is_not_replaced(path):
    path.write_text("a year of measurements")
    link = path.with_name("link")
    link.symlink_to(path.with_name("nowhere"))
    for taken, what in ((path, "a file"), (link, "a link"), (path.parent, "a directory")):
        with pytest.raises(OSError, match=f"cannot bind ipc://{taken}: {what} that is not a socket"):
            Subscriber(f"ipc://{taken}", bind=True)
    assert path.read_text() == "a year of measurements" and link.is_symlink()


def test_a_live_socket_stays_with_its_owner(path):
    with Sender(f"ipc://{path}", "pump", 100, timeout=30) as owner:
        with pytest.raises(OSError, match="another process listens there") as refusal:
            Sender(f"ipc://{path}", "fan", 100)
        assert refusal.value.__cause__.errno == errno.EADDRINUSE
        assert_reachable(owner)


def test_a_live_datagram_socket_is_not_taken_for_a_dead_one(path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as owner:
        owner.bind(str(path))
        with pytest.raises(OSError, match="another process listens there"):
            Sender(f"ipc://{path}", "pump", 100)


def test_a_dead_socket_is_reused(path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    assert path.is_socket()
    with Sender(f"ipc://{path}", "pump", 100, timeout=30) as sender:
        assert_reachable(sender)
