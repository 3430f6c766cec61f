"""Make a CURVE key pair for a daemon or a client."""

import argparse

from spectrad.text import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="writes NAME.key and NAME.key_secret; may be a path")


def run(args: argparse.Namespace) -> None:
    from spectrad.wire.curve import write_keys

    public, secret = write_keys(args.name)
    say(f"public key, to hand out: {public}", f"secret key, to keep:     {secret}")


def add_client_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("encryption (CURVE)")
    group.add_argument("--server-key", metavar="FILE", help="the daemon's public key")
    group.add_argument("--secret-key", metavar="FILE", help="this client's secret key")
