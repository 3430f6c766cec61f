"""Run the daemon: samples in, spectra out."""

import argparse
import os
import signal

from spectrad.cli.options import add_estimator_options, estimator_settings

_FLAGS = ("subscribe", "listen", "publish", "http", "state_dir", "interval", "memory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG.toml", help="a configuration file; flags override it")
    add("--subscribe", action="append", metavar="ENDPOINT", help="connect to a sender; repeatable")
    add(
        "--listen",
        action="append",
        metavar="ENDPOINT",
        help="bind, for senders that connect; repeatable (with no other source, tcp://127.0.0.1:5555)",
    )
    add("--publish", metavar="ENDPOINT", help="bind, for spectra (default tcp://127.0.0.1:5556)")
    add("--http", metavar="HOST:PORT", help="the live page and metrics (default 127.0.0.1:9410)")
    add("--state-dir", metavar="DIR", help="keep checkpoints here, and resume from them")
    add("--interval", type=float, metavar="S", help="seconds between a stream's spectra (default 1)")
    add("--memory", type=float, metavar="S", help="seconds of signal that a spectrum averages (default 30)")
    add("--no-detail", action="store_true", help="only the smooth model: cheaper, but blurs many lines")
    add_estimator_options(parser)


def run(args: argparse.Namespace) -> None:
    # Before numpy loads: it is cheaper never to start BLAS threads than to idle them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A stop during the imports is as clean as a later one.
    stop_signals = (signal.SIGTERM, signal.SIGINT)
    stopped_early: list[int] = []
    for number in stop_signals:
        signal.signal(number, lambda number, _: stopped_early.append(number))

    from spectrad.service.config import load_config
    from spectrad.service.daemon import Daemon
    from spectrad.service.sockets.connections import allow_many_connections
    from spectrad.service.telemetry.logs import configure_logging

    flags = {key: getattr(args, key) for key in _FLAGS} | {"detail": False if args.no_detail else None}
    config = load_config(args.config, flags | estimator_settings(args))
    configure_logging(config.log_format, config.log_level)
    allow_many_connections()
    daemon = Daemon(config)
    for number in stop_signals:
        signal.signal(number, lambda *_: daemon.stop())
    if stopped_early:
        daemon.stop()
    daemon.run(on_ready=daemon.announce)
