"""Seeded hard problems: `python -m tests.benchmarks.robustness [LEVEL ...] [--count N] [--first SEED]`.

Each has 1 to 8 channels, clustered or repeated poles to radius 0.9999, and a range of up to 100 dB.
Exits with 1 if over 1% are given up or imprecise, or if any is wrong or ends in an error of another kind.
"""

import argparse
import time
from collections import Counter

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

import spectrad
from spectrad.approximation.newton import NotConverged, solve_dual
from tests.approximation.problems import graded_error, hard_poles, hard_problem, random_matrix

MOST_MISSED = 0.01
# The promised accuracy of the constraint, checked by an integral that shares no code with the solver.
ACCURACY = 1e-7
# Rounding in Q itself can cost a little of that, unseen by the solver. More than this is a fault.
WRONG = 1e-5
METHODS = ["relative-hellinger", "hellinger", "max-entropy"]
PRIORS = ["auto", "constant", "ar:3", "arma:2,1"]


class Imprecise(Exception):
    pass


class Wrong(Exception):
    pass


OUTCOMES = {NotConverged: "given up", Imprecise: "imprecise"}


def approximate(seed):
    A, B, sigma, prior = hard_problem(seed)
    result, seconds = timed(spectrad.approximate, A, B, sigma, tuple(prior))
    check(A, B, sigma, result._solution)
    return result.iterations, seconds


def relative(seed):
    A, B, sigma, prior = hard_problem(seed)
    solution, seconds = timed(solve_dual, A, B, sigma, prior, relative=True)
    check(A, B, sigma, solution)
    return solution.iterations, seconds


def estimate(seed):
    samples, settings = hard_recording(seed)
    spectrum, seconds = timed(spectrad.estimate, samples, 1.0, **settings)
    if not np.isfinite(spectrum.csd).all():
        raise Wrong("the spectrum is not finite")
    if spectrum.status == "degraded":
        raise NotConverged(" ".join(spectrum.notes), spectrum.solver.iterations)
    return spectrum.solver.iterations, seconds


def hard_recording(seed):
    """Samples and settings. Half of the seeds use the default prior and method."""
    rng = np.random.default_rng(seed)
    channels, real, poles, centre = hard_poles(rng, 72)
    frames = int(10 ** rng.uniform(2.5, 4.3))
    samples = random_matrix(rng, frames, channels, real)
    for _ in range(rng.integers(1, 4)):
        angle = centre + rng.normal() * 0.01 if rng.random() < 0.5 else rng.uniform(0, np.pi)
        noise, kind = random_matrix(rng, frames + 2000, 1, real)[:, 0], rng.integers(3)
        if kind == 0:  # a line, whose periodogram peaks at the gain
            source = np.exp(1j * angle * np.arange(frames)) / np.sqrt(frames)
        elif kind == 1:
            gap = 10 ** rng.uniform(-4, -0.5)
            source = signal.lfilter([gap], [1, -(1 - gap) * np.exp(1j * angle)], noise)
        else:
            lowpass = signal.butter(2 * rng.integers(1, 5), rng.uniform(0.05, 0.5), output="sos")
            source = signal.sosfilt(lowpass, noise)
        mix = random_matrix(rng, 1, channels, real)
        source = source[-frames:, None] * mix / np.linalg.norm(mix) * 10 ** (rng.uniform(20, 100) / 20)
        samples = samples + (source.real if real else source)
    chosen = {"method": str(rng.choice(METHODS)), "prior": str(rng.choice(PRIORS))}
    return samples, {"poles": poles, **(chosen if seed % 2 else {})}


def timed(function, *arguments, **settings):
    begun = time.process_time()
    return function(*arguments, **settings), time.process_time() - begun


def check(A, B, sigma, solution):
    error = graded_error(A, B, sigma, solution.at, solution.poles)
    if not error < ACCURACY:
        kind = Imprecise if error < WRONG else Wrong
        raise kind(f"the constraint is met to {error:.1e}; the solver's residual is {solution.residual:.1e}")


def run(level, seeds):
    outcomes, costs = Counter(), []
    for seed in seeds:
        try:
            costs.append(level(seed))
        except Exception as error:  # noqa: BLE001 - counting these is the point
            outcomes[OUTCOMES.get(type(error), "wrong")] += 1
            print(f"  {level.__name__}, seed {seed}: {type(error).__name__}: {error}", flush=True)
    (steps, seconds), (most_steps, most_seconds) = np.median(costs, axis=0), np.max(costs, axis=0)
    print(
        f"{level.__name__}: {len(costs)} of {len(seeds)} converged, {outcomes['given up']} given up, "
        f"{outcomes['imprecise']} imprecise, {outcomes['wrong']} wrong; "
        f"median {steps:.0f} steps and {seconds:.2f} s, at most {most_steps:.0f} and {most_seconds:.1f} s",
        flush=True,
    )
    return not outcomes["wrong"] and outcomes.total() <= MOST_MISSED * len(seeds)


def main():
    levels = {level.__name__: level for level in (approximate, relative, estimate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("levels", nargs="*", metavar="LEVEL", help=f"of {', '.join(levels)}; default all")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.levels) - set(levels):
        parser.error(f"no level is called {unknown.pop()}")
    seeds = range(options.first, options.first + options.count)
    with threadpool_limits(1):
        passed = [run(levels[name], seeds) for name in options.levels or levels]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
