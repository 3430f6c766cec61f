"""Run a simulated sensor and the daemon, and watch two close lines being resolved."""

import argparse
import math
import os
import signal
import sys
import threading
import time

from spectrad.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=float, default=math.inf, metavar="N", help="stop N seconds after the first spectrum"
    )


def run(args: argparse.Namespace) -> None:
    if not args.seconds > 0:
        raise InputError(f"--seconds must be above 0, got {args.seconds:g}")
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads, as in `run`
    from spectrad.service.demo.session import Session
    from spectrad.service.demo.terminal import Terminal

    with Session() as session:
        terminal = Terminal(sys.stdout)
        terminal.introduce(session.daemon.http_url, session.daemon.publish_endpoint)
        began = None
        for message, comparison in session.spectra(stop):
            began = began or time.monotonic()
            terminal.show(message, comparison)
            if time.monotonic() - began >= args.seconds:
                stop.set()
