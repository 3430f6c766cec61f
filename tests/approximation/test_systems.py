import numpy as np
import pytest
from scipy import linalg

from spectrad.approximation.bank import cascade
from spectrad.approximation.quadrature import szego_rule
from spectrad.approximation.systems import left_factor, lyapunov, response, right_factor
from tests.approximation.problems import (
    gramian,
    grid,
    outer,
    random_factor,
    relative_gap,
    transfer,
    with_conjugates,
)

THETA = grid(32)


@pytest.mark.parametrize(
    ("poles", "real"),
    [([0, 0, 0], True), ([0, -0.5, *with_conjugates([0.9999j, 0.9999j])], True), ([0.5j, 0.3], False)],
)
def test_a_cascade_is_input_normal_and_has_its_poles(poles, real):
    A, B = cascade(poles)
    assert np.isrealobj(A) == real
    assert relative_gap(A @ A.conj().T + B @ B.conj().T, np.eye(len(poles))) < 1e-14
    assert np.poly(A) == pytest.approx(np.poly(poles), abs=1e-10)


@pytest.mark.parametrize("real", [True, False])
def test_responses_gramians_and_factors_match_their_definitions(real):
    system = random_factor(np.random.default_rng(0), 15, 3, real, colour=1.0)
    A, B, values = system.A, system.B, transfer(system, THETA)
    assert relative_gap(response(system, THETA), values) < 1e-12
    expected = linalg.solve_discrete_lyapunov(A, B @ B.conj().T)
    assert relative_gap(gramian(A, B), expected) < 1e-11
    assert relative_gap(lyapunov(A, B @ B.conj().T), expected) < 1e-11
    assert relative_gap(outer(transfer(left_factor(system), THETA)), outer(values.conj().mT)) < 1e-10
    assert relative_gap(outer(transfer(right_factor(system), THETA).conj().mT), outer(values)) < 1e-10


@pytest.mark.parametrize("radius", [0, 0.9, 1 - 1e-6])
@pytest.mark.parametrize("real", [True, False])
def test_a_few_nodes_integrate_a_sharp_peak_exactly(radius, real):
    pole = radius * np.exp(0.7j)
    poles = with_conjugates([pole]) if real else np.array([pole])
    theta, weights = szego_rule(poles, np.full(len(poles), 2), real)
    values = np.mean(np.abs(np.exp(1j * theta)[:, None] - poles) ** -4, axis=1)
    assert len(theta) <= 4
    assert weights @ values == pytest.approx((1 + radius**2) / (1 - radius**2) ** 3, rel=1e-8)
