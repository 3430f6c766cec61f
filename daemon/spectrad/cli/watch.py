"""Follow the spectra that a daemon publishes."""

import argparse
import sys

from spectrad.cli.keys import add_client_options
from spectrad.errors import InputError
from spectrad.text import say

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5556"  # where `spectrad run` publishes by default
_PATIENCE = 5.0  # seconds of silence before saying that we are waiting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "endpoint",
        nargs="?",
        default=DEFAULT_ENDPOINT,
        metavar="ENDPOINT",
        help="where the daemon publishes (default %(default)s)",
    )
    parser.add_argument("--stream", metavar="NAME", help="follow only this stream")
    parser.add_argument("--count", type=int, metavar="N", help="stop after N spectra")
    parser.add_argument("--json", action="store_true", help="print each whole message as a line of JSON")
    add_client_options(parser)


def run(args: argparse.Namespace) -> None:
    from itertools import chain, islice

    from spectrad.cli.display import spectrum_line
    from spectrad.wire.clients import Subscriber
    from spectrad.wire.spectra import to_json

    if args.count is not None and args.count < 1:
        raise InputError(f"--count must be at least 1, got {args.count}")
    show = to_json if args.json else spectrum_line
    with Subscriber(
        args.endpoint, args.stream, server_key=args.server_key, secret_key=args.secret_key
    ) as spectra:
        first = spectra.receive(_PATIENCE)
        if first is None:
            wanted = "a spectrum" if args.stream is None else f"a spectrum of {args.stream!r}"
            say(f"still waiting for {wanted} from {args.endpoint}", file=sys.stderr)
        for message in islice(chain([first] if first else [], spectra), args.count):
            say(show(message))
