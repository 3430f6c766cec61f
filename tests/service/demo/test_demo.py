import json
import os
import pty
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import find_peaks, hilbert

from spectrad.service.demo import sensor
from spectrad.service.demo.comparison import BAND, MEMORY, WINDOW, compare
from tests.service.web.browser import chromium
from tests.service.web.fakes import fetch

DEMO = [sys.executable, "-m", "spectrad", "demo"]


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


def test_the_sensor_plays_the_lines_that_it_claims():
    first, last = round(15 * sensor.RATE), round(25 * sensor.RATE)
    samples = sensor.samples(first, last)
    np.testing.assert_array_equal(sensor.samples(first + 3, first + 28), samples[3:28])
    # Two lines beat at their difference, and their sum turns at the stronger one's frequency on average.
    analytic = hilbert(samples[:, 0])
    beat = (
        np.abs(np.fft.rfft(np.abs(analytic) - np.abs(analytic).mean(), 1 << 16)).argmax()
        * sensor.RATE
        / (1 << 16)
    )
    turning = np.polyfit(np.arange(len(analytic)) / sensor.RATE, np.unwrap(np.angle(analytic)), 1)[0] / (
        2 * np.pi
    )
    low, high = sensor.true_lines(20)
    assert (beat, turning) == pytest.approx((high - low, low), abs=0.03)


def test_welch_is_given_the_whole_window_and_keeps_its_power():
    frames = round(30 * sensor.RATE)
    welch = compare(frames)
    window = sensor.samples(frames - round(2 * MEMORY * sensor.RATE), frames)[:, 0]
    weights = np.hanning(len(window) + 1)[:-1] ** 2
    assert np.trapezoid(welch.psd[:, 0], welch.freq) == pytest.approx(
        np.average(window**2, weights=weights), rel=0.01
    )
    assert BAND[0] < welch.freq[find_peaks(welch.psd[:, 0], height=welch.psd.max() / 100)[0]].min()
    assert np.ptp(welch.truth) < 1 / WINDOW  # closer than any window of this length can tell apart


def test_it_prints_changing_spectra_with_both_lines_resolved():
    result = subprocess.run([*DEMO, "--seconds", "3"], capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stderr) == (0, "")
    assert re.match(r"Live page: http://127\.0\.0\.1:\d+/\n", result.stdout)
    frames = re.findall(r"true lines \(\^\): (.*)\nspectrad: (.*)Welch: .*\n(.*)\n", result.stdout)
    assert len({bars for *_, bars in frames}) >= 2
    resolved = [numbers(own) == pytest.approx(numbers(truth), abs=0.1) for truth, own, _ in frames]
    assert np.mean(resolved) >= 0.8, result.stdout


def test_on_a_plain_terminal_it_redraws_in_place_until_ctrl_c():
    ours, theirs = pty.openpty()
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    with subprocess.Popen(DEMO, stdout=theirs, stderr=subprocess.PIPE, env=env) as demo:
        os.close(theirs)
        try:
            shown = b""
            while not re.search(rb"\x1b\[\d+F", shown):
                shown += os.read(ours, 65536)
            demo.send_signal(signal.SIGINT)
            assert (demo.wait(30), demo.stderr.read()) == (0, b"")
        finally:
            demo.kill()
            os.close(ours)


def test_the_page_shows_welch_beside_the_spectrum_until_sigterm():
    with chromium() as browser, subprocess.Popen(DEMO, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = demo.stdout.readline().split()[-1]
            page = browser.new_page()
            page.goto(url)
            page.wait_for_selector("#other-waterfall image")
            assert page.text_content("#other-label").startswith("Welch")
            assert page.locator("#psd .shapelayer path").count() == 2
            assert page.evaluate("psd.layout.xaxis.range") == list(BAND)
            assert json.loads(fetch(url + "api/spectrum?stream=two-lines").body)["channels"] == [
                "near",
                "far",
            ]
            demo.terminate()
            demo.communicate(timeout=30)
            assert demo.returncode == 0
        finally:
            demo.kill()


def test_a_wrong_duration_is_named():
    result = subprocess.run([*DEMO, "--seconds", "-1"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (2, "spectrad demo: --seconds must be above 0, got -1\n")
