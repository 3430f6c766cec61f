"""The paper's three experiments: `python -m tests.benchmarks.paper [arma|lines|bivariate ...]`.

Prints the tables of docs/paper.md and draws its plots.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal
from threadpoolctl import threadpool_limits

import spectrad
from spectrad.approximation.bank import cascade
from spectrad.approximation.systems import System, series
from tests.approximation import problems
from tests.benchmarks import paper_method as method
from tests.benchmarks import peers, signals

THETA = np.pi * (np.arange(512) + 0.5) / 512
RUNS = 50
DEFAULT = "spectrad's default"
LINES = np.array([0.42, 0.53])
# The paper discards a start-up transient without saying how long. Poles of radius 0.9 fall by 10 in 22.
DISCARD = 20


def arma(seed):
    zeros, poles = [1, 1.1, 0.08, -0.15], [1, -0.5, 0.42, -0.602, 0.0425, -0.1192]
    truth = np.abs(signal.freqz(zeros, poles, THETA)[1][:, None, None]) ** 2
    A, B = np.eye(6, k=1), np.eye(6)[:, -1:]

    def estimates(rng):
        y = signal.lfilter(zeros, poles, rng.standard_normal(700))[200:]
        sigma, prior = method.covariance(A, B, y, 5), method.autoregression(y, 3)
        return {
            "Hellinger, constant prior": method.hellinger(A, B, sigma, y.var(), THETA),
            "Hellinger, AR(3) prior": method.hellinger(A, B, sigma, prior, THETA),
            "The AR(3) prior alone": problems.outer(problems.transfer(prior, THETA)),
            DEFAULT: method.spectrad_estimate(y, THETA),
        }

    runs = repeat(estimates, RUNS, seed)
    for name, spectra in runs.items():
        decibels = np.sqrt(np.mean((10 * np.log10(solved(spectra).real / truth)) ** 2, axis=(1, 2, 3)))
        print(
            f"| {name} | {hellinger_error(spectra, truth):.3f} | {decibels.mean():.1f} |{unsolved(spectra)}"
        )

    figure, axes = canvas(1, "Density (dB)")
    axes[0].plot(THETA, 10 * np.log10(truth.ravel()), "k", lw=2, label="True")
    for name, spectra in runs.items():
        if "alone" not in name:
            axes[0].plot(THETA, 10 * np.log10(solved(spectra)[0].real.ravel()), label=name, **style(name))
    axes[0].set(title="ARMA process, 6 lags, 500 frames: the first run", xlim=(0, np.pi))
    return figure


def lines(seed):
    theta = np.linspace(0.2, 0.8, 1201)
    printed, normal = problems.printed_bank(), cascade(signals.TWO_LINE_POLES)

    def estimates(rng):
        y = signals.two_lines(300, rng)
        papers = {
            f"Hellinger, {name}": method.hellinger(
                *bank, method.covariance(*bank, y, DISCARD), y.var(), theta
            )
            for name, bank in [("bank as printed", printed), ("input-normal bank", normal)]
        }
        return papers | {
            f"{DEFAULT}, the paper's poles": method.spectrad_estimate(y, theta, poles=signals.TWO_LINE_POLES),
            f"{DEFAULT}, no settings": method.spectrad_estimate(y, theta),
            **{f"Welch, {size} frames": peers.welch(y, theta, size) for size in (100, 150, 200, 300)},
        }

    def resolved(spectrum):
        density = spectrum.real.ravel()
        peaks = signal.find_peaks(density)[0]
        highest = np.sort(theta[peaks[np.argsort(density[peaks])[-2:]]])
        return len(highest) == 2 and np.abs(highest - LINES).max() <= 0.02

    runs = repeat(estimates, 4 * RUNS, seed)
    for name, spectra in runs.items():
        print(f"| {name} | {sum(map(resolved, solved(spectra))) / len(spectra):.0%} |{unsolved(spectra)}")

    shown = ["Hellinger, input-normal bank", f"{DEFAULT}, the paper's poles", "Welch, 100 frames"]
    figure, axes = canvas(3, "Density (dB)")
    for panel, name in zip(axes, shown, strict=True):
        for spectrum in [run for run in runs[name][:8] if run is not None]:
            panel.plot(theta, 10 * np.log10(spectrum.real.ravel()), color="C0", lw=0.8, alpha=0.7)
        for line in LINES:
            panel.axvline(line, color="k", ls=":", lw=1)
        panel.set(title=name, xlim=(0.2, 0.8), ylim=(-10, 20))
    figure.suptitle("Two lines (dotted) in coloured noise, 300 frames: the first eight runs")
    return figure


def bivariate(seed):
    rng = np.random.default_rng(seed)
    process = shaping_filter(rng)
    truth = process.density(THETA)
    A, B = method.block_diagonal([0], 0.9, np.pi * np.arange(1, 5) / 5), rng.standard_normal((9, 2))

    shared = problems.shared_bank(np.linalg.eigvals(A), 2)

    def estimates(frames, rng):
        y = process.sample(frames, rng)
        sigma = method.covariance(A, B, y, DISCARD)
        return {
            "Hellinger": method.hellinger(A, B, sigma, np.cov(y.T), THETA),
            "Hellinger, 18 states": method.hellinger(
                *shared, method.covariance(*shared, y, DISCARD), np.cov(y.T), THETA
            ),
            "Maximum entropy": method.maximum_entropy(A, B, sigma, THETA),
            "PEM (VARMAX)": peers.varmax(y, THETA),
            "N4SID, order by AIC": peers.n4sid(y, THETA),
            "N4SID, order 10": peers.n4sid(y, THETA, order=10),
            DEFAULT: method.spectrad_estimate(y, THETA),
        }

    figure, axes = canvas(3, "Mean error (spectral norm)")
    level = np.linalg.matrix_norm(truth, ord=2).mean()
    for panel, frames in zip(axes, (100, 200, 300), strict=True):
        runs = repeat(lambda rng, frames=frames: estimates(frames, rng), RUNS, seed)
        for name, spectra in runs.items():
            errors = np.linalg.matrix_norm(solved(spectra) - truth, ord=2) / level
            print(
                f"| {frames} | {name} | {errors.mean():.2f} | {errors.mean(axis=1).max():.2f} "
                f"| {hellinger_error(spectra, truth):.3f} |{unsolved(spectra)}",
                flush=True,
            )
            panel.semilogy(THETA, errors.mean(axis=0), label=name, **style(name))
        panel.set(title=f"{frames} frames", xlim=(0, np.pi))
    return figure


def shaping_filter(rng):
    """Order 40: 19 random pole pairs within radius 0.9, and the paper's fixed poles and zeros."""
    radii, angles = 0.9 * np.sqrt(rng.random(19)), np.pi * rng.random(19)
    A = method.block_diagonal([], radii[:, None, None], angles)
    rest = System(A, *(rng.standard_normal(shape) for shape in [(38, 2), (2, 38), (2, 2)]))
    pairs = [
        np.poly(problems.with_conjugates([root])) for root in ((1 - 1e-5) * np.exp(0.2j), 0.9 * np.exp(0.52j))
    ]
    a, b, c, _ = signal.tf2ss(*pairs)
    first_input = np.eye(1, 2)
    return signals.Process(*series(System(a, b @ first_input, first_input.T @ c, np.eye(2)), rest))


def repeat(estimates, count, seed):
    """Each method's spectra over independent runs. None marks a run that the method could not solve."""
    runs = [estimates(np.random.default_rng([seed, 1, run])) for run in range(count)]
    return {name: [run[name] for run in runs] for name in runs[0]}


def solved(spectra):
    return np.array([spectrum for spectrum in spectra if spectrum is not None])


def unsolved(spectra):
    missing = sum(spectrum is None for spectrum in spectra)
    return f" no positive covariance in {missing} of {len(spectra)} runs" if missing else ""


def hellinger_error(spectra, truth):
    distances = [spectrad.hellinger_distance(spectrum, truth) for spectrum in solved(spectra)]
    return np.mean(distances) / spectrad.hellinger_distance(0 * truth, truth)


def canvas(panels, label):
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots(1, panels, sharey=True, squeeze=False)[0]
    axes[0].set_ylabel(label)
    for panel in axes:
        panel.set_xlabel("Frequency (rad)")
        panel.grid(alpha=0.3)
    return figure, axes


def style(name):
    return {"color": "crimson", "lw": 2} if name == DEFAULT else {"lw": 1.1}


def main():
    experiments = {experiment.__name__: experiment for experiment in (arma, lines, bivariate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(experiments))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plots", type=Path, default=Path(__file__).parents[2] / "docs" / "images")
    options = parser.parse_args()
    if unknown := set(options.names) - set(experiments):
        parser.error(f"no experiment is called {unknown.pop()}")
    options.plots.mkdir(parents=True, exist_ok=True)
    for name in options.names or experiments:
        print(f"\n{name}", flush=True)
        with threadpool_limits(1):
            figure = experiments[name](options.seed)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        if labels:
            figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(options.plots / f"paper-{name}.png", dpi=90)


if __name__ == "__main__":
    main()
