import json
import os
import pty
import re
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest
from scipy.signal import find_peaks, hilbert, welch

from spectrad import Tracker
from spectrad.cli import main
from spectrad.service.demo import sensor
from spectrad.service.demo.comparison import BAND, MEMORY, WINDOW, compare
from tests.service.harness import eventually
from tests.service.web.browser import chromium
from tests.service.web.fakes import fetch

DEMO = [sys.executable, "-m", "spectrad", "demo"]
RESOLVED = 0.075  # Hz: a quarter of the lines' distance


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


def frame_at(seconds):
    return round(seconds * sensor.RATE)


def resolves(peaks, seconds):
    return sorted(peaks) == pytest.approx(list(sensor.true_lines(seconds)), abs=RESOLVED)


def welch_resolves(end, seconds):
    samples = sensor.samples(frame_at(end - seconds), frame_at(end))[:, 0]
    freq, psd = welch(samples, sensor.RATE, nperseg=len(samples), nfft=8192)
    tops = find_peaks(psd)[0]
    return resolves(freq[tops[np.argsort(psd[tops])[-2:]]], end - seconds / 2)


def test_the_sensor_plays_the_lines_that_it_claims():
    samples = sensor.samples(frame_at(20), frame_at(40))
    np.testing.assert_array_equal(sensor.samples(frame_at(20) + 3, frame_at(20) + 28), samples[3:28])
    # Two lines beat at their difference, and their sum turns at the stronger one's frequency on average.
    analytic = hilbert(samples[:, 0])
    envelope, padded = np.abs(analytic), 1 << 16
    beat = np.abs(np.fft.rfft(envelope - envelope.mean(), padded)).argmax() * sensor.RATE / padded
    turning = np.diff(np.unwrap(np.angle(analytic))).mean() * sensor.RATE / (2 * np.pi)
    low, high = sensor.true_lines(30)
    assert (beat, turning) == pytest.approx((high - low, low), abs=0.03)


def test_welch_is_given_the_whole_window_and_keeps_its_power():
    shown = compare(frame_at(30))
    window = sensor.samples(frame_at(30 - WINDOW), frame_at(30))[:, 0]
    power = np.average(window**2, weights=np.hanning(len(window) + 1)[:-1] ** 2)
    assert np.trapezoid(shown.psd[:, 0], shown.freq) == pytest.approx(power, rel=0.01)


def test_through_a_whole_swing_the_lines_are_resolved_where_welch_needs_twice_its_window():
    ends, resolved = np.arange(8, 68, 2.7), []
    for end in ends:
        # No older frame than Welch gets, so the gain does not come from a longer memory.
        tracker = Tracker(sensor.RATE, 2, MEMORY, bands=[BAND])
        tracker.update(sensor.samples(frame_at(end - WINDOW), frame_at(end)))
        peaks = [peak.freq for peak in tracker.solve().peaks if peak.channel == 0]
        resolved.append(resolves(peaks, end - MEMORY))
    assert np.mean(resolved) >= 0.9
    assert np.mean([welch_resolves(end, WINDOW) for end in ends]) <= 0.2
    assert np.mean([welch_resolves(end, 2 * WINDOW) for end in ends]) >= 0.9


def test_it_prints_changing_spectra_with_both_lines_resolved():
    result = subprocess.run([*DEMO, "--seconds", "2"], capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stderr) == (0, "")
    assert re.match(r"Live page: http://127\.0\.0\.1:\d+/\n", result.stdout)
    frames = re.findall(r"true lines \(\^\): (.*)\nspectrad: (.*)Welch: .*\n(.*)\n", result.stdout)
    assert len({bars for *_, bars in frames}) >= 2
    resolved = [numbers(own) == pytest.approx(numbers(truth), abs=RESOLVED) for truth, own, _ in frames]
    assert np.mean(resolved) >= 0.8, result.stdout


@pytest.fixture
def on_a_terminal():
    """The demo on a terminal without Unicode, and all that it has shown so far."""
    (ours, theirs), shown = pty.openpty(), bytearray()

    def read():
        with suppress(OSError), open(ours, "rb", buffering=0) as screen:
            while piece := screen.read(65536):
                shown.extend(piece)

    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    with subprocess.Popen(DEMO, stdout=theirs, stderr=subprocess.PIPE, env=env) as demo:
        os.close(theirs)
        threading.Thread(target=read, daemon=True).start()
        yield demo, shown
        demo.kill()


@pytest.mark.slow
def test_it_redraws_a_terminal_and_shows_welch_on_the_page_until_ctrl_c(on_a_terminal):
    demo, shown = on_a_terminal
    with chromium() as browser:
        eventually(lambda: re.search(rb"\x1b\[\d+F", bytes(shown)), "the terminal to be redrawn")
        url = re.search(rb"http://\S+", bytes(shown))[0].decode()
        page = browser.new_page()
        page.goto(url)
        page.wait_for_selector("#other-waterfall image", state="attached")
        label = page.inner_text("#other-label")
        marks, band = page.evaluate("[psd.layout.shapes, psd.layout.xaxis.range]")
    assert (label[:5], len(marks), band) == ("Welch", 2, list(BAND))
    assert json.loads(fetch(url + "api/spectrum?stream=two-lines").body)["channels"] == ["near", "far"]
    demo.send_signal(signal.SIGINT)
    assert (demo.wait(30), demo.stderr.read()) == (0, b"")


def test_a_wrong_duration_is_named(capsys):
    assert main(["demo", "--seconds", "-1"]) == 2
    assert capsys.readouterr().err == "spectrad demo: --seconds must be above 0, got -1\n"
