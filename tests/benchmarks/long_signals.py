"""Long, seeded records with known spectra. The rate is 1, so frequencies are in cycles a frame."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft, signal

CELLS = 2049
EDGES = np.r_[0, (np.arange(CELLS - 1) + 0.5) / (2 * (CELLS - 1)), 0.5]


@dataclass
class Source:
    """White noise through `response` (frequencies → channels × inputs), plus sines of complex amplitudes."""

    response: object
    freqs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))

    def sample(self, frames, rng):
        # Filtered around a circle twice as long, so that the record's end does not meet its start.
        response = self.response(fft.rfftfreq(2 * frames))
        noise = fft.rfft(rng.standard_normal((response.shape[2], 2 * frames)))
        samples = fft.irfft(np.einsum("fij,jf->if", response, noise)).T[:frames].copy()
        for freq, amplitude in zip(self.freqs, self.amplitudes, strict=True):
            angles = 2 * np.pi * freq * np.arange(frames)
            samples += np.outer(np.cos(angles), amplitude.real) - np.outer(np.sin(angles), amplitude.imag)
        return samples

    def floor(self, freq):
        """One-sided, without the sines."""
        return 2 * np.sum(np.abs(self.response(freq)) ** 2, axis=2)

    def cell_means(self):
        places = EDGES[:-1, None] + np.diff(EDGES)[:, None] * (np.arange(32) + 0.5) / 32
        means = self.floor(places.ravel()).reshape(CELLS, 32, -1).mean(axis=1)
        cells = np.searchsorted(EDGES, self.freqs) - 1
        np.add.at(means, cells, np.abs(self.amplitudes) ** 2 / 2 / np.diff(EDGES)[cells, None])
        return means


def _with_lines(response, freqs, rng):
    """Each line has 3 to 1,000 times the noise power of its cell, in each channel."""
    floor = Source(response).floor(freqs)
    powers = floor * EDGES[1] * 2 * 10 ** rng.uniform(np.log10(3), 3, floor.shape)
    return Source(response, freqs, np.sqrt(2 * powers) * np.exp(2j * np.pi * rng.random(floor.shape)))


def _modal(freqs, dampings, channels, noise, rng):
    """Modes of about equal height, each driven by its own noise, over sensor noise."""
    shapes = rng.standard_normal((channels, len(freqs)))

    def response(freq):
        ratio = freq[:, None] / freqs
        modes = shapes * (2 * dampings / (1 - ratio**2 + 2j * dampings * ratio))[:, None]
        return np.concatenate(
            [modes, np.broadcast_to(noise * np.eye(channels), (len(freq), channels, channels))], 2
        )

    return response


def machine(channels, rng):
    """Twelve shaft harmonics, two gear-mesh tones with eight sidebands each, and three resonances."""
    shaft, teeth = rng.uniform(0.002, 0.004), rng.integers(23, 50)
    orders = np.r_[1:13, teeth - 4 : teeth + 5, 2 * teeth - 4 : 2 * teeth + 5]
    response = _modal(rng.uniform(0.05, 0.45, 3), rng.uniform(0.01, 0.04, 3), channels, 0.1, rng)
    return _with_lines(response, shaft * orders, rng)


def structure(channels, rng):
    """Ten modes at 1 to 3% damping, from 0.003 to 0.1 of the rate."""
    freqs = np.geomspace(0.003, 0.1, 10) * rng.uniform(0.9, 1.1, 10)
    return Source(_modal(freqs, rng.uniform(0.01, 0.03, 10), channels, 0.01, rng))


def mains(channels, rng):
    """1/f noise with odd harmonics."""
    mix, base = np.eye(channels) + 0.3 * rng.standard_normal((channels, channels)), rng.uniform(0.008, 0.02)
    return _with_lines(
        lambda freq: mix / np.sqrt(freq + 1e-4)[:, None, None], base * np.arange(1, 24, 2), rng
    )


def echo(channels, rng):
    """Coloured noise that each channel hears again after 100 to 300 frames."""
    delays, gains = rng.integers(100, 301, channels), rng.uniform(0.5, 0.9, channels)
    colour = smooth(channels, rng).response
    return Source(
        lambda freq: (1 + gains * np.exp(-2j * np.pi * freq[:, None] * delays))[:, :, None] * colour(freq)
    )


def smooth(channels, rng):
    """One pair of poles within radius 0.8 for each input."""
    mix = np.eye(channels) + 0.5 * rng.standard_normal((channels, channels))
    poles = rng.uniform(0.3, 0.8, channels) * np.exp(1j * rng.uniform(0, np.pi, channels))

    def response(freq):
        delay = np.exp(-2j * np.pi * freq)[:, None]
        return mix / ((1 - poles * delay) * (1 - poles.conj() * delay))[:, None]

    return Source(response)


FAMILIES = {family.__name__: family for family in (machine, structure, mains, echo, smooth)}


def _varying(frames, channels, rng):
    """The level wanders by some 10 dB, or comes in bursts, over 30 frames to a quarter of the record."""
    span = int(np.exp(rng.uniform(np.log(30), np.log(frames / 4))))
    steps = rng.standard_normal(frames // span + 2)
    levels = np.exp(steps) if rng.random() < 0.5 else np.where(steps > 1, 10.0, 1.0)
    return (
        rng.standard_normal((frames, channels))
        * np.interp(np.arange(frames) / span, np.arange(len(steps)), levels)[:, None]
    )


def _edged(frames, channels, rng):
    taps = signal.firwin(
        rng.integers(50, 300) * 2 + 1, rng.uniform(0.05, 0.8), window=("kaiser", rng.uniform(8, 14))
    )
    passed = signal.fftconvolve(
        rng.standard_normal((frames + len(taps) - 1, channels)), taps[:, None], "valid", 0
    )
    return passed + 1e-4 * rng.standard_normal((frames, channels))


# None of these has a peak.
NOISES = {
    "white": lambda frames, channels, rng: rng.standard_normal((frames, channels)),
    "heavy-tailed": lambda frames, channels, rng: rng.standard_t(rng.uniform(2, 4), (frames, channels)),
    "varying level": _varying,
    "steep edge": _edged,
}
