"""Seeded problems, and integrals of them that share no code with the solvers."""

import numpy as np
from scipy import linalg, signal

from spectrad.approximation.bank import cascade
from spectrad.approximation.entropy import max_entropy
from spectrad.approximation.systems import System, constant, gramian_root, series


def random_matrix(rng, rows, columns, real=True):
    return rng.normal(size=(rows, columns)) + (0 if real else 1j * rng.normal(size=(rows, columns)))


def random_pair(rng, order, channels, real=True, radius=0.8):
    A = random_matrix(rng, order, order, real)
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), random_matrix(rng, order, channels, real)


def random_factor(rng, order, channels, real=True, colour=0.3):
    """A stable factor whose spectrum is within a few dB of white for a small `colour`."""
    A, B = random_pair(rng, order, channels, real)
    C = colour * random_matrix(rng, channels, order, real) / np.sqrt(order * channels)
    return System(A, B, C, np.eye(channels))


def shared_bank(poles, channels):
    return tuple(np.kron(matrix, np.eye(channels)) for matrix in cascade(poles))


def with_conjugates(poles):
    return np.concatenate([poles, np.conj(poles)])


def states(A, B):
    return System(A, B, np.eye(len(A)), np.zeros(B.shape))


def gramian(A, B):
    root = gramian_root(A, B)
    return root @ root.conj().T


def state_covariance(A, B, factor):
    whole = series(System(*factor), states(A, B))
    return linalg.solve_discrete_lyapunov(whole.A, whole.B @ whole.B.conj().T)[-len(A) :, -len(A) :]


def grid(points=2048):
    return 2 * np.pi * (np.arange(points) + 0.5) / points


def transfer(system, theta):
    A, B, C, D = system
    return C @ np.linalg.solve(np.exp(1j * theta)[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def outer(values):
    return values @ values.conj().swapaxes(1, 2)


def grid_error(A, B, sigma, spectrum_at, points=2048):
    """The relative error of ∫ GΦG* = Σ on an even grid."""
    theta = grid(points)
    G = transfer(states(A, B), theta)
    reached = np.tensordot(G @ spectrum_at(theta), G.conj(), axes=([0, 2], [0, 2])) / points
    return np.linalg.norm(reached - sigma) / np.linalg.norm(sigma)


def graded_error(A, B, sigma, spectrum_at, poles):
    """The same by Gauss's rule, on panels no wider than their distance to a pole of Φ or of the bank."""
    poles = np.concatenate([poles, np.linalg.eigvals(A)])
    knots = np.linspace(-np.pi, np.pi, 17)
    while True:
        middles = (knots[1:] + knots[:-1]) / 2
        wide = np.diff(knots) > np.abs(np.exp(1j * middles)[:, None] - poles).min(axis=1)
        if not wide.any():
            break
        knots = np.union1d(knots, middles[wide])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(knots)[:, None] / 2
    theta, weights = (knots[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    G = transfer(states(A, B), theta)
    weighted = G @ spectrum_at(theta) * weights[:, None, None] / (2 * np.pi)
    reached = np.tensordot(weighted, G.conj(), axes=([0, 2], [0, 2]))
    return np.linalg.norm(reached - sigma) / np.linalg.norm(sigma)


def relative_gap(first, second):
    return np.abs(first - second).max() / np.abs(second).max()


def printed_bank():
    """The paper's 13 poles as it realises them: a real block-diagonal A, and B a column of ones."""
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (0.42, 0.44, 0.46, 0.48, 0.50)]
    return linalg.block_diag(0, 0.85, -0.85, *(0.9 * np.array(turns))), np.ones((13, 1))


def hard_poles(rng, most_states):
    """(channels, whether real, poles, their angle): clustered or repeated, to radius 0.9999."""
    channels, real = int(rng.integers(1, 9)), rng.random() < 0.75
    count = int(rng.integers(1, min(10, (most_states // channels - 1) // 2) + 1))
    radius = 1 - 10 ** rng.uniform(-4, -0.3)
    centre = rng.uniform(0.1, 3)
    spread = rng.choice([0, 1 - radius, 0.02, 0.3])
    poles = radius * np.exp(1j * (centre + spread * np.arange(count)))
    return channels, real, [0, *(with_conjugates(poles) if real else poles)], centre


def hard_problem(seed, most_states=72):
    """(A, B, Σ, prior): hard poles, and sharp lines or steep edges up to 100 dB over white noise."""
    rng = np.random.default_rng(seed)
    channels, real, poles, centre = hard_poles(rng, most_states)
    A, B = shared_bank(poles, channels)
    sources = [_source(rng, channels, real, centre) for _ in range(rng.integers(1, 4))]
    kind = rng.choice(["constant", "autoregressive", "unrelated"])
    lags = shared_bank(np.zeros(rng.integers(2, 5) if kind == "autoregressive" else 1), channels)
    prior = max_entropy(*lags, _covariance_over_noise(*lags, sources)).factor()
    if kind != "autoregressive":
        prior = constant(prior.D)
    if kind == "unrelated":
        prior = series(random_factor(rng, 2 * channels, channels, real), prior)
    return A, B, _covariance_over_noise(A, B, sources), prior


def _source(rng, channels, real, centre):
    """A resonance or a steep low-pass whose density peaks up to 100 dB above 1."""
    if rng.random() < 0.7:
        angle = centre + rng.normal() * 0.01 if rng.random() < 0.5 else rng.uniform(0, np.pi)
        poles = np.array([(1 - 10 ** rng.uniform(-5, -0.5)) * np.exp(1j * angle)])
        a, b = cascade(with_conjugates(poles) if real else poles)
        source = System(a, b, random_matrix(rng, 1, len(a), real), np.zeros((1, 1)))
    else:
        angle, source = 0.0, constant(np.eye(1))
        for section in signal.butter(2 * rng.integers(1, 5), rng.uniform(0.05, 0.5), output="sos"):
            source = series(source, System(*signal.tf2ss(section[:3], section[3:])))
    source = series(source, constant(random_matrix(rng, channels, 1, real)))
    gain = 10 ** (rng.uniform(20, 100) / 20) / np.linalg.norm(transfer(source, np.array([angle])))
    return series(source, constant(gain * np.eye(channels)))


def _covariance_over_noise(A, B, sources):
    wholes = [series(source, states(A, B)) for source in sources]
    return np.eye(len(A)) + sum(gramian(whole.A, whole.B)[-len(A) :, -len(A) :] for whole in wholes)
