"""Photographs the live page for the manual: a real daemon follows a simulated gearbox that gains a line.

python -m tests.pictures.page
"""

from contextlib import contextmanager
from pathlib import Path

import numpy as np

import spectrad
from tests.benchmarks.long_signals import machine
from tests.service.harness import Embedded
from tests.service.web.browser import chromium

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "page.png"
RATE, SECONDS, FAULT_SECOND, FAULT_HZ = 10_000, 60, 44, 1741.5
WIDTH = 1360
SETTINGS = {
    "unit": "g",
    "memory": 5,
    "baseline": 25,
    "stale_after": 60,
    "modes": True,
    "envelope": [3000, 4500],
    "pairs": [["x", "y"]],
    "bands": [
        {"name": name, "low": low, "high": high, "focus": False}
        for name, low, high in [("shaft", 25, 40), ("gear mesh", 1000, 1350), ("overall", 10, 1000)]
    ],
}


@contextmanager
def gearbox_page():
    rng = np.random.default_rng(0)
    samples, seconds = machine(2, rng).sample(SECONDS * RATE, rng), np.arange(SECONDS * RATE) / RATE
    samples[:, 0] += 0.05 * np.sin(2 * np.pi * FAULT_HZ * seconds) * (seconds > FAULT_SECOND)
    with (
        Embedded(streams={"gearbox": SETTINGS}) as daemon,
        spectrad.Sender(daemon.listen, "gearbox", RATE, ["x", "y"], bind=False) as sender,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": WIDTH, "height": 990})
        page.goto(daemon.http)
        for second in range(0, SECONDS, 2):
            sender.send(samples[second * RATE : (second + 2) * RATE])
            oldest_row = "document.getElementById('waterfall').data?.[0].y[0]"
            page.wait_for_function(f"() => {oldest_row} >= {second}")
        yield page


if __name__ == "__main__":
    with gearbox_page() as page:
        bands = page.locator("#banded").bounding_box()
        bottom = bands["y"] + bands["height"] + 9
        page.screenshot(path=PICTURE, clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom})
