"""The estimators that spectrad is measured against, behind one signature.

Each takes real samples (frames × channels) and angles in 0…π, removes the mean, and returns the two-sided
density per dθ/2π, with shape (len(theta), m, m) and Φ[i, j] = E[Yᵢ conj(Yⱼ)].
"""

import warnings
from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from nfoursid.utils import Decomposition, Utils
from nitime.algorithms import multi_taper_csd
from scipy import linalg, signal
from statsmodels.tsa.ar_model import AutoReg, ar_select_order
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.varmax import VARMAX
from statsmodels.tsa.vector_ar.var_model import VAR

# The orders tried for N4SID. MATLAB's own search stops at 10.
N4SID_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)


def welch(samples, theta, segment):
    """Hann segments that overlap by three quarters, zero-padded so that interpolation adds no error."""
    y = _centred(samples)
    segment = min(segment, len(y))
    size = 8 * segment
    overlap = 3 * segment // 4
    _, density = signal.csd(
        y.T[None], y.T[:, None], nperseg=segment, noverlap=overlap, nfft=size, detrend=False
    )
    density[..., 1:-1] /= 2
    return _interpolate(density.transpose(2, 0, 1), theta)


def multitaper(samples, theta, bandwidth=4.0):
    """Slepian tapers with the time-half-bandwidth product `bandwidth` (NW)."""
    y = _centred(samples)
    _, density = multi_taper_csd(y.T, Fs=1.0, NW=bandwidth, sides="onesided", NFFT=2 * len(y))
    density[..., 1:-1] /= 2
    return _interpolate(density.transpose(2, 0, 1), theta)


def var_aic(samples, theta):
    """A least-squares VAR, its order chosen by AIC."""
    coefficients, noise = _var(_centred(samples))
    return _arma_density(coefficients, [], noise, theta)


def n4sid(samples, theta, order=None):
    """The stable model with the best AIC, over orders and over horizons around the VAR order by AIC."""
    y = _centred(samples)
    scale = y.std(axis=0)
    y = y / scale
    frames, m = y.shape
    lags = max(len(_var(y)[0]), 1)
    shortest = 2 if order is None else -(-order // m)
    longest = max(shortest, frames // (4 * m))
    best, chosen = np.inf, (np.zeros((0, 0)), np.zeros((m, 0)), y.T @ y / frames)
    for horizon in sorted({int(np.clip(h, shortest, longest)) for h in (lags, lags + 1, 2 * lags)}):
        orders = [order] if order else [n for n in N4SID_ORDERS if n <= m * horizon]
        for model in _subspace_models(y, horizon, orders):
            with suppress(np.linalg.LinAlgError, ValueError):
                score = _innovation_aic(y, *model)
                if score < best:
                    best, chosen = score, model
    A, C, noise = chosen
    states = C @ np.linalg.inv(np.exp(1j * theta)[:, None, None] * np.eye(len(A)) - A)
    gain = scale[:, None] * np.concatenate([np.broadcast_to(np.eye(m), (len(theta), m, m)), states], axis=2)
    return gain @ noise @ gain.conj().mT


def varmax(samples, theta, orders=((1, 1), (2, 1), (2, 2)), iterations=50):
    """A VARMA by maximum likelihood, which is what PEM computes: the best of `orders` (p, q) by AIC."""
    y = _centred(samples)
    scale = y.std(axis=0)
    y = y / scale
    fits = []
    for p, q in orders:
        with warnings.catch_warnings(record=True), suppress(np.linalg.LinAlgError, ValueError):
            fits.append(_varma(y, p, q, iterations))
    # A user whose every fit fails is left with the VAR that the search starts from.
    ar, ma, noise = min(fits, key=lambda fit: fit[0])[1:] if fits else (_var(y)[0], [], _var(y)[1])
    return _arma_density(ar, ma, noise, theta) * np.outer(scale, scale)


def _centred(samples):
    y = np.asarray(samples, float).reshape(len(samples), -1)
    return y - y.mean(axis=0)


def _interpolate(density, theta):
    """From an even grid on 0…π, ends included."""
    at = np.asarray(theta) / np.pi * (len(density) - 1)
    below = np.minimum(at.astype(int), len(density) - 2)
    share = (at - below)[:, None, None]
    return (1 - share) * density[below] + share * density[below + 1]


def _var(y):
    frames, m = y.shape
    # statsmodels' default ceiling, lowered where AIC would run away for want of frames.
    most = max(1, min(round(12 * (frames / 100) ** 0.25), frames // (4 * m + 1)))
    if m == 1:
        lags = ar_select_order(y[:, 0], most, ic="aic", trend="n").ar_lags
        if not lags:
            return np.zeros((0, 1, 1)), y.T @ y / frames
        fit = AutoReg(y[:, 0], lags, trend="n").fit()
        return fit.params[:, None, None], np.array([[fit.sigma2]])
    # With a constant term, the search includes order 0.
    order = VAR(y).select_order(most, trend="c").aic
    if not order:
        return np.zeros((0, m, m)), y.T @ y / frames
    fit = VAR(y).fit(order, trend="n")
    return fit.coefs, fit.sigma_u_mle


def _varma(y, p, q, iterations):
    if y.shape[1] == 1:
        fit = SARIMAX(y, order=(p, 0, q)).fit(disp=False, maxiter=iterations, cov_type="none")
        return fit.aic, fit.arparams[:, None, None], fit.maparams[:, None, None], fit.params[-1:, None]
    fit = VARMAX(y, order=(p, q), trend="n").fit(disp=False, maxiter=iterations, cov_type="none")
    noise = fit.filter_results.state_cov[:, :, 0]
    return fit.aic, fit.coefficient_matrices_var, fit.coefficient_matrices_vma if q else [], noise


def _arma_density(ar, ma, noise, theta):
    def polynomial(coefficients):
        delays = np.exp(-1j * np.outer(theta, 1 + np.arange(len(coefficients))))
        return np.tensordot(delays, np.reshape(coefficients, (-1, *noise.shape)), axes=1)

    identity = np.eye(len(noise))
    gain = np.linalg.solve(identity - polynomial(ar), identity + polynomial(ma))
    return gain @ noise @ gain.conj().mT


def _thin_svd(matrix):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return Decomposition(left, np.diag(values), right)


def _subspace_models(y, horizon, orders):
    """(A, C, covariance of [output noise; state noise]) of each order."""
    table = pd.DataFrame(y)
    search = NFourSID(table, output_columns=list(table.columns), num_block_rows=horizon)
    # nfoursid's full SVD builds a frames × frames matrix that it never reads.
    with mock.patch.object(Utils, "eigenvalue_decomposition", staticmethod(_thin_svd)):
        search.subspace_identification()
        fits = [search.system_identification(rank=order) for order in orders]
    return [(model.a, model.c, noise) for model, noise in fits]


def _innovation_aic(y, A, C, noise):
    """AIC from the one-step errors of the model's Kalman filter. An unstable model is out."""
    frames, m = y.shape
    if np.abs(np.linalg.eigvals(A)).max() >= 1:
        return np.inf
    R, S, Q = noise[:m, :m], noise[m:, :m], noise[m:, m:]
    P = linalg.solve_discrete_are(A.T, C.T, Q, R, s=S)
    gain = np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T
    poles, modes = np.linalg.eig(A - gain @ C)
    drives = np.linalg.solve(modes, gain) @ y.T
    states = np.array([signal.lfilter([0, 1], [1, -p], u) for p, u in zip(poles, drives, strict=True)])
    errors = y.T - (C @ modes @ states).real
    return frames * np.linalg.slogdet(errors @ errors.T / frames)[1] + 4 * len(A) * m
