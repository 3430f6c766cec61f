"""Who may send samples and who may read spectra: the [curve] table, applied to sockets."""

from typing import Literal

import zmq

from spectrad.errors import InputError
from spectrad.service.config.keys import prefix_errors
from spectrad.service.config.schema import CurveConfig
from spectrad.service.telemetry.logs import Throttle
from spectrad.wire.curve import Gatekeeper, read_allowed_keys, read_key_pair

Side = Literal["senders", "subscribers"]


class Access:
    """A side without an allow-list stays plain. Close this after the sockets that it guards."""

    def __init__(self, context: zmq.Context, curve: CurveConfig | None, throttle: Throttle) -> None:
        self._allowed: dict[str, frozenset[bytes]] = {}
        self._gatekeeper = None
        if curve is None:
            return
        with prefix_errors("curve.secret_key"):
            self._keys = read_key_pair(curve.secret_key)
        for side, files in (("senders", curve.senders), ("subscribers", curve.subscribers)):
            if files:
                with prefix_errors(f"curve.{side}"):
                    self._allowed[side] = read_allowed_keys(files)
                    if not self._allowed[side]:
                        raise InputError("no *.key file is there, so nobody could connect")

        def report(key: str) -> None:
            throttle.report("refused", None, f"refused a client whose key is not listed: {key}")

        self._gatekeeper = Gatekeeper(context, report)

    def guard(self, socket: zmq.Socket, side: Side) -> None:
        if self._gatekeeper and side in self._allowed:
            self._gatekeeper.guard(socket, self._keys, self._allowed[side])

    def close(self) -> None:
        if self._gatekeeper:
            self._gatekeeper.close()
