import numpy as np
import pytest
from scipy import linalg

from spectrad import hellinger_distance
from tests.approximation.problems import outer, random_matrix


def spectrum(seed):
    return outer(random_matrix(np.random.default_rng(seed), 24, 3, real=False).reshape(8, 3, 3))


def test_one_channel_is_the_distance_between_roots():
    assert hellinger_distance([1, 4], [9, 4]) == pytest.approx(np.sqrt(2))
    assert hellinger_distance([1, 4], [9, 4], weights=[0.25, 0.75]) == pytest.approx(1)


def test_matrices_follow_the_trace_formula():
    phi, psi = spectrum(0), spectrum(1)
    squares = [np.trace(a + b - 2 * linalg.sqrtm(a @ b)).real for a, b in zip(phi, psi, strict=True)]
    assert hellinger_distance(phi, psi) == pytest.approx(np.sqrt(np.mean(squares)))


def test_close_spectra_keep_their_digits():
    phi = spectrum(2)
    expected = 1e-9 * hellinger_distance(phi, 0 * phi)
    assert hellinger_distance(phi, (1 + 1e-9) ** 2 * phi) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3]), "one shape"),
        (([1, -2], [1, 2]), "phi must"),
        (([1, 2], [1, np.inf]), "psi must hold finite"),
        ((np.ones((2, 2, 3)), np.ones((2, 2, 3))), "phi must have shape"),
        (([1, 2], [1, 2], [1]), "weights must have shape"),
        (([1, 2], [1, 2], [1, -1]), "weights must be finite and not negative"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hellinger_distance(*arguments)
