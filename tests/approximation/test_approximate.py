import numpy as np
import pytest
from scipy import linalg

from spectrad import approximate, hellinger_distance
from spectrad.approximation.entropy import max_entropy
from tests.approximation.problems import (
    grid,
    grid_error,
    outer,
    printed_bank,
    random_factor,
    random_matrix,
    random_pair,
    relative_gap,
    shared_bank,
    state_covariance,
    states,
    transfer,
)

SOLVERS = ["quadrature", "riccati"]
THETA = grid(64)


def problem(seed, order, channels, real=True, prior_order=2):
    rng = np.random.default_rng(seed)
    A, B = random_pair(rng, order, channels, real)
    sigma = state_covariance(A, B, random_factor(rng, 4, channels, real, colour=1.0))
    return A, B, sigma, random_factor(rng, prior_order, channels, real)


def from_multiplier(A, B, multiplier, prior):
    G = transfer(states(A, B), THETA)
    Q = np.eye(B.shape[1]) + G.conj().mT @ multiplier @ G
    assert np.linalg.eigvalsh(Q).min() > 0
    return outer(np.linalg.solve(Q, transfer(prior, THETA)))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("order", "channels"), [(1, 1), (6, 1), (2, 2), (9, 2), (7, 3), (10, 4)])
def test_meets_the_constraint_in_the_papers_form(order, channels, real):
    A, B, sigma, prior = problem(order, order, channels, real)
    result = approximate(A, B, sigma, prior)
    assert grid_error(A, B, sigma, result.at, 4096) < 1e-7
    assert relative_gap(result.at(THETA), from_multiplier(A, B, result.multiplier, prior)) < 1e-7


@pytest.mark.parametrize(
    ("order", "channels", "real"), [(4, 1, True), (5, 2, True), (3, 2, False), (4, 3, True)]
)
def test_the_two_solvers_agree(order, channels, real):
    A, B, sigma, prior = problem(1, order, channels, real)
    fast, papers = (approximate(A, B, sigma, prior, solver=solver) for solver in SOLVERS)
    assert grid_error(A, B, sigma, papers.at, 4096) < 1e-7
    assert relative_gap(fast.at(THETA), papers.at(THETA)) < 1e-6
    assert relative_gap(fast.multiplier, papers.multiplier) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_delay_has_a_closed_form(solver):
    # G = 1/z leaves only the variance to match, so Φ = Σ and Q = √(Ψ/Σ).
    result = approximate([[0]], [[1]], [[4]], [[9]], solver=solver)
    assert result.multiplier == pytest.approx(np.array([[0.5]]))
    assert result.at([0.0, 2.0]) == pytest.approx(np.full((2, 1, 1), 4))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_prior_that_fits_is_left_alone(solver):
    A, B, _, prior = problem(2, 5, 2)
    result = approximate(A, B, state_covariance(A, B, prior), prior, solver=solver)
    assert not result.multiplier.any()
    assert result.iterations == 0
    assert relative_gap(result.at(THETA), outer(transfer(prior, THETA))) < 1e-12


def test_no_other_consistent_spectrum_is_nearer():
    rng = np.random.default_rng(3)
    A, B = shared_bank([0, 0.5, -0.3], 2)
    truth, prior, theta = random_factor(rng, 4, 2, colour=1.0), random_factor(rng, 2, 2), grid(512)
    sigma, psi = state_covariance(A, B, truth), outer(transfer(prior, theta))
    phi = approximate(A, B, sigma, prior).at(theta)
    for other in outer(transfer(truth, theta)), max_entropy(A, B, sigma).at(theta):
        assert hellinger_distance(phi, psi) < hellinger_distance(0.99 * phi + 0.01 * other, psi)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_papers_ill_conditioned_bank(solver):
    A, B = printed_bank()
    truth = random_factor(np.random.default_rng(4), 4, 1, colour=1.0)
    sigma = state_covariance(A, B, truth)
    result = approximate(A, B, sigma, 1.0, solver=solver)
    assert grid_error(A, B, sigma, result.at) < 1e-7
    normal = shared_bank(np.linalg.eigvals(A), 1)
    expected = approximate(*normal, state_covariance(*normal, truth), 1.0)
    assert relative_gap(result.at(THETA), expected.at(THETA)) < 1e-4


def test_the_realisation_does_not_matter():
    A, B, sigma, prior = problem(5, 6, 2)
    rng = np.random.default_rng(5)
    change = 10.0 ** rng.uniform(-8, 8, (6, 1)) * random_matrix(rng, 6, 6, real=False)
    moved = change @ A @ np.linalg.inv(change), change @ B, change @ sigma @ change.conj().T
    assert (
        relative_gap(approximate(*moved, prior).at(THETA), approximate(A, B, sigma, prior).at(THETA)) < 1e-6
    )


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_a_common_unit_does_not_matter(unit):
    A, B, sigma, _ = problem(6, 5, 2)
    scaled = approximate(A, B, unit * sigma, unit * np.eye(2))
    assert relative_gap(scaled.multiplier, approximate(A, B, sigma, np.eye(2)).multiplier) < 1e-6


@pytest.mark.parametrize("level", [1e-12, 1e12])
def test_a_prior_at_a_far_level(level):
    A, B = shared_bank([0, 0, 0.7], 2)
    sigma = state_covariance(A, B, random_factor(np.random.default_rng(7), 4, 2))
    assert grid_error(A, B, sigma, approximate(A, B, sigma, level * np.eye(2)).at) < 1e-7


def test_covariance_extension_reproduces_the_lags():
    lags = np.array([2.0, 1.2, 0.3, -0.1])
    result = approximate(np.eye(4, k=1), [0, 0, 0, 1], linalg.toeplitz(lags), 1)
    density = result.at(2 * np.pi * np.arange(1024) / 1024)[:, 0, 0]
    assert np.fft.ifft(density)[:4] == pytest.approx(lags, abs=1e-7)


def test_a_pick_matrix_is_interpolated():
    poles = np.array([0, 0.6j, 0.5 - 0.4j])
    # f(z) = (z + a) / 2(z − a) is the causal half of an AR(1) spectrum of variance 1.
    values = (1 + 0.5j * poles.conj()) / (2 * (1 - 0.5j * poles.conj()))
    pick = (values.conj()[:, None] + values) / (1 - np.outer(poles, poles.conj()))
    A, B = np.diag(poles), np.ones((3, 1))
    assert grid_error(A, B, pick, approximate(A, B, pick, 1).at) < 1e-7


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_factor_of_a_prior_gives_one_answer(solver):
    A, B, sigma, _ = problem(8, 3, 2)
    wide = random_matrix(np.random.default_rng(8), 2, 3)
    factor = approximate(A, B, sigma, ([], [], [], wide), solver=solver)
    assert relative_gap(factor.at(THETA), approximate(A, B, sigma, wide @ wide.T).at(THETA)) < 1e-6


def test_four_rows_are_a_constant_prior():
    A, B, sigma, _ = problem(9, 5, 4)
    assert grid_error(A, B, sigma, approximate(A, B, sigma, np.eye(4).tolist()).at) < 1e-7


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_start_saves_steps_and_changes_nothing(solver):
    A, B, sigma, prior = problem(10, 3, 2)
    first = approximate(A, B, sigma, prior)
    sigma = sigma + 0.02 * state_covariance(A, B, prior)
    cold, warm = approximate(A, B, sigma, prior), approximate(A, B, sigma, prior, first.multiplier, solver)
    assert warm.iterations <= 4 < cold.iterations
    assert relative_gap(warm.at(THETA), cold.at(THETA)) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [-1e3, 1e30, 1e300])
def test_a_useless_start_is_dropped(solver, size):
    A, B, sigma, prior = problem(11, 2, 1)
    assert grid_error(A, B, sigma, approximate(A, B, sigma, prior, size * np.eye(2), solver).at) < 1e-7


GOOD = {"A": np.eye(3, k=1), "B": [[0], [0], [1]], "sigma": np.eye(3), "prior": [[1]]}


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"A": np.zeros((3, 2))}, r"A must be square, got shape \(3, 2\)"),
        ({"A": "shift"}, "A must be a matrix of numbers"),
        ({"A": [[0, 1], [0]]}, "A must be a matrix of numbers"),
        ({"A": np.diag([0, 0.5, 1])}, "A must be stable.* modulus 1"),
        ({"A": [], "B": []}, "B must have shape"),
        ({"B": np.ones((2, 1))}, r"B must have shape \(3, m\)"),
        ({"B": [[0], [1], [0]]}, "reachable"),
        ({"A": np.diag([0.5, 0.5, 0.1]), "B": [1, 2, 3]}, "reachable"),
        ({"B": [[0, 0], [0, 0], [1, 2]], "prior": np.eye(2)}, "B must have full column rank"),
        ({"sigma": np.eye(2)}, r"sigma must have shape \(3, 3\), got shape \(2, 2\)"),
        ({"sigma": np.diag([1, np.nan, 1])}, "sigma must be finite"),
        ({"sigma": np.eye(3) + 0.1 * np.eye(3, k=1)}, "sigma must be Hermitian"),
        ({"sigma": linalg.toeplitz([1, 2, 0])}, "infeasible: it is not positive definite"),
        ({"sigma": np.diag([1, 1.001, 1])}, "infeasible: .* Range Γ"),
        ({"prior": np.eye(2)}, r"prior must have shape \(1, 1\)"),
        ({"prior": None}, "prior must be a matrix of numbers"),
        ({"prior": -1}, "prior must be positive definite"),
        ({"prior": (1.5, 1, 1, 1)}, "the prior's A must be stable"),
        ({"prior": (0.5, [1, 1], 1, 1)}, r"the prior's B must have shape \(1, 1\)"),
        ({"prior": (0.5, 1, 1, np.eye(2))}, "the prior's D must have shape"),
        ({"prior": (0.5, 1, 0, 0)}, "singular at every frequency"),
        ({"start": np.eye(2)}, r"start must have shape \(3, 3\)"),
        ({"solver": "grid"}, "solver must be 'quadrature' or 'riccati', got 'grid'"),
    ],
)
def test_a_wrong_argument_is_named(wrong, message):
    with pytest.raises(ValueError, match=message):
        approximate(**GOOD | wrong)


def test_angles_are_checked():
    result = approximate(**GOOD)
    assert result.at(0.3).shape == (1, 1, 1)
    assert result.at([]).shape == (0, 1, 1)
    with pytest.raises(ValueError, match="theta"):
        result.at([np.nan])
