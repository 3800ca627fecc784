"""Derivatives do not depend on the units of the unknowns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._derivatives import balanced_cg


def regression(x, units, columns, seen):
    rates = columns @ (x / units)
    return jnp.sum(jnp.logaddexp(0, rates) - seen * rates)


@functools.partial(jax.jit, static_argnums=0)
def both_modes(fun, x0, data, seen, tangent, cotangent):
    x, forward = jax.linearize(lambda seen: jaxcg.minimize(fun, x0, (*data, seen)).x, seen)
    return x, forward(tangent), jax.linear_transpose(forward, seen)(cotangent)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [5, 60, 500])
def test_rescaling_the_unknowns_changes_no_derivative(n, dtype):
    rng = np.random.default_rng(n)
    for spread in (0, 3, 6, 6):
        columns, truth = (rng.normal(size=(4 * n, n)) + 0.3) / n**0.5, rng.normal(size=n) / 2
        seen, units = 1 / (1 + np.exp(-columns @ truth)), 10 ** rng.uniform(-spread, spread, n)
        tangent, cotangent = rng.normal(size=4 * n), rng.normal(size=n)
        jacobian = np.linalg.solve(columns.T * (seen * (1 - seen)) @ columns, columns.T)
        inputs = 0.9 * truth * units, (units, columns), seen, tangent, cotangent / units
        inputs = jax.tree.map(lambda array: array.astype(dtype), inputs)
        _, forward, backward = jax.device_get(both_modes(regression, *inputs))
        for found, true in [
            (forward / units, jacobian @ tangent),
            (backward, cotangent @ jacobian),
        ]:
            assert_allclose(found, true, atol=np.finfo(dtype).eps ** 0.4 * np.abs(true).max())


def line(p, years, seen):
    return jnp.sum((p[0] + p[1] * years - seen) ** 2)


@pytest.mark.parametrize("count", [6, 20])
def test_a_line_through_years(float32, count):
    years, last = np.arange(2025.0 - count, 2025, dtype=np.float32), np.eye(count, dtype="f")[-1]
    seen, slope = 0.3 * (years - 2020) + np.sin(years), np.float32([0, 1])
    _, forward, backward = both_modes(line, np.zeros(2), (years,), seen, last, slope)
    weights = (years - years.mean()) / (count * years.var())
    assert_allclose(forward[1], weights[-1], rtol=2e-3)
    assert_allclose(backward, weights, atol=2e-3 * weights[-1])


@pytest.mark.parametrize("n", [3, 300])
def test_what_a_symmetry_leaves_open_is_nan_in_any_units(n):
    def chain(x, units, gaps):
        return jnp.sum((jnp.diff(x / units) - gaps) ** 2)

    units, ends = 10 ** np.random.default_rng(0).uniform(-6, 6, n), np.eye(n)[[0, -1]]
    units[0] = 1e9  # its row of the residual is then next to nothing
    gaps = np.ones(n - 1)

    def backward(weights):
        return both_modes(chain, np.arange(n) * units, (units,), gaps, gaps, weights / units)[2]

    assert_allclose(backward(ends[1] - ends[0]), 1, rtol=1e-6)
    assert np.isnan(backward(ends[1] - 1.5 * ends[0])).all()


def test_balancing_evens_out_the_diagonal_and_leaves_an_even_one_alone():
    rng = np.random.default_rng(0)
    root, units = rng.normal(size=(900, 300)), 10 ** rng.uniform(-6, 6, 300)
    balance = jax.jit(lambda matrix: balanced_cg.balance(lambda v: matrix @ v, matrix[0]))
    assert np.ptp(balance(root.T @ root)) == 0
    found = balance(root.T @ root * np.outer(units, units)) * units
    assert found.max() < 12 * found.min()
