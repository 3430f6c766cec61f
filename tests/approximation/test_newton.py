import numpy as np
import pytest
from scipy import linalg

from spectrad.approximation.bank import prepared
from spectrad.approximation.dual import Point
from spectrad.approximation.entropy import max_entropy
from spectrad.approximation.newton import NotConverged, solve_dual
from spectrad.approximation.nodes import Nodes
from spectrad.approximation.problem import Problem
from spectrad.approximation.systems import constant
from tests.approximation.problems import (
    graded_error,
    grid,
    grid_error,
    hard_problem,
    outer,
    random_factor,
    random_matrix,
    relative_gap,
    shared_bank,
    state_covariance,
    states,
    transfer,
    with_conjugates,
)

THETA = grid(64)


def problem(real, channels=3):
    rng = np.random.default_rng(0)
    A, B = shared_bank([0.3, *with_conjugates([0.5 + 0.6j])] if real else [0.3, 0.7j], channels)
    sigma = state_covariance(A, B, random_factor(rng, 4, channels, real, colour=1.0))
    return A, B, sigma, random_factor(rng, 3, channels, real)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("barrier", [0.0, 0.5])
def test_the_derivatives_match_differences(real, barrier):
    A, B, _, prior = problem(real)
    bank, rng = prepared(A, B), np.random.default_rng(1)
    nodes = Nodes.opening(Problem(bank, prior, True, real))
    L, step, target = (bank.constrain(0.01 * random_matrix(rng, 3, len(A), real)) for _ in range(3))
    behind, point, ahead = (Point(nodes, L + t * step, barrier) for t in (-1e-2, 0, 1e-2))
    slope = (ahead.value(target) - behind.value(target)) / 2e-2
    assert np.vdot(point.gradient(target), step).real == pytest.approx(slope, rel=1e-3)
    product = (ahead.gradient(target) - behind.gradient(target)) / 2e-2
    assert relative_gap(point.hessian_times(step), product) < 1e-4
    dense = (point.hessian() @ step.view(float).ravel()).view(L.dtype).reshape(L.shape)
    assert relative_gap(bank.constrain(dense), product) < 1e-4
    assert relative_gap(point.hessian_root().T @ point.hessian_root(), point.hessian()) < 1e-12


@pytest.mark.parametrize("real", [True, False])
def test_the_relative_distance_whitens_by_the_prior(real):
    A, B, sigma, prior = problem(real)
    solution = solve_dual(A, B, sigma, prior, relative=True)
    assert grid_error(A, B, sigma, solution.at) < 1e-7
    W = transfer(prior, THETA)
    GW = transfer(states(A, B), THETA) @ W
    Q = np.eye(3) + GW.conj().mT @ solution.multiplier @ GW
    assert relative_gap(solution.at(THETA), outer(W @ np.linalg.inv(Q))) < 1e-9


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("method", ["hellinger", "relative", "entropy"])
def test_the_factor_reproduces_the_spectrum(real, method):
    A, B, sigma, prior = problem(real)
    if method == "entropy":
        solution = max_entropy(A, B, sigma)
    else:
        solution = solve_dual(A, B, sigma, prior, relative=method == "relative")
    factor = solution.factor()
    assert factor.is_real == real
    assert np.abs(np.linalg.eigvals(factor.A)).max() < 1
    assert relative_gap(outer(transfer(factor, THETA)), solution.at(THETA)) < 1e-8
    assert relative_gap(state_covariance(A, B, factor), sigma) < 1e-7


def test_maximum_entropy_on_lags_is_the_autoregression():
    sigma = np.array([[1, 0.6], [0.6, 1]]) / 0.64
    density = max_entropy(*shared_bank([0, 0], 1), sigma).at(THETA)[:, 0, 0]
    assert density == pytest.approx(np.abs(1 - 0.6 * np.exp(1j * THETA)) ** -2)


@pytest.mark.parametrize("colour", [0.02, 0.1, 0.3, 0.6, 1.0])
@pytest.mark.parametrize("channels", [1, 4, 7])
def test_a_stream_is_followed_in_few_steps(channels, colour):
    """From nearly white, where the opening nodes serve throughout, to where they must be replaced."""
    rng = np.random.default_rng(channels)
    A, B = shared_bank([0, 0.5, 0.8, 0.95], channels)
    before, after = (state_covariance(A, B, random_factor(rng, 4, channels, colour=colour)) for _ in range(2))
    sigma = before + 0.05 * after / linalg.eigvalsh(after, before)[-1]
    white = constant(np.eye(channels))
    solution = solve_dual(A, B, sigma, white, start=solve_dual(A, B, before, white).multiplier)
    assert solution.warm
    assert solution.iterations <= 4
    assert graded_error(A, B, sigma, solution.at, solution.poles) < 1e-8


def test_a_dip_between_the_nodes_is_outside_the_domain():
    A, B = shared_bank([0, 0], 1)
    bank = prepared(A, B)
    problem = Problem(bank, constant(np.eye(1)), False, False)
    # G*ΛG = 2c cos(θ − 1) for this Λ, so Q first touches zero at c = ½.
    turn = np.exp(1j) * np.eye(2, k=1)
    assert problem.zeros(bank.coefficients((0.5 - 1e-9) * (turn + turn.conj().T))) is not None
    assert problem.zeros(bank.coefficients((0.5 + 1e-9) * (turn + turn.conj().T))) is None


# Newton's method from Λ = 0 alone needs over 150 steps for seeds 9, 14, 39 and 113.
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 9, 14, 39, 113])
@pytest.mark.parametrize("relative", [False, True])
def test_hard_problems_converge(seed, relative):
    A, B, sigma, prior = hard_problem(seed, most_states=24)
    solution = solve_dual(A, B, sigma, prior, relative=relative)
    assert graded_error(A, B, sigma, solution.at, solution.poles) < 1e-7


@pytest.mark.parametrize("sigma", [-np.eye(2), np.full((2, 2), np.nan), 1e300 * np.eye(2)])
def test_what_cannot_be_solved_says_so(sigma):
    with pytest.raises(NotConverged):
        solve_dual(*shared_bank([0.2, 0.5], 1), sigma, constant(np.eye(1)))
