"""The estimator's flags, shared by the commands that compute spectra, and readers of flags' values."""

import argparse
import math
import re
from typing import Any


def add_estimator_options(parser: argparse.ArgumentParser) -> None:
    # argparse would take the value in `--band -200:-100` for an unknown flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument(
        "--band",
        action="append",
        type=band,
        dest="bands",
        metavar="LOW:HIGH",
        help="a range in Hz where resolution is wanted; repeatable",
    )
    parser.add_argument("--prior", help="auto (the default), constant, ar:3, arma:2,1 and so on")
    parser.add_argument("--method", help="relative-hellinger (the default), hellinger or max-entropy")


def estimator_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given, as keywords for `Tracker` and `estimate`."""
    given = {name: getattr(args, name) for name in ("bands", "prior", "method")}
    return {name: value for name, value in given.items() if value is not None}


def band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW:HIGH in Hz, such as 45:55, got {text!r}") from None
    if not -math.inf < low < high < math.inf:
        raise argparse.ArgumentTypeError(f"LOW must be below HIGH and both finite, got {text!r}")
    return low, high


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def factors(text: str) -> list[float]:
    values = [_number(part) for part in text.split(",")]
    if not all(0 < abs(value) < math.inf for value in values):
        raise argparse.ArgumentTypeError(f"expected finite numbers other than 0, got {text!r}")
    return values


def seconds(text: str) -> float:
    if not (value := _number(text)) > 0:
        raise argparse.ArgumentTypeError(f"expected a positive number of seconds, got {text!r}")
    return value


def count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0, got {text!r}")
    return int(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
