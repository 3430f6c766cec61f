"""Run the daemon in shards on an existing Ray cluster."""

import argparse
import signal
import threading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG.toml", help="as for `run`, with an optional [cluster] table"
    )


def run(args: argparse.Namespace) -> None:
    from spectrad.cluster.connection import join_cluster
    from spectrad.service.config import load_config
    from spectrad.service.sockets.connections import allow_many_connections
    from spectrad.service.telemetry.logs import configure_logging

    config = load_config(args.config)
    with join_cluster(config.cluster.address) as nodes:
        from spectrad.cluster.front import Front

        # Only now, because joining installs Ray's own handlers.
        stop = threading.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stop.set())
        configure_logging(config.log_format, config.log_level)
        allow_many_connections()
        Front(config, config.cluster.shards or max(nodes, 1)).run(stop)
