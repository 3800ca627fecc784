"""The parts of SQP against independent calculations, and points that it must not call minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize as so
from numpy.testing import assert_allclose

from jaxcg import AtLeast, AtMost, Box, Equal, minimize
from jaxcg._constraints.sqp import active_set, metric
from jaxcg._constraints.sqp.active_set import Basis, Problem

N, ROWS = 6, 12


def feasible_problem(seed):
    """Two equalities, one of them repeated, and rows with one limit or two."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(ROWS, N))
    rows[2], rows[5] = rows[0], rows[3] + rows[4]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    is_equality, inside = np.arange(ROWS) < 3, rows @ rng.normal(size=N)
    below, above = np.where(is_equality, 0, rng.exponential(size=(2, ROWS)))
    above[-4:] = np.inf
    limits = inside - below, inside + above
    return Problem(5 * rng.normal(size=N), rows, *limits, np.full(ROWS, 1e-15), is_equality, 2e-16)


@jax.jit
def from_cold_and_from_a_guess(problem, sides):
    starts = Basis.empty(problem.gradient), active_set.guessed_basis(problem, sides)
    return jax.vmap(active_set.solve, (None, 0))(
        problem, jax.tree.map(lambda *a: jnp.stack(a), *starts)
    )


def test_the_subproblem_meets_its_kkt_conditions_from_any_guess():
    for seed in range(200):
        problem, rng = feasible_problem(seed), np.random.default_rng(seed)
        guess = np.where(rng.uniform(size=ROWS) < 0.25, 1.0, 0)
        both = jax.device_get(from_cold_and_from_a_guess(problem, guess))
        for p, (columns, owners, sides), forces in (
            jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1)
        ):
            values, is_active = problem.rows @ p, sides != 0
            assert np.all((values >= problem.lower - 1e-10) & (values <= problem.upper + 1e-10))
            normals = sides[:, None] * problem.rows[owners]
            assert_allclose(p + problem.gradient, forces @ normals, atol=1e-9)
            assert np.all(forces[~problem.is_equality[owners]] >= -1e-12)
            limits = np.where(sides > 0, problem.lower[owners], problem.upper[owners])
            assert_allclose(values[owners][is_active], limits[is_active], atol=1e-10)
            assert_allclose(normals @ columns, np.diag(1.0 * is_active), atol=1e-9)
            free = columns[:, ~is_active]
            assert_allclose(free.T @ columns, np.eye(N)[~is_active], atol=1e-9)


def test_a_row_that_contradicts_the_others_is_passed_over():
    problem = feasible_problem(0)
    lower = problem.lower + (np.arange(ROWS) == 2)
    apart = problem._replace(lower=lower, upper=np.maximum(lower, problem.upper))
    found, exact = (from_cold_and_from_a_guess(q, np.zeros(ROWS)).p for q in (apart, problem))
    assert_allclose(found, exact, atol=1e-12)


@pytest.mark.parametrize("curvature", [2.0, -1.0])
def test_the_factor_follows_damped_bfgs(curvature):
    rng = np.random.default_rng(0)
    factor, p = rng.normal(size=(N, N)), rng.normal(size=N)
    hessian, s = np.linalg.inv(factor @ factor.T), factor @ p
    image = hessian @ s
    y = curvature * image + np.linalg.solve(factor.T, 0.1 * rng.normal(size=N))
    share = 1 if s @ y >= 0.2 * s @ image else 0.8 * s @ image / (s @ image - s @ y)
    r = share * y + (1 - share) * image
    exact = hessian - np.outer(image, image) / (s @ image) + np.outer(r, r) / (s @ r)
    found = np.array(jax.jit(metric.updated)(factor, p, y @ factor))
    assert_allclose(found @ found.T @ exact, np.eye(N), atol=1e-8)


@pytest.mark.parametrize("least", [1e-3, 0.0, -0.5])
def test_a_measurement_whitens_the_hessian_along_the_tangents(least):
    rng = np.random.default_rng(0)
    factor, tangents = rng.normal(size=(N, N)), scipy.linalg.orth(rng.normal(size=(N, N)))
    tangents[4:] = 0
    duals = np.linalg.solve(factor.T, tangents[:4].T)
    others = scipy.linalg.null_space(tangents)
    duals += np.linalg.solve(factor.T, others) @ rng.normal(size=(2, 4))
    hessian = duals @ np.diag([least, 1, 30, 900]) @ duals.T
    hessian = np.zeros((N, N)) if least == 0 else hessian
    found, is_convex, down = jax.jit(metric.measured)(
        factor, tangents, tangents @ factor.T @ hessian
    )
    steps = tangents[:4] @ np.array(found).T
    assert is_convex == (least > 0) and np.sign(down @ hessian @ down) == -1 * (least < 0)
    assert_allclose(
        np.linalg.eigvalsh(steps @ hessian @ steps.T),
        np.sign([least, *3 * [abs(least)]]),
        atol=1e-8,
    )
    if is_convex:
        assert_allclose(found @ found.T @ hessian @ steps.T, steps.T, atol=1e-6)
    else:
        assert_allclose(found @ others, factor @ others, atol=1e-8)


def trap(x, weights):
    """In t = x₀ - x₁ - 1: a square, a cube, a kink, a slope that the gradient misses, and eᵗ."""
    t = x[0] - x[1] - 1
    terms = t**2, t**3, jnp.abs(t), jax.lax.stop_gradient(t), jnp.exp(jnp.minimum(t, 9))
    return weights[:5] @ jnp.stack(terms) + (x[2] - 2) ** 2 + weights[5]


def in_a_trap(weights, t, dtype):
    with jax.enable_x64(dtype == np.float64):
        on_a_plane = Equal(lambda x, _: x[0] + x[1] + 0 * x[2], 3)
        x0 = dtype([2 + t / 2, 1 - t / 2, 1])
        result = minimize(trap, x0, (dtype(weights),), constraints=on_a_plane, maxiter=300)
    return result, float(result.x[0]) - float(result.x[1]) - 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_stationary_point_passes_for_a_minimum(dtype):
    bowl, t = in_a_trap([1, 0, 0, 0, 0, 7], 0.7, dtype)
    assert bowl.success and abs(t) < 1e-6 and bowl.nit <= 3
    for weights, start in [
        ([-1, 0, 0, 0, 0, 0], 0.0),
        ([0, 1, 0, 0, 0, 0], 0.7),
        ([0, 1, 0, 0, 0, 7], 0.7),
        ([0, 1, 0, 0, 0, 7], 1e-6),
        ([0, 0, 0, 0, 1, 0], 0.7),
    ]:
        result, t = in_a_trap(weights, start, dtype)
        assert not result.success or t < -15, (weights, start)
    missed, t = in_a_trap([1, 0, 0, 0.5, 0, 0], 0.7, dtype)
    assert not missed.success or abs(t + 0.25) < 1e-2


@pytest.mark.parametrize("side", [1, -1])
def test_a_fall_on_one_side_of_the_start_is_seen(side):
    def fun(x, weights):
        beyond = jax.nn.relu(weights[0] * x[0])
        return x[0] ** 2 - weights[1] * beyond - weights[2] * beyond**2 + x[0] ** 4 + x[2] ** 2

    for weights in [side, 1, 0], [side, 0, 2]:
        args, fixed = (np.array(weights, float),), Equal(lambda x, _: x[1])
        result = minimize(fun, np.zeros(3), args, constraints=fixed)
        assert not result.success or result.fun < -0.1, weights


def test_the_slope_at_a_vertex_is_checked_by_a_value():
    """JAX takes the slope of |x| at zero to be 1."""
    below = AtMost(lambda x: x)
    result = minimize(lambda x: jnp.sum(x**2 - jnp.abs(x)), np.zeros(3), constraints=below)
    assert not result.success or result.fun < -0.2


def test_limits_are_kept_through_the_hand_over_and_the_last_iterate_is_tested():
    def solve(stiffness, x0, **limit):
        def fun(x, weights):
            return x @ x + weights[0] * x[0] ** 4

        return minimize(
            fun, x0, (np.full(3, stiffness),), constraints=Equal(lambda x, _: x[1]), **limit
        )

    assert all(solve(1e14, np.zeros(3), maxfev=most).nfev <= most for most in range(3, 20))
    assert solve(0.0, np.ones(3), maxiter=1, gtol=1e-9).success


def test_a_multiplier_that_is_only_rounding_holds_nothing():
    """f falls away from the plane on its feasible side, as far as the bounds allow."""

    def fun(x, normal):
        height = normal @ x - 1
        return jnp.sum((x - height * normal - normal) ** 2) - height**2

    for seed in range(10):
        rng = np.random.default_rng(seed)
        normal, x0 = scipy.linalg.orth(rng.normal(size=(3, 3)))[:2]
        above = AtLeast(lambda x, normal: normal @ x, 1)
        result = minimize(fun, normal + x0, (normal,), bounds=Box(-3, 3), constraints=above)
        assert result.success and result.fun < -1, seed


def test_a_long_chain_of_active_constraints_in_float32(float32):
    seen = np.random.default_rng(0).normal(np.linspace(500, 1700, 240), 90)
    result = minimize(lambda x: jnp.sum((x - seen) ** 2), seen, constraints=AtLeast(jnp.diff))
    assert result.success and result.nit <= 4
    assert_allclose(result.x, so.isotonic_regression(seen).x, rtol=1e-6)


def test_a_cusp_is_reached_and_not_only_approached(float32):
    """Problem 13 of Hock and Schittkowski, at whose solution no multipliers exist."""
    below = AtMost(lambda x: x[1] - (1 - x[0]) ** 3)
    result = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [-2.0, -2], bounds=Box(0), constraints=below
    )
    assert not result.success or result.fun < 1.0001


def test_a_maximum_is_left_by_unknowns_that_start_at_zero(float32):
    radius = 6378137.0
    on_earth = Equal(lambda x: jnp.sum((x / radius) ** 2), 1)
    far_side, above = np.array([-radius, 0, 0]), np.array([4 * radius, 0, 0])
    result = minimize(lambda x: jnp.sum((x - above) ** 2), far_side, constraints=on_earth)
    assert result.success and result.fun == pytest.approx(9 * radius**2, rel=1e-5)


def test_the_multipliers_at_a_vertex_are_free_of_the_model(float32):
    """From zero the model stays very stiff, so an ulp of x is a large force to it."""

    def cost(x, matrix, prices):
        return prices @ x

    for seed in range(10):
        rng = np.random.default_rng(seed)
        matrix, prices = np.eye(3) + rng.uniform(0, 0.3, (3, 3)), rng.uniform(2, 90, 3)
        limits = matrix @ 10 ** rng.uniform(2, 6, 3)
        rows = Equal(lambda x, matrix, _: matrix @ x, limits)
        result = minimize(cost, np.zeros(3), (matrix, prices), constraints=rows)
        assert result.success
        assert_allclose(np.array(result.multipliers[0]) @ matrix, prices, rtol=1e-4)
