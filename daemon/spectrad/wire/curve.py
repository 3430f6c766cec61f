"""CURVE encryption: key files, the client's side, and the daemon's side with its allow-list.

The daemon is always the CURVE server and its peers are always clients, whichever of them binds.
"""

import logging
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from spectrad.errors import InputError

KeyFile = str | os.PathLike[str]
_KEY_CHARACTERS = 40  # 32 bytes in Z85


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)


def write_keys(name: KeyFile) -> tuple[Path, Path]:
    """Make NAME.key and NAME.key_secret, in the certificate format of CZMQ and pyzmq."""
    public_file, secret_file = Path(f"{os.fspath(name)}.key"), Path(f"{os.fspath(name)}.key_secret")
    for path in (public_file, secret_file):
        if path.exists():
            raise FileExistsError(f"{path} exists already; remove it or choose another name")
    public_file.parent.mkdir(parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    certificate = f'curve\n    public-key = "{public}"\n'
    # pyzmq's own writer would leave the secret readable by everyone.
    _create(secret_file, f'{certificate}    secret-key = "{secret}"\n', 0o600)
    _create(public_file, certificate, 0o644)
    return public_file, secret_file


def read_public_key(path: KeyFile) -> bytes:
    return _read_certificate(path)[0]


def read_key_pair(path: KeyFile) -> KeyPair:
    public, secret = _read_certificate(path)
    if secret is None:
        raise InputError(f"{path} holds no secret key; give the .key_secret file")
    if zmq.curve_public(secret) != public:
        raise InputError(f"the two keys in {path} do not belong together")
    return KeyPair(public, secret)


def read_allowed_keys(paths: Iterable[KeyFile]) -> frozenset[bytes]:
    """The public keys in these files, and in the `*.key` files of these directories."""
    files = (file for path in map(Path, paths) for file in (path.glob("*.key") if path.is_dir() else [path]))
    return frozenset(map(read_public_key, files))


def secure_client(socket: zmq.Socket, server_key: KeyFile | None, secret_key: KeyFile | None) -> None:
    """Call before binding or connecting. With neither key the socket stays plain."""
    if server_key is None and secret_key is None:
        return
    if server_key is None or secret_key is None:
        raise InputError("CURVE needs both the daemon's public key and this client's secret key")
    keys = read_key_pair(secret_key)
    socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    socket.curve_serverkey = read_public_key(server_key)


class Gatekeeper:
    """Admits only listed clients to the sockets it guards.

    A context can have only one. Close it after those sockets: CURVE alone admits anyone who knows
    the server's public key.
    """

    def __init__(self, context: zmq.Context, on_refusal: Callable[[str], None] = lambda key: None) -> None:
        """`on_refusal` gets a refused client's public key, on the gatekeeper's own thread."""
        from zmq.auth.thread import ThreadAuthenticator  # brings in asyncio, which clients do not need

        # pyzmq would log each refusal, and a refused client may try again without end.
        quiet = logging.Logger("spectrad.curve", logging.ERROR)
        self._authenticator = ThreadAuthenticator(context, log=quiet)
        self._authenticator.start()
        self._on_refusal = on_refusal
        self._domains: dict[frozenset[bytes], str] = {}

    def guard(self, socket: zmq.Socket, keys: KeyPair, allowed: frozenset[bytes]) -> None:
        """Call before binding or connecting."""
        domain = self._domains.setdefault(allowed, f"spectrad-{len(self._domains)}")
        self._authenticator.configure_curve_callback(domain, _AllowList(allowed, self._on_refusal))
        socket.zap_domain = domain.encode()
        socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
        socket.curve_server = True

    def close(self) -> None:
        self._authenticator.stop()


@dataclass(frozen=True)
class _AllowList:
    keys: frozenset[bytes]
    on_refusal: Callable[[str], None]

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self.keys:
            self.on_refusal(key.decode())
        return key in self.keys


def _create(path: Path, text: str, mode: int) -> None:
    with open(path, "x", encoding="ascii", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(text)


def _read_certificate(path: KeyFile) -> tuple[bytes, bytes | None]:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"no key file at {path}")
    try:
        public, secret = load_certificate(path)
    except (ValueError, IndexError):
        public, secret = b"", None
    for key in (public, secret or public):
        if len(key) != _KEY_CHARACTERS or not set(key) <= set(z85.Z85CHARS):
            raise InputError(f"{path} is not a CURVE key file; `spectrad keys` makes one")
    return public, secret or None
