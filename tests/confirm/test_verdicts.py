"""What the confirmation says of a point, by the dense model (n = 6) and by the descent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcg._arrays.dense import MOST_DENSE
from jaxcg._arrays.patternless import patternless
from jaxcg._confirm.confirmation import Kind
from tests.confirm.asking import ask, padded, point, quadratic

LARGE = MOST_DENSE + 1
SIZES = pytest.mark.parametrize("n", [6, LARGE])
BOTH = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def random_bowl(rng, n, decades):
    """A Hessian in units that span so many orders of magnitude each way, and those units."""
    root, units = rng.normal(size=(2 * n, n)), 10 ** rng.uniform(-decades, decades, n)
    return root.T @ root / np.outer(units, units) / n, units


def test_the_dense_model_of_a_quadratic_is_its_inverse_hessian():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        hessian, units = random_bowl(rng, 6, 6)
        x = units * (3 + 1e-6 * rng.normal(size=6))
        asked = ask(quadratic(hessian, 3 * units, 1), x, sizes=units)
        factor = asked.answer.findings.factor / units
        inverse = np.linalg.inv(hessian * np.outer(units, units))
        assert_allclose(factor.T @ factor, inverse, atol=1e-6)
        assert_allclose(asked.step, 3 * units - x, rtol=1e-3)


@SIZES
@BOTH
def test_only_the_bottom_of_a_bowl_passes_in_any_units(n, dtype):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        (hessian, units), weight = random_bowl(rng, n, 4), 10 ** rng.uniform(-6, 6)
        centre = (units * rng.uniform(1, 2, n)).astype(dtype)
        both = quadratic(weight * hessian, centre.astype(float), weight)
        options = {"fallen": 100 * weight, "sizes": units, "dtype": dtype}
        assert ask(both, centre, **options).kind == Kind.MINIMUM
        x = centre * point(n, 1.003 if dtype == np.float64 else 1.3)
        behind = ask(both, x, **options)
        assert behind.kind == Kind.GO_ON
        assert_allclose(behind.answer.predicted_reduction, both(x)[0] - weight, rtol=0.02)
        assert both(x + behind.step)[0] - weight < 0.01 * behind.answer.predicted_reduction


@SIZES
def test_stiff_directions_hide_no_soft_one(n):
    bends = np.diff(np.eye(n), 2, axis=0)
    both = quadratic(np.eye(n) + 1e7 * bends.T @ bends, np.full(n, 100.0), 1)
    x = 100 + 0.1 * np.linspace(-1, 1, n)
    asked = ask(both, x, sizes=100)
    assert asked.kind == Kind.GO_ON
    assert_allclose(x + asked.step, 100, atol=1e-3)


STATIONARY = {
    "saddle": lambda u, v: (1 + u * u - v * v, [2 * u, -2 * v]),
    "product": lambda u, v: (1 + u**4 + v**4 - u * v, [4 * u**3 - v, 4 * v**3 - u]),
    "rising cubic": lambda u, v: (1 + u * u + v**3, [2 * u, 3 * v * v]),
    "falling cubic": lambda u, v: (1 + u * u - v**3, [2 * u, -3 * v * v]),
}


@SIZES
@BOTH
@pytest.mark.parametrize("name", STATIONARY)
def test_a_way_down_is_found_where_there_is_no_slope(name, n, dtype):
    both, x = padded(STATIONARY[name]), point(n, 0, 0)
    asked, again = (ask(both, x, dtype=dtype) for _ in "12")
    assert asked.kind == Kind.GO_ON and both(x + asked.step)[0] < 1
    assert np.array_equal(asked.points, again.points)


@SIZES
@BOTH
def test_a_symmetry_and_an_unused_unknown_are_no_obstacle(n, dtype):
    for of_two in (
        lambda u, v: (1 + (u + v - 5) ** 2, [2 * (u + v - 5)] * 2),
        lambda u, v: (1 + (u - 2) ** 2, [2 * (u - 2), 0]),
    ):
        assert ask(padded(of_two), point(n, 2, 3), dtype=dtype).kind == Kind.MINIMUM


@SIZES
@BOTH
def test_a_kink_never_passes(n, dtype):
    both = padded(lambda u, v: (1 + abs(u - 2) + v * v, [1 if u >= 2 else -1, 2 * v]))
    for stuck, kind in enumerate([Kind.GO_ON, Kind.GO_ON, Kind.CANNOT_TELL]):
        assert ask(both, point(n, 2, 0), stuck=stuck, dtype=dtype).kind == kind


@BOTH
@pytest.mark.parametrize("lowest", [0, 1])
def test_nor_does_a_point_a_few_ulps_from_a_kink(lowest, dtype):
    kink = dtype(np.pi)
    both = padded(lambda u, v: (lowest + abs(u - kink) + v * v, [1 if u >= kink else -1, 2 * v]))
    for ulps in range(-20, 60):
        x = point(6, kink + ulps * np.spacing(kink), 0)
        assert ask(both, x, fallen=4, dtype=dtype).kind == Kind.GO_ON, ulps


@SIZES
def test_noise_is_measured_and_hides_only_what_is_below_it(n):
    def both(x):
        return 5 + np.sum((x - 1) ** 2) + 1e-8 * np.sin(1e13 * x.sum()), 2 * (x - 1)

    near, far = (ask(both, point(n, 1 + off), fallen=100) for off in (2e-5, 0.01))
    assert (near.kind, far.kind) == (Kind.MINIMUM, Kind.GO_ON)
    assert 1e-9 < near.answer.findings.noise < 3e-8


@SIZES
def test_an_exponential_tail_is_running_off(n):
    asked = ask(lambda x: (np.sum(np.exp(-x)), -np.exp(-x)), np.full(n, 90.0))
    assert asked.kind == Kind.RUNNING_OFF


def softplus_tail(t):
    """Its slope is a difference, as in a logistic loss, and so is rounded to zero far out."""
    return np.logaddexp(0, -t), 1 / (1 + np.exp(-t)) - 1


def beside_a_bowl(term):
    def of_two(u, t):
        value, slope = term(t)
        return 1 + (u - 1) ** 2 + value, [2 * (u - 1), slope]

    return padded(of_two)


@SIZES
@BOTH
@pytest.mark.parametrize("t", [22, 45, 1000])
def test_a_tail_is_running_off_however_far_out(t, n, dtype):
    asked = ask(beside_a_bowl(softplus_tail), point(n, 1, t), stuck=1, dtype=dtype)
    assert asked.kind == Kind.RUNNING_OFF


@BOTH
@pytest.mark.parametrize(("u", "n"), [(-20, 6), (30, 6), (-45, LARGE), (60, LARGE)])
def test_so_is_one_along_which_another_unknown_gives_way(u, n, dtype):
    def of_two(v, t):
        (value, slope), misfit = softplus_tail(t), v + t - (u + 45)
        return 1 + misfit**2 + value, [2 * misfit, 2 * misfit + slope]

    assert ask(padded(of_two), point(n, u, 45), stuck=1, dtype=dtype).kind == Kind.RUNNING_OFF


def groups_with_no_event_in_the_baseline(n, penalty=0):
    """A Poisson regression: an intercept, and a contrast for each other group."""
    counts = np.append(0, np.random.default_rng(0).integers(20, 200, n - 1))

    def both(x):
        logs = x[0] + np.append(0, x[1:])
        slopes = 10 * np.exp(logs) - counts
        value = np.sum(10 * np.exp(logs) - counts * logs) + penalty * x[0] ** 2
        return value, np.append(slopes.sum() + 2 * penalty * x[0], slopes[1:])

    return both, lambda intercept: np.append(intercept, np.log(counts[1:] / 10) - intercept)


@SIZES
def test_so_is_an_intercept_with_all_its_contrasts(n):
    both, at_intercept = groups_with_no_event_in_the_baseline(n)
    assert ask(both, at_intercept(-30), stuck=1).kind == Kind.RUNNING_OFF


def test_so_is_a_tail_that_is_slight_beside_a_large_f():
    def of_two(v, t):
        (value, slope), rate = softplus_tail(t), np.exp(v + t)
        return 1e5 * (rate - (v + t)) + 5 * value, [1e5 * (rate - 1), 1e5 * (rate - 1) + 5 * slope]

    asked = ask(padded(of_two), point(6, -9, 9), fallen=1e3, stuck=1, dtype=np.float32)
    assert asked.kind == Kind.RUNNING_OFF


@BOTH
def test_so_are_two_unknowns_beside_a_symmetry_of_all_the_rest(dtype):
    """A chain that can be shifted as a whole. Its first link is a sum, which hides the tail."""

    def both(x):
        links, (value, slope) = np.append(x[0] + x[-1], x[1:-1]), softplus_tail(x[-1])
        misfits = links - links.mean() - np.sin(np.arange(len(links))) + mean_sine
        slopes = 200 * (misfits - misfits.mean())
        return 1000 + 100 * misfits @ misfits + value, np.append(slopes, slopes[0] + slope)

    sines, t = np.sin(np.arange(LARGE - 1)), 14 if dtype == np.float32 else 30
    mean_sine, x = sines.mean(), np.append(sines + 0.3, t)
    x[0] -= t
    assert ask(both, x, fallen=1e3, stuck=1, dtype=dtype).kind == Kind.RUNNING_OFF


@SIZES
def test_a_well_far_inside_a_plateau_is_found(n):
    def misfit(rate):
        level = np.exp(-3 * rate)
        return 1e4 * (level - 0.8) ** 2, -6e4 * (level - 0.8) * level

    asked = ask(beside_a_bowl(misfit), point(n, 1, 31), fallen=1e5, dtype=np.float32)
    assert asked.kind == Kind.GO_ON and asked.answer.is_escape


def test_a_weak_parabola_beside_a_steep_wall_is_a_minimum():
    def of_two(v, t):
        wall = max(9 - t, 0)
        value = 1 + (v - 1) ** 2 + 1e-6 * (t - 10) ** 2 + wall**2
        return value, [2 * (v - 1), 2e-6 * (t - 10) - 2 * wall]

    assert ask(padded(of_two), point(6, 1, 10), stuck=1, dtype=np.float32).kind == Kind.MINIMUM


@SIZES
def test_unless_a_weak_penalty_holds_them(n):
    both, at_intercept = groups_with_no_event_in_the_baseline(n, penalty=10 * np.exp(-8) / 16)
    assert ask(both, at_intercept(-8), stuck=1).kind == Kind.MINIMUM


@SIZES
def test_so_is_a_power(n):
    both = beside_a_bowl(lambda t: (1 / t, -1 / t**2))
    assert ask(both, point(n, 1, 1e10), stuck=1).kind == Kind.RUNNING_OFF


@SIZES
@BOTH
@pytest.mark.parametrize("t", [1, 1.7, 40])
def test_the_flat_side_of_a_hinge_is_a_minimum(t, n, dtype):
    both = beside_a_bowl(lambda t: (max(1 - t, 0) ** 2, -2 * max(1 - t, 0)))
    assert ask(both, point(n, 1, t), stuck=1, dtype=dtype).kind == Kind.MINIMUM


@SIZES
def test_a_weak_penalty_or_a_far_bound_ends_a_tail(n):
    weight = np.exp(-20) / 40
    both = beside_a_bowl(lambda t: (np.exp(-t) + weight * t * t, 2 * weight * t - np.exp(-t)))
    assert ask(both, point(n, 1, 20)).kind == Kind.MINIMUM
    bounded = ask(beside_a_bowl(softplus_tail), point(n, 1, 45), stuck=1, bounds=(-np.inf, 1e6))
    assert bounded.kind == Kind.MINIMUM


@SIZES
@BOTH
def test_a_ratio_has_its_minimum_on_a_whole_ray(n, dtype):
    for seed in range(4):
        root = np.random.default_rng(seed).normal(size=(n, n))
        matrix = root + root.T

        def both(x, matrix=matrix):
            quotient = x @ matrix @ x / (x @ x)
            return quotient, 2 * (matrix @ x - quotient * x) / (x @ x)

        lowest = np.linalg.eigh(matrix)[1][:, 0]
        assert ask(both, 7 * lowest, stuck=1, dtype=dtype).kind == Kind.MINIMUM, seed


@SIZES
@pytest.mark.parametrize("constant", [0, 1e5, -1e9])
def test_a_constant_changes_neither_verdict_nor_step(constant, n):
    counts = np.geomspace(300, 3000, n)

    def both(logs):
        return constant + np.sum(np.exp(logs) - counts * logs), np.exp(logs) - counts

    best, options = np.log(counts), {"fallen": 1e5, "dtype": np.float32}
    assert ask(both, best, **options).kind == Kind.MINIMUM
    x = best + point(n, 1.01) - 1
    assert_allclose(x + ask(both, x, **options).step, best, atol=1e-3)


@SIZES
@BOTH
def test_a_gradient_that_is_off_by_a_constant_never_passes(n, dtype):
    both = padded(lambda u, v: (500 + (u - 1) ** 2 + v * v, [2 * (u - 1) + 10, 2 * v]))
    assert ask(both, point(n, -4, 0), fallen=5000, stuck=1, dtype=dtype).kind != Kind.MINIMUM


def test_a_fall_that_the_slopes_call_a_rise_is_not_followed():
    asked = ask(lambda x: (x.sum(), -np.ones(6)), np.ones(6))
    assert asked.kind == Kind.CANNOT_TELL and asked.answer.is_disputed


@BOTH
def test_a_fall_on_one_side_only_never_passes(dtype):
    def beyond_an_edge(t):
        return -((t - 1) ** 3.5), -3.5 * (t - 1) ** 2.5

    def beyond_a_plateau(t):
        return -(max(t - 1, 0) ** 3), -3 * max(t - 1, 0) ** 2

    for term in (beyond_an_edge, beyond_a_plateau):
        assert ask(beside_a_bowl(term), np.ones(6), dtype=dtype).kind == Kind.GO_ON


@SIZES
@BOTH
def test_a_hinge_loss_on_separable_data_has_its_minimum(n, dtype):
    rng = np.random.default_rng(0)
    rows, best = rng.normal(size=(500, n)), rng.normal(size=n)
    rows *= np.sign(rows @ best)[:, None]

    def both(w):
        shortfall = np.maximum(1 - rows @ w, 0)
        return shortfall @ shortfall, -2 * shortfall @ rows

    x = 1.001 * best / (rows @ best).min()
    assert ask(both, x, fallen=500, dtype=dtype).kind == Kind.MINIMUM


@BOTH
def test_a_symmetry_hides_no_tail(dtype):
    """An intercept and a coefficient for each of five groups, the first of them separated."""

    def both(x):
        (value, slope), misfits = softplus_tail(x[0] + x[1]), x[0] + x[2:] - 2
        slopes = np.append(slope, 2 * misfits)
        return 1000 + value + misfits @ misfits, np.append(slopes.sum(), slopes)

    t = 17 if dtype == np.float32 else 30
    assert ask(both, point(6, 1, t), stuck=1, dtype=dtype).kind == Kind.RUNNING_OFF


@SIZES
def test_bounds_hold_some_unknowns_and_the_rest_are_judged(n):
    both = quadratic(np.eye(n) + 0.1, np.zeros(n))
    bounds = point(n, -np.inf), np.inf
    best = point(n, -0.1 * (n - 1) / 1.1)
    assert ask(both, best, bounds=bounds).kind == Kind.MINIMUM
    asked = ask(both, best * point(n, 1.001), bounds=bounds)
    assert asked.kind == Kind.GO_ON and np.all(asked.points[:, 1:] == 1)
    assert_allclose(asked.step, best * (1 - point(n, 1.001)), rtol=1e-3)


def test_moves_have_no_pattern():
    like = np.zeros(4000), np.zeros(4000)
    draws = np.concatenate([patternless(like, np.int32(draw)) for draw in range(4)])
    assert np.all((abs(draws) >= 0.5) & (abs(draws) <= 1.5))
    series = np.concatenate([draws, np.roll(draws, 1, axis=1), [np.arange(4000)]])
    assert abs(np.corrcoef(series) - np.eye(len(series))).max() < 0.07


def test_a_faint_way_down_is_followed_after_the_gains_have_stopped():
    links = np.diff(np.eye(LARGE), axis=0, prepend=0)
    hessian = links.T @ links
    hessian -= 5 * np.linalg.eigvalsh(hessian)[0] * np.eye(LARGE)
    both = quadratic(hessian, np.zeros(LARGE), 1)
    asked = ask(both, np.zeros(LARGE))
    assert asked.kind == Kind.GO_ON and both(asked.step)[0] < 1


@BOTH
def test_residuals_of_zero_take_no_endless_descent(dtype):
    def rosenbrocks(x):
        (u, v), gradient = x.reshape(2, -1), np.empty_like(x).reshape(2, -1)
        gradient[:] = 2 * (u - 1) - 400 * u * (v - u * u), 200 * (v - u * u)
        return np.sum(100 * (v - u * u) ** 2 + (u - 1) ** 2), gradient.ravel()

    asked = ask(rosenbrocks, np.ones(10_000), dtype=dtype)
    assert asked.kind == Kind.MINIMUM and len(asked.points) < 2 * 750  # two descents


def test_a_descent_among_many_small_kinks_ends_soon():
    rows = np.random.default_rng(0).normal(size=(400, LARGE)) / 10

    def both(x):
        return 1 + x @ x + 1e-4 * abs(rows @ x).sum(), 2 * x + 1e-4 * np.sign(rows @ x) @ rows

    asked = ask(both, np.zeros(LARGE), dtype=np.float32)
    assert asked.kind == Kind.GO_ON and len(asked.points) < 500


def test_a_descent_that_is_cut_short_confirms_nothing():
    """Its gains stop long before it has undone the move along the softest directions."""
    both = quadratic(np.diag(np.geomspace(1e-9, 1, LARGE)) + 1, np.ones(LARGE), 1)
    whole = ask(both, np.ones(LARGE))
    assert whole.kind == Kind.MINIMUM
    later = whole.inquiry.model.descent.probes + whole.inquiry.evidence.made
    for most in np.linspace(1, 0.9 * (len(whole.points) - later), 12, dtype=int):
        calls = iter(range(most))

        def failing(x, calls=calls):
            value, gradient = both(x)
            return value + 0 * next(calls, np.nan), gradient

        assert ask(failing, np.ones(LARGE)).kind == Kind.GO_ON
