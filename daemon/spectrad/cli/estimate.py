"""Estimate the spectrum of one recording, or follow it through time."""

import argparse
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from spectrad.cli import options
from spectrad.cli.files import add_file_options, describe, open_file, progress_bar
from spectrad.errors import InputError
from spectrad.text import say

if TYPE_CHECKING:
    from spectrad.cli.analysis import Analysis

# Each flag on the left makes no sense with those on the right.
_CONFLICTS = {
    "csv": ("json", "peaks"),
    "json": ("peaks",),
    "every": ("plot", "peaks"),
    "modes": ("no_detail",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser)
    options.add_estimator_options(parser)
    add = parser.add_argument
    add(
        "--groups",
        action="extend",
        type=lambda text: [options.names(group) for group in text.split(";")],
        metavar="A,B,...",
        help="channels to solve jointly, which gives them cross-spectra; repeatable",
    )
    add(
        "--unit", type=options.names, metavar="U[,U...]", help="such as g or uV: one, or one for each channel"
    )
    add(
        "--scale",
        type=options.factors,
        metavar="X[,X...]",
        help="multiply the samples by this, to get --unit",
    )
    add("--envelope", type=options.band, metavar="LOW:HIGH", help="the spectrum of this band's envelope")
    add("--modes", action="store_true", help="also find the modes: frequency, damping and shape")
    add("--no-detail", action="store_true", help="only the smooth model: quicker, but blurs many lines")
    add = parser.add_argument_group("trends").add_argument
    add(
        "--every",
        type=options.seconds,
        metavar="S",
        help="a row for each channel, every S seconds of the file",
    )
    add(
        "--memory",
        type=options.seconds,
        metavar="S",
        help="seconds that each row averages (default: --every)",
    )
    add = parser.add_argument_group("output").add_argument
    add("--peaks", type=options.count, metavar="N", help="list up to N peaks of each channel (default 6)")
    add("--csv", action="store_true", help="print RMS, band powers and band peaks as CSV")
    add("--json", action="store_true", help="print the whole spectrum as JSON")
    add("--plot", type=Path, metavar="FILE.png", help="also draw it; .svg and .pdf work too")


def run(args: argparse.Namespace) -> None:
    from spectrad.cli import plot
    from spectrad.cli.analysis import Analysis, settings_of
    from spectrad.estimation.settings import Settings

    # Wrong flags should fail before a long file is read.
    _check_flags(args)
    Settings.parse(**settings_of(args))
    if args.plot:
        plot.check_target(args.plot)
    analysis = Analysis(open_file(args), args)
    (_print_trend if args.every else _print_whole)(analysis, args)


def _check_flags(args: argparse.Namespace) -> None:
    given = {flag for flag, value in vars(args).items() if value is not None and value is not False}
    for flag, others in _CONFLICTS.items():
        if flag in given and (clash := given.intersection(others)):
            raise InputError(f"--{min(clash).replace('_', '-')} does not go with --{flag}")
    if args.memory and not args.every:
        raise InputError("--memory needs --every; without it, the whole file counts equally")


def _print_whole(analysis: "Analysis", args: argparse.Namespace) -> None:
    from spectrad.cli import display, plot, trend
    from spectrad.wire.spectra import to_json

    with progress_bar("reading") as progress:
        spectrum = analysis.whole(progress)
    message = analysis.message(spectrum)
    if args.plot:
        title = f"{Path(args.file).name}: {message['frames']:,} frames at {analysis.recording.rate:g} Hz"
        title += ", envelope of {:g} to {:g} Hz".format(*args.envelope) if args.envelope else ""
        # An envelope holds next to nothing above the width of its band.
        top = args.envelope[1] - args.envelope[0] if args.envelope else math.inf
        plot.draw(spectrum, title, args.bands or [], top).savefig(args.plot, dpi=130)
    describe(analysis.recording)
    if args.json:
        say(to_json(message))
    elif args.csv:
        say(*trend.csv_lines(message | {"time": analysis.seconds}))
    else:
        say(*display.report(message, display.PEAKS_PER_CHANNEL if args.peaks is None else args.peaks))


def _print_trend(analysis: "Analysis", args: argparse.Namespace) -> None:
    from tqdm import tqdm

    from spectrad.cli import trend
    from spectrad.wire.spectra import to_json

    lines: Iterable[str]
    table = trend.TrendTable()
    with progress_bar("following") as progress:
        for seq, (time, spectrum) in enumerate(analysis.follow(args.every, progress)):
            message = analysis.message(spectrum) | {"seq": seq, "time": time}
            if args.json:
                lines = [to_json(message)]
            else:
                lines = trend.csv_lines(message) if args.csv else table.lines(message)
            # The bar steps aside, in case the rows go to the same terminal.
            with tqdm.external_write_mode():
                if not seq:
                    describe(analysis.recording)
                say(*lines)
    if (rest := analysis.seconds - time) * analysis.recording.rate >= 1:
        say(f"the last {rest:.3g} s are less than --every, and have no row", file=sys.stderr)
