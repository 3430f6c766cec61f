"""The paper's estimation procedure (its section VIII), written with spectrad's public functions."""

import numpy as np
from scipy import linalg, signal

import spectrad
from spectrad.approximation.entropy import max_entropy
from spectrad.approximation.feasibility import feasible_covariance
from spectrad.approximation.realisation import Realisation


def block_diagonal(real_poles, radius, angles):
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    return linalg.block_diag(*real_poles, *(radius * np.array(turns)))


def covariance(A, B, samples, discard):
    """The projected sample covariance of the bank's outputs, or None if that is not positive definite."""
    state, states = np.zeros(len(A)), []
    for frame in samples.reshape(len(samples), -1):
        state = A @ state + B @ frame
        states.append(state)
    steady = np.array(states[discard:])
    sigma = spectrad.project(A, B, steady.T @ steady / len(steady))
    return sigma if spectrad.is_feasible(A, B, sigma) else None


def hellinger(A, B, sigma, prior, theta):
    return None if sigma is None else spectrad.approximate(A, B, sigma, prior).at(theta)


def maximum_entropy(A, B, sigma, theta):
    if sigma is None:
        return None
    bank = Realisation(A, B)
    return max_entropy(bank.A, bank.B, feasible_covariance(bank, sigma)).at(theta)


def autoregression(samples, order):
    """The least-squares AR model of one channel, as a spectral factor."""
    lagged = np.lib.stride_tricks.sliding_window_view(samples, order + 1)[:, ::-1]
    coefficients, squares, *_ = np.linalg.lstsq(lagged[:, 1:], lagged[:, 0])
    return signal.tf2ss(np.sqrt(squares[0] / len(lagged)) * np.eye(order + 1)[0], np.append(1, -coefficients))


def spectrad_estimate(samples, theta, **settings):
    """At a rate of 2π, frequencies are angles, and π times the one-sided density is the paper's Φ."""
    return np.pi * spectrad.estimate(samples, 2 * np.pi, **settings).at(theta)
