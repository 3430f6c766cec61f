"""Joins an existing Ray cluster, or says in one line why not."""

import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.util import find_spec

from spectrad.errors import InputError

_CONNECT_SECONDS = 5.0
# How an HTTP/2 client begins, and the type of the frame that a server must answer with.
_HTTP2_PREFACE, _HTTP2_SETTINGS = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"\x04"


@contextmanager
def join_cluster(address: str) -> Iterator[int]:
    """Yields the number of nodes that offer CPUs."""
    if find_spec("ray") is None:
        raise InputError("Ray is not installed; install spectrad with its extra, [cluster]")
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or address
    if address != "auto":
        _require_head_node(address)
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # Left alone, Ray would try for minutes at an address that has gone dead.
    os.environ.setdefault("RAY_NUM_REDIS_GET_RETRIES", "2")
    os.environ.setdefault("RAY_py_gcs_connect_timeout_s", "5")
    import ray

    try:
        with _muted_standard_error():
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:  # Ray raises a different kind for each way to fail
        why = str(error).strip().partition("\n")[0].partition(" Please ")[0]
        raise OSError(f"cluster.address: cannot join a Ray cluster at {address}: {why}") from error
    # Ray prints pages about each lost worker. Its own logs keep them, and ours says what matters.
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        try:
            yield sum(node["Alive"] and "CPU" in node["Resources"] for node in ray.nodes())
        finally:
            ray.shutdown()


def _require_head_node(address: str) -> None:
    """Also refuses Ray's other addresses: "local" starts a cluster, and ray:// stays outside one."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f'cluster.address: expected "auto" or the head node\'s HOST:PORT, got {address!r}')
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as link:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true") and not _speaks_grpc(link):
                raise OSError("something else answers there")
    except OSError as error:
        raise OSError(f"cluster.address: no Ray cluster at {address}: {error.strerror or error}") from None


def _speaks_grpc(link: socket.socket) -> bool:
    """Tells the head node's port from the dashboard's, which is easily given by mistake."""
    link.sendall(_HTTP2_PREFACE)
    return link.recv(4)[3:] == _HTTP2_SETTINGS


@contextmanager
def _muted_standard_error() -> Iterator[None]:
    """Ray's C++ writes a warning for every attempt, straight to the descriptor."""
    descriptor = sys.stderr.fileno()
    saved = os.dup(descriptor)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), descriptor)
        yield
    finally:
        os.dup2(saved, descriptor)
        os.close(saved)
