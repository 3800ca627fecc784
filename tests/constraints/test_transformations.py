"""Constrained solves under `jit`, `vmap` and `grad`, from many starts, and from SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import AtMost, Box, Equal, Status
from tests.constraints.common import TARGET, flat, on_a_ring, ring_by_hand


def test_a_traced_solve_takes_the_path_of_a_plain_one():
    shown, options = [], {"history": "iterates", "maxiter": 99}
    plain = on_a_ring(**options)
    traced = jax.jit(lambda t: on_a_ring(t, callback=shown.append, **options))(TARGET)
    assert traced.success and traced.nit == plain.nit == len(shown) and traced.nfev == plain.nfev
    for mine, theirs in zip(traced.history, plain.history, strict=True):
        assert_allclose(mine[: plain.nit + 1], theirs, atol=1e-6, rtol=1e-4)


def test_derivatives_in_both_modes_in_a_batch_are_the_closed_forms_or_nan():
    def joined(parts):
        return jnp.hstack(parts)

    def both_modes(inputs, floor):
        def solve(inputs):
            result = on_a_ring(inputs[:3], inputs[3], inputs[4], floor)
            return joined(flat(result)), result.status

        _, linear, status = jax.linearize(solve, inputs, has_aux=True)
        rows = jax.vmap(jax.linear_transpose(linear, inputs))(jnp.eye(7))[0]
        return jax.vmap(linear, out_axes=1)(jnp.eye(5)), rows, status

    inputs = np.array([[2, 1, -2, 1, 0.2], [-300, 400, 7, 20, 5], [2, 1, -2, 1, 0.2]])
    *modes, status = jax.jit(jax.vmap(both_modes))(inputs, np.array([-99.0, -99, 3]))
    assert status.tolist() == [0, 0, Status.INFEASIBLE]
    exact = jax.vmap(jax.jacfwd(lambda v: joined(ring_by_hand(v[:3], v[3], v[4]))))(inputs[:2])
    for found in modes:
        assert_allclose(found[:2], exact, rtol=1e-6, atol=1e-7)
        assert np.isnan(found[2]).all()


def test_a_second_derivative_in_a_bound_and_a_repeated_limit(float32):
    """With x₀ on its bound b, and the sum s, the least of ‖x‖² is b² + (s - b)²/2."""

    def least(inputs):
        twice = Equal(lambda x: [jnp.sum(x), 1e3 * jnp.sum(x)], [inputs[1], 1e3 * inputs[1]])
        bounds = Box(jnp.array([1.0, 0, 0]) * inputs[0])
        return jaxcg.minimize(
            lambda x: x @ x,
            jnp.ones(3),
            bounds=bounds,
            constraints=twice,
            derivative=jaxcg.Implicit(maxiter=9),
        ).fun

    found = jax.jit(jax.jacfwd(jax.jacfwd(least)))(jnp.array([300.0, 500]))
    assert_allclose(found, [[3, -1], [-1, 1]], rtol=1e-3)


def rippled(x):
    return jnp.sum(x**2 / 10 - jnp.cos(3 * x))


ON_A_LINE = Equal(lambda x: x[0] - x[1], 0)


def test_many_starts_reach_feasible_minima():
    starts = np.array([[2.0, 2.2], [0.2, -0.1], [-2, -2.2], [2.1, 2]])
    batch = jaxcg.multistart(rippled, starts, constraints=ON_A_LINE)
    assert batch.runs.success.all() and batch.runs.violation.max() < 1e-12
    assert [minimum.count for minimum in batch.minima()] in ([1, 2, 1], [1, 1, 2])
    assert_allclose(batch.best.x, 0, atol=1e-7)


def test_hops_find_the_lowest_of_them():
    starts = np.array([[6.0, 6.3], [-4, -4.2]])
    batch = jaxcg.multistart(rippled, starts, constraints=ON_A_LINE, hops=20, history=True)
    history = batch.runs.history
    assert batch.runs.success.all() and history.fun.shape == (2, 21)
    assert_allclose(batch.runs.fun, -2)
    assert (history.fun[:, 0] > 0).all() and (np.diff(history.fun) <= 1e-12).all()
    assert (history.nfev[:, -1] == batch.runs.nfev).all() and (np.diff(history.nfev) > 0).all()


@pytest.mark.parametrize("with_slopes", [False, True])
def test_scipy_can_call_it_with_numpy(with_slopes):
    def slopes(function):
        return function if with_slopes else None

    constraints = [
        {"type": "ineq", "fun": lambda x: 1 - np.sum(x**2), "jac": slopes(lambda x: -2 * x)},
        so.LinearConstraint([[1, -1, 0]], 0.1, 0.1),
    ]
    path, problem = [], {"jac": slopes(so.rosen_der), "constraints": constraints}
    problem["bounds"] = so.Bounds(0.3, 2)
    found = so.minimize(
        so.rosen, [1, 1, 1], method=jaxcg.as_scipy(), callback=path.append, **problem
    )
    exact = so.minimize(so.rosen, [1, 1, 1], method="SLSQP", tol=1e-12, **problem)
    assert found.success and found.maxcv < 1e-11 and len(path) == found.nit
    assert_allclose(found.x, exact.x, atol=1e-6)
    assert_allclose(found.jac, so.rosen_der(found.x), atol=1e-6)


def test_scipy_is_told_of_what_cannot_be_met():
    below = AtMost(lambda x: np.sum(x), 0)
    found = so.minimize(
        so.rosen, [1, 1, 1], method=jaxcg.as_scipy(), bounds=so.Bounds(0.3, 2), constraints=[below]
    )
    assert found.status == Status.INFEASIBLE and "`constraints[0]`" in found.message
    assert found.maxcv == pytest.approx(0.9)
