"""Binding and connecting, with errors that name the endpoint."""

import zmq


def attach(socket: zmq.Socket, endpoint: str, *, bind: bool) -> str:
    """Bind or connect. Returns the endpoint with the port really bound, if it was `*` or 0."""
    if "://" not in endpoint:
        raise ValueError(f"{endpoint!r} is not a ZeroMQ endpoint such as tcp://127.0.0.1:5555")
    # Only on request: with IPv6 on, names resolve to ::1 and miss a peer bound to 127.0.0.1.
    socket.ipv6 = "[" in endpoint
    try:
        if not bind:
            socket.connect(endpoint)
            return endpoint
        # ZeroMQ binds to addresses and interfaces, but not to host names.
        socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        action = "bind" if bind else "connect to"
        raise OSError(f"cannot {action} {endpoint}: {zmq.strerror(error.errno or 0)}") from error
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)
