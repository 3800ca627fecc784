"""The self-scaled Broyden update, along a path."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.common import START, rosenbrock
from tests.methods.reference import self_scaled_broyden


def test_each_matrix_is_the_formulas_and_secant_and_positive_definite():
    solver = jaxcg.Solver(rosenbrock, "ssbroyden")
    states = [solver.init(START)]
    for _ in range(25):
        states.append(solver.step(states[-1]))
    points = np.array([state.x for state in states])
    gradients = np.asarray(jax.vmap(jax.grad(rosenbrock))(points))
    expected, signs = None, set()
    for s, y, state in zip(
        np.diff(points, axis=0), np.diff(gradients, axis=0), states[2:], strict=False
    ):
        expected = np.eye(5) * (s @ y) / (y @ y) if expected is None else expected
        expected, theta = self_scaled_broyden(expected, s, y)
        signs.add(theta > 0)
        inverse = np.asarray(state.memory.factor.T @ state.memory.factor)
        assert_allclose(inverse, expected, rtol=1e-6, atol=1e-10)
        assert_allclose(inverse @ y, s, rtol=1e-7)
        assert np.linalg.eigvalsh(inverse)[0] > 0
    assert signs == {True, False}


def test_a_matrix_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r'"ssbroyden".*"lbfgs"'):
        jaxcg.minimize(rosenbrock, np.zeros(2_000_000), method=jaxcg.ssbroyden())
