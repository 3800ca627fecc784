"""Roots, `is_root` and their derivatives, whatever the units of the equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxcg import Status, least_squares
from tests.squares.decay import BOTH


@BOTH
def test_the_slope_of_a_diode(dtype):
    def circuit(p, supply):
        volts, amps = p
        return [1e-14 * jnp.expm1(volts / 0.02585) - amps, volts + 1e5 * amps - supply]

    def volts(supply):
        result = least_squares(circuit, np.zeros(2, dtype), supply)
        return result.x[0], result.is_root

    (found, is_root), slope = jax.value_and_grad(volts, has_aux=True)(dtype(5))
    exact = scipy.optimize.brentq(lambda v: v + 1e-9 * np.expm1(v / 0.02585) - 5, 0, 1)
    assert is_root
    assert_allclose([found, slope], [exact, 1 / (1 + (5 - exact + 1e-9) / 0.02585)], rtol=1e-4)


@BOTH
def test_an_acid_whose_equations_span_twelve_orders(dtype):
    constants = np.array([6e-3, 5e-8, 4e-13])

    def balances(c):
        return 1e-7 * c[1:] - dtype(constants) * c[:-1], jnp.sum(c) - 0.2

    result = least_squares(balances, np.full(4, 0.05, dtype))
    ratios = np.cumprod(np.append(1, constants / 1e-7))
    assert result.is_root
    assert_allclose(result.x, 0.2 * ratios / ratios.sum(), rtol=1e-4)


def coupled(x, matrix, levels, units):
    return units * (matrix @ x + jnp.sinh(x) - levels)


@BOTH
def test_scaling_the_equations_changes_no_root_and_no_derivative(dtype):
    @jax.jit
    def solve(matrix, levels, units):
        def root(levels):
            result = least_squares(coupled, jnp.zeros(4, dtype), (matrix, levels, units))
            return result.x, result

        return jax.jacfwd(root, has_aux=True)(levels)

    rng, tolerance = np.random.default_rng(0), 1e-4 if dtype == np.float32 else 1e-10
    for _ in range(30):
        matrix, x = np.eye(4) + 0.3 * rng.normal(size=(4, 4)), rng.normal(0, 2, 4)
        units = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-6, 6, 4)
        slopes, result = solve(*map(dtype, (matrix, matrix @ x + np.sinh(x), units)))
        assert result.is_root
        assert_allclose(result.x, x, atol=tolerance)
        assert_allclose(slopes, np.linalg.inv(matrix + np.diag(np.cosh(x))), atol=tolerance)


@BOTH
def test_with_no_root_the_sum_is_the_users_own(dtype):
    result = least_squares(lambda x: [x[0] + x[1] - 1, 3 * (x[0] + x[1] - 2)], np.zeros(2, dtype))
    assert result.success and not result.is_root
    assert_allclose([result.x.sum(), result.fun], [1.9, 0.45], rtol=1e-5)


def test_the_history_of_a_balanced_descent_never_rises_short_of_the_root():
    def valley(x):
        return [1e3 * (x[1] - x[0] ** 2), 1 - x[0]]

    result = least_squares(valley, np.array([-1.2, 1]), history=True)
    assert result.is_root and len(result.history.fun) == result.nit + 1
    assert np.all(np.diff(result.history.fun) < 1e-20)


@BOTH
@pytest.mark.parametrize("rows", [1, 2])
def test_underflow_is_no_root(rows, dtype):
    def tail(x, unit):
        return unit * jnp.stack(rows * [(x - 1) * jnp.exp(-x)])

    for start, unit in dtype([(3, 1), (3, 1e9), (3, 1e-6), (80, 1), (2000, 1)]):
        result = least_squares(tail, start, unit)
        assert result.status == Status.RUNNING_OFF or abs(result.x - 1) < 1e-5, (start, unit)
        assert result.is_root == result.success


def test_a_multiple_root_in_one_equation_hides_no_underflow_in_another():
    result = least_squares(lambda x: [x[0] ** 2, jnp.exp(-x[1])], np.array([1.0, 800]))
    assert result.status == Status.RUNNING_OFF


@BOTH
def test_a_hinge_and_a_high_power_are_roots_though_they_have_no_slope(dtype):
    def hinge(x, power):
        return jnp.maximum(x - 2, 0) ** power

    for start, power in dtype([(5, 1), (5, 2), (1, 2), (-7, 1)]):
        assert least_squares(hinge, start, power).is_root, (start, power)
    assert least_squares(lambda x: x**6, dtype(3)).is_root


@BOTH
def test_a_far_start_makes_no_root(dtype):
    for start in dtype([1e3, 1e6, 1e9]):
        result = least_squares(lambda x: [x[0] - 1, x[0] - 2, x[1] - 5], np.full(3, start))
        assert result.success and not result.is_root


def test_the_rounding_in_many_rows_of_an_exact_fit_is_no_bias():
    times = np.linspace(0, 4, 50_000, dtype=np.float32)
    seen = np.float32(3 * np.exp(-1.3 * np.float64(times)) + 0.5)
    start = np.ones(3, np.float32)
    assert least_squares(lambda p: p[0] * jnp.exp(-p[1] * times) + p[2] - seen, start).is_root


def test_residuals_of_one_sign_are_no_rounding():
    def ignition(u, heat):
        return jnp.diff(jnp.pad(u, 1), 2) * 501.0**2 + heat * jnp.exp(u)

    for heat in np.float32([3.4, 3.6]):  # there is no root above 3.51
        result = least_squares(ignition, np.zeros(500, np.float32), heat)
        assert result.is_root == (heat < 3.5)


@BOTH
def test_a_start_at_which_the_jacobian_is_nan_is_left(dtype):
    pixels = np.stack(np.meshgrid(*2 * [np.arange(9.0)])).astype(dtype)

    def peak(p):
        radii = jnp.sqrt(jnp.sum((pixels - p[:2, None, None]) ** 2, 0))
        return p[2] * jnp.exp(-((radii / p[3]) ** 2))

    truth = dtype([4.3, 3.6, 50, 2])
    result = least_squares(lambda p: peak(p) - peak(truth), dtype([4, 4, 30, 1.5]), history=True)
    assert result.success and len(result.history.fun) == result.nit + 1
    assert np.all(np.isfinite(result.history.gradient_norm))
    assert_allclose(result.x, truth, rtol=1e-5)
