"""What `least_squares` says of roots, saddles, plateaus, noise and extreme units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import jaxcg
from jaxcg import Box, Status, least_squares
from jaxcg._squares import residuals as sizes
from tests.common import flat
from tests.squares.decay import BOTH, NOISE, SEEN, START, TIMES, by_scipy, decay

SYSTEMS = {
    "valley": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
    "singular at zero": (lambda x: [x[0] + 10 * x[1], (x[1] - x[0]) ** 2], [3, -1]),
    "double root": (lambda x: [(x[0] - 1) ** 2, x[1] * x[0] - 2], [3, -1]),
    "underdetermined": (lambda x: [x[0] ** 2 + x[1] ** 2 - 2], [3, 1]),
    "from a saddle": (lambda x: [x[0] * x[1] - 6, x[0] - x[1]], [0, 0]),
    "NaN beyond": (lambda x: [jnp.log(x[0]) + 9, jnp.sqrt(x[1]) - 0.01], [5, 5]),
    "large terms": (lambda x: [jnp.exp(x[0]) - 1 + x[1] / 3, jnp.cos(x[0]) - 1 + x[1]], [0.3, 0.2]),
    "from a plateau": (lambda x: [jnp.exp(-x[0]) - 0.5, x[1] - 1], [5000, 0]),
}


@BOTH
@pytest.mark.parametrize("name", SYSTEMS)
def test_roots(name, dtype):
    residuals, start = SYSTEMS[name]
    result = least_squares(residuals, np.array(start, dtype))
    assert result.success and result.is_root
    assert np.abs(flat(residuals(result.x))).max() < 200 * np.finfo(dtype).eps


@BOTH
def test_a_minimum_that_is_no_root_says_so(dtype):
    result = least_squares(lambda x: [x[0] ** 2 + 1, x[1] - 1e8], np.array([2, 1], dtype))
    assert result.success and not result.is_root and abs(result.x[0]) < 0.01
    assert "no root" in result.message and "no root" in repr(result)


def square_less(x, level):
    return x**2 - level


@BOTH
def test_tiny_roots_are_told_from_zero_and_from_none(dtype):
    for level in dtype([1e-8, 1e-20, 1e-28, 0, -1e-15, -1e-4, -0.01]):
        result = least_squares(square_less, dtype(1), level)
        assert result.success and result.is_root == (level >= 0) and result.nit < 100
        slack = 0.01 * (-level) ** 0.5 if level < 0 else 0
        assert_allclose(result.x, max(level, 0) ** 0.5, rtol=1e-6, atol=slack)


def test_a_minimum_where_the_jacobian_all_but_vanishes_is_no_wall():
    levels = -np.logspace(-12, 2, 400, dtype=np.float32)
    result = jax.vmap(lambda level: least_squares(square_less, np.float32(1), level))(levels)
    assert np.all(result.success)


def test_what_a_bound_or_a_coarse_grid_leaves_is_no_root():
    def circles(p, north):
        return [jnp.hypot(p[0] - 5e5, p[1] - 4e6 - far) - 100 for far in (0, north)]

    for north in np.float32([150, 250]):
        result = least_squares(circles, np.float32([5e5 + 30, 4e6 + 20]), north)
        assert result.success and result.is_root == (north < 200)
    result = least_squares(lambda x: x + 1e-6, np.float32(1), bounds=Box(0, 2))
    assert result.success and not result.is_root


def test_an_amplitude_far_from_its_start_is_found_with_its_error():
    expected = jaxcg.uncertainty(decay, best := by_scipy(decay, START).x).standard_errors
    for unit in 10.0 ** np.array([-21, -16, -6, 12, 20]):
        seen, units = np.float32(unit * SEEN), np.array([unit, 1, unit])
        result = least_squares(decay, np.float32([1, 1, 0]), seen)
        assert result.success and not result.is_root
        assert_allclose(result.x, units * best, rtol=1e-3)
        errors = jaxcg.uncertainty(decay, result.x, seen).standard_errors
        assert_allclose(errors, units * expected, rtol=0.01)


def test_a_robust_loss_takes_any_unit():
    spoilt = SEEN + (np.arange(40) % 10 == 5)
    best = by_scipy(lambda p: decay(p, spoilt), START, loss="huber", f_scale=0.03).x
    for unit in 1e-21, 1.0, 1e17:
        units = np.array([unit, 1, unit])
        start, seen = np.float32(units * START), np.float32(unit * spoilt)
        result = least_squares(decay, start, seen, loss="huber", f_scale=0.03 * unit)
        assert result.success
        assert_allclose(result.x, units * best, rtol=1e-3)


def test_growth_over_calendar_years_does_not_end_at_its_start():
    years = np.arange(1950, 2021, dtype=np.float32)
    people = 2.5e9 * np.exp(0.017 * (years - 1950))

    def growth(p, bound):
        return jnp.where(bound, 1, p[0]) * jnp.exp(p[1] * years) - people

    result = least_squares(growth, np.float32([1, 0]), np.array(False))
    assert result.success
    assert_allclose(result.x[1], 0.017, rtol=1e-4)
    result = least_squares(growth, np.float32([1, 0]), np.array(True))
    assert result.status == Status.PRECISION_LIMIT  # the first step would overflow


def test_an_unknown_that_underflows_is_no_success():
    heat = np.arange(50, 130, 5, dtype=np.float32)
    seen = 0.0056 * np.exp(6181 / (heat + 345))
    for start in np.float32([[2, 4e5, 25e3], [4.5e-34, 2.1e5, 2358], [0.02, 4e3, 250]]):
        result = least_squares(lambda p: p[0] * jnp.exp(p[1] / (heat + p[2])) - seen, start)
        assert result.success == (result.fun < 1)
    assert result.success  # the last start is a fair one


@BOTH
def test_the_edge_of_a_domain_is_no_minimum(dtype):
    result = least_squares(lambda x: jnp.where(x < 0.5, jnp.nan, x + 1), dtype(1))
    assert result.status == Status.PRECISION_LIMIT
    assert_allclose(result.x, 0.5, rtol=1e-4)


def test_a_slope_that_grows_without_end_is_followed_down():
    starts = np.float32(10 ** np.random.default_rng(0).uniform(-4, 1, (100, 2)))
    solve = jax.vmap(lambda x: least_squares(lambda p: [p[0] ** 0.5 + 1, p[1] - p[0] - 2], x))
    assert_allclose(solve(starts).fun, 0.5, rtol=1e-4)


def test_a_tiny_start_is_left_though_its_slope_soon_ends():
    def residuals(p):
        return [jnp.sqrt(1e-3 - p[0]) + 1, p[0] - 2, p[1] - 3]

    result = least_squares(residuals, np.float32([1e-22, 1]))
    assert_allclose(result.x[0], 1e-3, rtol=0.01)


def test_a_derivative_that_turns_nan_is_explained():
    def survival(p, times):
        return jnp.exp(-((times / p[0]) ** p[1])) - np.exp(-((TIMES / 2) ** 0.6))

    result = least_squares(survival, np.array([1, 1.5]), TIMES)
    assert not result.success and "fractional power" in result.message
    assert_allclose(least_squares(survival, np.array([1, 1.5]), TIMES + 1e-30).x, [2, 0.6])


@BOTH
def test_a_stall_beside_a_singular_equation_is_no_success(dtype):
    turn = dtype(np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0])
    level = 1e-4 if dtype == np.float32 else 1e-10

    def residuals(p):
        x, y, *others = turn @ p
        return [y - jnp.sin(x), level * (1 + (x - 2) ** 2) + (others[0] - 1) ** 2 + others[1] ** 2]

    starts = dtype(np.random.default_rng(0).normal(size=(40, 4)))
    result = jax.vmap(lambda start: least_squares(residuals, start))(starts)
    assert np.median(result.fun) < 1e3 * level**2
    assert np.all(result.fun[result.success] < 1.01 * level**2 / 2)


@BOTH
def test_squares_that_end_at_zero_hold_back_no_other_unknown(dtype):
    rng, design = np.random.default_rng(0), np.exp(-np.outer(TIMES / 4, [0, 1, 3, 9, 27, 81]))
    amounts = rng.uniform(size=(50, 6)) * (rng.uniform(size=(50, 6)) < 0.6)
    seen = amounts @ design.T + 0.02 * rng.normal(size=(50, 40))

    def fit(seen):
        return least_squares(lambda p: dtype(design) @ p**2 - seen, np.ones(6, dtype))

    result = jax.vmap(fit)(dtype(seen))
    assert result.success.mean() > 0.95 and result.njev.mean() < 40
    assert_allclose(result.fun, [nnls(design, row)[1] ** 2 / 2 for row in seen], rtol=1e-3)


def test_a_narrow_curved_valley_takes_few_jacobians():
    result = least_squares(lambda x: [1e4 * (x[1] - jnp.sin(x[0])), x[0] - 3], np.zeros(2))
    assert result.is_root and result.njev < 50


def test_no_solve_lingers_at_the_rounding_of_its_sum():
    def quadratic(x, b, c):
        return x @ x + b @ x - c

    rng, shape = np.random.default_rng(0), (5000, 3, 3)
    roots, b = (rng.normal(size=shape) * (rng.uniform(size=shape) < share) for share in (0.4, 0.5))
    starts, b = roots + 0.01 * rng.normal(size=shape), b + 4 * np.eye(3)
    solve = jax.vmap(lambda x, *data: least_squares(quadratic, x, data))
    result = solve(*np.float32([starts, b, roots @ roots + b @ roots]))
    assert result.success.all() and result.is_root.mean() > 0.997
    assert result.nit.max() < 300


def test_dependent_columns_are_seen_in_many_rows():
    rng = np.random.default_rng(0)
    groups = np.eye(3)[rng.integers(3, size=20_000)]
    design = np.float32(np.c_[np.ones(20_000), groups, rng.normal(size=20_000)])
    seen = np.float32(design @ [1, 0.5, -1, 2, 0.3] + rng.normal(size=20_000))

    def residuals(p):
        return design @ p - seen

    result = least_squares(residuals, np.zeros(5, np.float32))
    assert result.success
    assert_allclose(result.fun, np.linalg.lstsq(np.float64(design[:, 1:]), seen)[1] / 2, rtol=1e-5)
    errors = jaxcg.uncertainty(residuals, result.x).standard_errors
    assert_allclose(errors, [np.nan] * 4 + [20_000**-0.5], rtol=0.03)


def test_noise_in_the_model_passes_only_where_the_data_are_noisier():
    def noisy(p, noise):
        return decay(p) + jax.lax.stop_gradient(noise * jnp.sin(1e9 * p @ START + 1e3 * NOISE))

    starts = START + np.random.default_rng(0).uniform(size=(200, 3))
    solve = jax.jit(jax.vmap(lambda start, noise: least_squares(noisy, start, noise), (0, None)))
    assert np.all(solve(starts, 4e-5).success)
    # A few end where the noise happens to leave no slope, and those are as near as it allows.
    result, best = solve(starts, 0.05), by_scipy(decay, START).cost
    assert result.success.mean() < 0.1
    assert all(np.sum(decay(x) ** 2) / 2 < best + 4 * 0.05**2 for x in result.x[result.success])


@pytest.mark.parametrize("room", [True, False])
def test_where_products_give_no_step_the_matrix_does_if_there_is_room(room, monkeypatch):
    monkeypatch.setattr(sizes, "_MOST_WORK", 0)
    monkeypatch.setattr(sizes, "_LAST_RESORT_SHARE", room)

    def beam(u):
        return {room: jnp.diff(jnp.pad(u, 2), 4) - 1e-6}

    result = jax.jit(lambda u: least_squares(beam, u, maxiter=60))(np.zeros(80))
    assert result.nhev > 0 and result.success == room
    if room:
        matrix = np.diff(np.pad(np.eye(80), [(2, 2), (0, 0)]), 4, axis=0)
        assert_allclose(result.x, np.linalg.solve(matrix, np.full(80, 1e-6)), rtol=1e-8)


@BOTH
def test_saddles_are_left(dtype, either_way):
    def twin(p):
        t = TIMES.astype(p.dtype)
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - SEEN.astype(p.dtype)

    result = either_way(twin, np.ones(4, dtype))
    assert result.success
    assert_allclose(result.fun, by_scipy(twin, [3, 1.3, 0.5, 0]).cost, rtol=1e-4)
    # Here the Jacobian has full rank.
    result = either_way(lambda x: jnp.stack([x[0] ** 2 - 1, x[0] / 10]), np.zeros(1, dtype))
    assert result.success
    assert_allclose(abs(result.x), 0.995**0.5, rtol=1e-5)


@BOTH
def test_redundant_and_unused_unknowns_are_fine(dtype):
    result = least_squares(
        lambda p: decay(jnp.stack([p[0] * p[3], p[1], p[2]])), np.array([1, 1, 0, 2, 7], dtype)
    )
    assert result.success and result.x[4] == 7
    assert_allclose(result.fun, by_scipy(decay, START).cost, rtol=1e-5)


@BOTH
def test_a_plateau_is_no_success(dtype):
    seen = np.where(TIMES == 0, 3, -0.1 * np.exp(-5 * TIMES))
    assert least_squares(decay, dtype(START), seen).status == Status.RUNNING_OFF


def test_a_ringing_that_no_longer_decays_is_no_success():
    times = np.linspace(0, 1e-3, 200, dtype=np.float32)

    def ringing(p):
        return p[0] * jnp.sin(p[1] * times + p[2]) * jnp.exp(-times / p[3]) + p[4]

    noise = 1e-4 * np.float32(np.random.default_rng(0).normal(size=200))
    seen = ringing(np.float32([2e-3, 3e4, 0.5, 5e-4, 3.3])) + noise
    for lifetime in (1e4, 1, 1e-3):
        result = least_squares(lambda p: ringing(p) - seen, np.float32([1, 3e4, 0, lifetime, 0]))
        found = abs(result.x[3] / 5e-4 - 1) < 0.1
        assert result.status == (Status.CONVERGED if found else Status.RUNNING_OFF)
    assert found  # the last start is a fair one


@BOTH
def test_unknowns_that_run_off_together_are_no_success(dtype):
    def saturating(p, seen):
        return p[0] * dtype(TIMES) / (p[1] + dtype(TIMES)) - seen

    rng = np.random.default_rng(0)
    for bend in np.tile([0.02, -0.02], 10):
        seen = TIMES * (1 + bend * TIMES) + 0.01 * rng.normal(size=40)
        result = least_squares(saturating, dtype([1, 1]), dtype(seen))
        assert result.status == (Status.RUNNING_OFF if bend > 0 else Status.CONVERGED)
        assert ("together" in result.message) == (bend > 0)


def test_a_wrong_jacobian_is_no_success():
    for signs in ([1, -1, 1], [-1, -1, -1], [1, 0, 1]):
        wrong = least_squares(
            lambda p, _: decay(p),
            START,
            np.float64([signs]),
            jac=lambda p, s: s * jax.jacfwd(decay)(p),
        )
        assert not wrong.success
