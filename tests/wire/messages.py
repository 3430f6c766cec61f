"""A spectrum message made by hand, and a publisher that stands in for the daemon."""

from contextlib import contextmanager

import numpy as np
import zmq

from spectrad.wire.spectra import encode_spectrum, topic


def message_of(stream="pump", **changes):
    return {
        "version": 1,
        "stream": stream,
        "seq": 1,
        "time": 1.7e9,
        "frames": 4000,
        "rate": 200.0,
        "channels": ["x", "y"],
        "freq": np.array([0.0, 100.0]),
        "psd": np.ones((2, 2)),
        "csd": np.array([[[1, 0.5j], [-0.5j, 1]]] * 2),
        "peaks": [{"channel": 1, "freq": 49.987, "power": 2.0, "width": 0.1}],
        "status": "ok",
        "notes": [],
    } | changes


@contextmanager
def bound(kind, **options):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo = 0, 30_000
        for option, value in options.items():
            setattr(socket, option, value)
        socket.bind("tcp://127.0.0.1:*")
        yield socket, socket.last_endpoint.decode()


def publish(socket, *messages):
    """Waits for a subscriber on this XPUB socket first."""
    socket.recv()
    for message in messages:
        socket.send_multipart([topic(message["stream"]), encode_spectrum(message)])


def sends(sender, block):
    """Whether the block went out within the sender's timeout."""
    try:
        sender.send(block)
    except TimeoutError:
        return False
    return True
