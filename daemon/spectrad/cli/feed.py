"""Send a pipe, an MQTT topic or an LSL stream to a daemon."""

import argparse
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from spectrad.cli.keys import add_client_options
from spectrad.errors import InputError

if TYPE_CHECKING:
    from spectrad.feeds.outbox import Outbox
    from spectrad.feeds.reports import Reports

_Follow = Callable[["Outbox"], None]  # reads a source into the outbox, until the source ends
_DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"  # where `spectrad run` listens by default
_SOURCE_FLAGS = ("rate", "columns", "dtype", "channels", "iq", "password_file", "ca_file", "client_cert")


class _Terminated(BaseException):
    """SIGTERM, which is how a service manager ends a feed."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="- for standard input, mqtt://[USER@]HOST[:PORT]/TOPIC, the same with mqtts://, or lsl:NAME",
    )
    add("--to", default=_DEFAULT_ENDPOINT, metavar="ENDPOINT", help="the daemon (default %(default)s)")
    add("--stream", metavar="NAME", help="needed for standard input; else the topic or the LSL name")
    add("--rate", type=float, metavar="HZ", help="for standard input, and for payloads that give none")
    add("--channels", type=int, metavar="N", help="interleaved in raw samples or a flat list (default 1)")
    add = parser.add_argument_group("standard input").add_argument
    add(
        "--columns",
        type=lambda text: text.split(","),
        metavar="A,B,...",
        help="header names, or positions from 0 (default: all but text, times and counters)",
    )
    add("--dtype", metavar="TYPE", help="read raw samples, such as int16, float32 or complex64")
    add("--iq", action="store_true", default=None, help="each two channels are I and Q")
    add = parser.add_argument_group("MQTT").add_argument
    add("--password-file", metavar="FILE", help="holds USER's password; or set SPECTRAD_MQTT_PASSWORD")
    add("--ca-file", metavar="FILE", help="certificates to trust, in place of the system's")
    add("--client-cert", metavar="FILE", help="this client's certificate and key, in one PEM file")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    # Before numpy loads: a feed has no use for BLAS threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from spectrad.feeds.outbox import Outbox
    from spectrad.feeds.reports import Reports

    _check_values(args)
    scheme, colon, _ = args.source.partition(":")
    if scheme + colon not in _SOURCES:
        raise InputError("SOURCE must be - for standard input, mqtt://HOST/TOPIC, mqtts://... or lsl:NAME")
    reports = Reports()
    follow = _SOURCES[scheme + colon](args, reports)
    outbox = Outbox(args.to, reports, args.server_key, args.secret_key)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with outbox:
            follow(outbox)
    except _Terminated:
        pass
    finally:
        signal.signal(signal.SIGTERM, previous)
        if outbox.sent_frames or reports.counts:
            reports.summarise(outbox.sent_frames)


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _check_values(args: argparse.Namespace) -> None:
    from spectrad.wire.samples import check_rate

    if args.rate is not None:
        check_rate(args.rate)
    if args.channels is not None and args.channels < 1:
        raise InputError(f"--channels must be at least 1, got {args.channels}")
    if args.stream is not None and not (args.stream and args.stream.isprintable()):
        raise InputError(f"--stream must be a name, got {args.stream!r}")


def _allow_only(args: argparse.Namespace, source: str, *flags: str) -> None:
    for flag in _SOURCE_FLAGS:
        if flag not in flags and getattr(args, flag) is not None:
            raise InputError(f"--{flag.replace('_', '-')} does not apply to {source}")


def _open_pipe(args: argparse.Namespace, reports: "Reports") -> _Follow:
    from spectrad.feeds.numbering import NumberedStream
    from spectrad.feeds.pipe import RawInput, TextInput, when_full

    if args.stream is None or args.rate is None:
        raise InputError("standard input needs --stream NAME and --rate HZ")
    source: RawInput | TextInput
    if args.dtype is None:
        _allow_only(args, "rows of text; raw samples need --dtype", "rate", "columns", "iq")
        source = TextInput(reports, args.rate, args.columns, bool(args.iq))
    else:
        _allow_only(args, "raw samples", "rate", "dtype", "channels", "iq")
        source = RawInput(reports, args.rate, args.dtype, args.channels, bool(args.iq))
    if sys.stdin is None:
        raise InputError("standard input is closed")
    return lambda outbox: source.follow(0, NumberedStream(outbox, args.stream, when_full(0)))


def _open_mqtt(args: argparse.Namespace, reports: "Reports") -> _Follow:
    from spectrad.feeds.mqtt import PASSWORD_VARIABLE, Broker, BrokerAddress
    from spectrad.feeds.topics import Topics

    _allow_only(args, "MQTT", "rate", "channels", "password_file", "ca_file", "client_cert")
    address = BrokerAddress.parse(args.source)
    if args.stream and address.has_wildcards:
        raise InputError("--stream names one stream, but with wildcards each topic is a stream of its own")
    password = os.environ.get(PASSWORD_VARIABLE)
    if args.password_file:
        if not address.user:
            raise InputError("a password needs a user: write mqtt://USER@HOST/TOPIC")
        password = Path(args.password_file).read_text("utf-8-sig", "surrogateescape").rstrip("\n")
    if password and not password.isprintable():
        raise InputError("the password must be one line of UTF-8 text")
    broker = Broker(address, reports, password, args.ca_file, args.client_cert)
    return lambda outbox: broker.follow(Topics(outbox, reports, args.stream, args.rate, args.channels))


def _open_lsl(args: argparse.Namespace, reports: "Reports") -> _Follow:
    from spectrad.feeds.lsl import Inlet
    from spectrad.feeds.numbering import NumberedStream

    _allow_only(args, "LSL, whose streams describe themselves")
    name = args.source.removeprefix("lsl:")
    inlet = Inlet(name, reports)
    return lambda outbox: inlet.follow(NumberedStream(outbox, args.stream or name))


_SOURCES = {"-": _open_pipe, "mqtt:": _open_mqtt, "mqtts:": _open_mqtt, "lsl:": _open_lsl}
