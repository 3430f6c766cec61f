"""The table in which a benchmark gives its figures beside their targets."""

from typing import NamedTuple


class Row(NamedTuple):
    work: str
    figure: str
    peer: str
    ratio: str
    target: str  # ends in "met" or "MISSED"


def verdict(target, met):
    return f"{target}: {'met' if met else 'MISSED'}"


def show(rows):
    """Print a Markdown table as its rows come, and return whether every target was met."""
    print("| Work | spectrad | Peer | Ratio | Target |\n|---|---|---|---|---|")
    met = True
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
        met = met and not row.target.endswith("MISSED")
    return met
