import numpy as np
import pytest
from scipy import linalg

from spectrad import is_feasible, project
from tests.approximation.problems import (
    grid,
    printed_bank,
    random_factor,
    random_matrix,
    random_pair,
    relative_gap,
    state_covariance,
    states,
    transfer,
)

SHIFT = np.eye(5, k=1), np.eye(5)[:, -1:]


def test_for_lags_the_projection_averages_the_diagonals():
    root = random_matrix(np.random.default_rng(0), 5, 5, real=False)
    sigma = root @ root.conj().T
    expected = linalg.toeplitz([sigma.diagonal(-lag).mean() for lag in range(5)])
    assert relative_gap(project(*SHIFT, sigma), expected) < 1e-12


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("order", "channels"), [(5, 1), (7, 2), (8, 3)])
def test_the_projection_is_orthogonal(order, channels, real):
    rng = np.random.default_rng(order)
    A, B = random_pair(rng, order, channels, real)
    feasible = state_covariance(A, B, random_factor(rng, 3, channels, real))
    noise = random_matrix(rng, order, order, real)
    sigma = feasible + 1e-2 * np.linalg.eigvalsh(feasible)[0] * (noise + noise.conj().T)
    projected = project(A, B, sigma)
    assert is_feasible(A, B, feasible)
    assert not is_feasible(A, B, sigma)
    assert is_feasible(A, B, projected)
    # What is orthogonal to Range Γ is invisible through G.
    G = transfer(states(A, B), grid(32))
    assert np.abs(G.conj().mT @ (sigma - projected) @ G).max() < 1e-12 * np.abs(G.conj().mT @ sigma @ G).max()


def test_an_ill_conditioned_bank_keeps_its_covariances():
    A, B = printed_bank()
    sigma = state_covariance(A, B, random_factor(np.random.default_rng(1), 3, 1))
    assert is_feasible(A, B, sigma)
    assert relative_gap(project(A, B, sigma), sigma) < 1e-11


def test_feasible_means_positive_and_hermitian_too():
    assert is_feasible(*SHIFT, linalg.toeplitz([2, 1, 0, 0, 0]))
    assert not is_feasible(*SHIFT, linalg.toeplitz([1, 1, 0, 0, 0]))
    assert not is_feasible(*SHIFT, linalg.toeplitz([2, 1, 0, 0, 0], [2, 0, 0, 0, 0]))
    assert not is_feasible(*SHIFT, np.zeros((5, 5)))


def test_a_small_state_counts_as_much_as_a_large_one():
    units = np.diag([1e-9, 1, 1, 1, 1])
    A, B = units @ SHIFT[0] @ np.linalg.inv(units), SHIFT[1]
    assert is_feasible(A, B, units**2)
    assert not is_feasible(A, B, units**2 * [2, 1, 1, 1, 1])


@pytest.mark.parametrize("function", [is_feasible, project])
def test_a_wrong_call_is_an_error(function):
    with pytest.raises(ValueError, match="sigma must have shape"):
        function(*SHIFT, np.eye(4))
    with pytest.raises(ValueError, match="A must be stable"):
        function(2.0, 1.0, 1.0)
