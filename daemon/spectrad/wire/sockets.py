"""Binding and connecting, with errors that name the endpoint. Every ZeroMQ bind goes through `attach`."""

import errno
import os
import socket as system
import stat

import zmq

from spectrad.errors import InputError


def attach(socket: zmq.Socket, endpoint: str, *, bind: bool) -> str:
    """Bind or connect. Returns the endpoint with the port really bound, if it was `*` or 0.

    A failure is an OSError. Its `__cause__` has the errno, which is EADDRINUSE where another process
    listens, on a port or on an ipc:// path alike.
    """
    if "://" not in endpoint:
        raise InputError(f"{endpoint!r} is not a ZeroMQ endpoint such as tcp://127.0.0.1:5555")
    # With IPv6 always on, names would resolve to ::1 and miss a peer that is bound to 127.0.0.1.
    socket.ipv6 = "[" in endpoint
    try:
        if not bind:
            socket.connect(endpoint)
            return endpoint
        # ZeroMQ deletes whatever is at an ipc:// path before it binds there.
        refuse_other_file(endpoint)
        _refuse_live_socket(endpoint)
        # ZeroMQ binds to addresses and interfaces, but not to host names.
        socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        action = "bind" if bind else "connect to"
        raise OSError(f"cannot {action} {endpoint}: {zmq.strerror(error.errno or 0)}") from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def refuse_other_file(endpoint: str) -> None:
    """Raise OSError if this is an ipc:// path that holds anything but a socket."""
    path = _existing_path(endpoint)
    if path and not stat.S_ISSOCK(mode := os.lstat(path).st_mode):
        what = "a directory" if stat.S_ISDIR(mode) else "a link" if stat.S_ISLNK(mode) else "a file"
        raise OSError(
            f"cannot bind {endpoint}: {what} that is not a socket exists there; choose another path"
        ) from OSError(errno.EEXIST, os.strerror(errno.EEXIST))


def _refuse_live_socket(endpoint: str) -> None:
    if not (path := _existing_path(endpoint)):
        return
    with system.socket(system.AF_UNIX) as probe:
        probe.setblocking(False)
        outcome = probe.connect_ex(path)
    # Only a refusal proves that the socket's owner is gone. A busy owner gives EAGAIN.
    if outcome in (errno.ECONNREFUSED, errno.ENOENT):
        return
    code = errno.EACCES if outcome == errno.EACCES else errno.EADDRINUSE
    why = "the socket there is another user's" if code == errno.EACCES else "another process listens there"
    raise OSError(f"cannot bind {endpoint}: {os.strerror(code)}; {why}") from OSError(code, os.strerror(code))


def _existing_path(endpoint: str) -> str | None:
    path = endpoint.removeprefix("ipc://")
    return path if path != endpoint and os.path.lexists(path) else None
