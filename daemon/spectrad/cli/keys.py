"""Make a CURVE key pair for a daemon or a client."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="writes NAME.key and NAME.key_secret; may be a path")


def run(args: argparse.Namespace) -> None:
    from spectrad.wire.curve import write_keys

    public, secret = write_keys(args.name)
    print(f"public key, to hand out: {public}\nsecret key, to keep:     {secret}")


def add_client_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("encryption (CURVE)")
    group.add_argument("--server-key", metavar="FILE", help="the daemon's public key")
    group.add_argument("--secret-key", metavar="FILE", help="this client's secret key")
