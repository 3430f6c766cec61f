"""Estimate the spectrum of one recording."""

import argparse
from pathlib import Path

from spectrad.cli.files import add_file_options, describe, open_file, progress_bar
from spectrad.cli.options import add_estimator_options, estimator_settings
from spectrad.text import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser)
    add_estimator_options(parser)
    parser.add_argument("--json", action="store_true", help="print the whole spectrum as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="also draw it; .svg and .pdf work too")


def run(args: argparse.Namespace) -> None:
    from spectrad.cli import plot
    from spectrad.cli.display import peak_table
    from spectrad.estimation.settings import Settings
    from spectrad.estimation.tracker import Tracker
    from spectrad.service.solving.figures import Band, summarise
    from spectrad.wire.spectra import spectrum_message, to_json

    # Wrong flags should fail before a long file is read.
    settings = estimator_settings(args)
    Settings.parse(**settings)
    if args.plot:
        plot.check_target(args.plot)

    recording = open_file(args)
    tracker = Tracker(recording.rate, recording.channels, memory=None, **settings)
    expected = lost = 0
    with progress_bar("reading") as progress:
        for piece in recording.pieces():
            if piece.index > expected:
                tracker.mark_gap()
                lost += piece.index - expected
            tracker.update(piece.data)
            expected = piece.index + len(piece.data)
            progress(piece.done)
    spectrum = tracker.solve()
    name = Path(args.file)
    notes = [f"Rows missing from the file were treated as gaps ({lost} frames)."] if lost else []
    bands = [
        summarise(spectrum, Band(f"{low:.10g}:{high:.10g}", low, high)) for low, high in args.bands or ()
    ]
    message = spectrum_message(
        spectrum, stream=name.stem, seq=0, time=None, frames=tracker.frames, bands=bands, notes=notes
    )
    if args.plot:
        title = f"{name.name}: {tracker.frames:,} frames at {recording.rate:g} Hz"
        plot.draw(spectrum, title, args.bands or []).savefig(args.plot, dpi=130)
    describe(recording)
    say(*(to_json(message) if args.json else peak_table(message)).splitlines())
