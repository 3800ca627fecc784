"""Whole constrained solves by plain calls: their answers, their verdicts and their watchers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import AtLeast, AtMost, Box, Equal, Status, minimize
from tests.constraints.common import START, TARGET, flat, on_a_ring, ring_by_hand


def assert_is_on_the_ring(result, tolerance=1e-7):
    assert result.success and result.violation <= tolerance**2 * 100
    for found, exact in zip(flat(result), ring_by_hand(), strict=True):
        assert_allclose(found, exact, atol=tolerance)


def test_the_answer_its_multipliers_and_the_gradient_of_f_alone():
    result = on_a_ring()
    assert_is_on_the_ring(result)
    assert result.multipliers[2] == 0 and result.multipliers[1].shape == (1,)
    assert_allclose(result.jac, result.x - TARGET)
    assert "violation" in repr(result) and "jac" not in repr(result)


@pytest.mark.parametrize("method", ["dai-liao", "newton-spectral", "modified-prp", "modified-fr"])
def test_each_published_method_can_be_the_inner_solver(method):
    assert_is_on_the_ring(on_a_ring(method=method), 1e-6)


def in_units(x, units, matrix, limits, target):
    return units[3] * jnp.sum((x / units[:3] - target) ** 2) / 2


def rows_in_units(x, units, matrix, limits, target):
    return units[4:] * (matrix @ (x / units[:3]) - limits)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_projection_is_that_of_the_dual_problem_in_any_units(dtype):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        matrix, limits, target = rng.normal(size=(3, 3)), rng.normal(size=3), 3 * rng.normal(size=3)
        prices = so.nnls(matrix.T, target - np.linalg.solve(matrix, limits))[0]
        units = 10 ** rng.uniform(-5, 5, 7)
        args = jax.tree.map(dtype, (units, matrix, limits, target))
        with jax.enable_x64(dtype == np.float64):
            result = minimize(in_units, args[0][:3], args, constraints=AtMost(rows_in_units))
        tolerance = 3e-3 if dtype == np.float32 else 1e-6
        assert result.success, seed
        assert_allclose(np.array(result.x) / units[:3], target - prices @ matrix, atol=tolerance)
        found = np.array(result.multipliers[0]) * units[4:] / units[3]
        assert_allclose(found, -prices, atol=tolerance * (1 + prices.max()))


def with_rows(kind, matrix, limits, target=TARGET):
    args = np.ones(7), np.array(matrix, float), np.array(limits, float), target
    return minimize(in_units, START, args, constraints=kind(rows_in_units))


def test_dependent_constraints_share_their_multiplier():
    result = with_rows(Equal, [[1, 1, 1], [1, 1, 1], [2, 2, 2]], [4, 4, 8])
    assert result.success
    assert_allclose(result.x, TARGET + 1)
    assert_allclose(result.multipliers[0] @ np.array([1.0, 1, 2]), 1, rtol=1e-6)


def test_more_equalities_than_unknowns():
    three = Equal(lambda x: [x[0] + x[1], x[0] * x[1], x[0] ** 2 - x[1]], [5, 6, 1])
    result = minimize(jnp.sum, [1.0, 2], constraints=[three])
    assert result.success and len(result.multipliers[0]) == 3
    assert_allclose(result.x, [2, 3])


def test_what_cannot_be_met_ends_at_the_least_violation_and_is_named():
    result = on_a_ring(floor=3.0)
    assert result.status == Status.INFEASIBLE and not result.at_minimum
    assert 1 < result.x[0] < 3 and abs(result.x[1]) < 1e-6 and abs(result.x[2] - 0.2) < 1e-6
    assert result.violation == pytest.approx(max(result.x[0] ** 2 - 1, 3 - result.x[0]))
    assert "`constraints[0]`" in result.message or "`constraints[2]`" in result.message
    # By far less than the size of anything, but by more than rounding.
    narrowly = with_rows(AtMost, [[1, 0, 0], [-1, 0, 0], [0, 1, 0]], [1, -1 - 1e-9, 9])
    assert not narrowly.success


def test_a_start_at_which_nothing_has_a_slope_and_a_maximum_on_the_way():
    def solve(x0):
        on_sphere = Equal(lambda x: x @ x, 1)
        return minimize(lambda x: x @ (x * np.array([1.0, 2, 3])), x0, constraints=on_sphere)

    for x0 in np.zeros(3), np.array([0.0, 0, 1]):
        result = solve(x0)
        assert result.success
        assert_allclose([result.fun, abs(result.x[0]), result.multipliers[0]], 1, rtol=1e-6)


def test_f_may_be_unbounded_off_the_feasible_set_but_not_on_it():
    def solve(upper):
        return minimize(lambda x: -jnp.sum(x**3), START / 2, constraints=AtMost(lambda x: x, upper))

    assert_allclose((bounded := solve(np.ones(3))).x, 1)
    assert bounded.success and not solve(np.array([1, 1, np.inf])).at_minimum
    along_a_plane = minimize(lambda x: x[0], START, constraints=Equal(jnp.sum, 1))
    assert along_a_plane.status == Status.UNBOUNDED


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_steep_start_leaves_no_penalty_that_hides_f(dtype):
    for first in 3, 15, 40, 80:
        x0 = dtype([first, first - 1, 0])
        with jax.enable_x64(dtype == np.float64):
            result = minimize(lambda x: jnp.sum(jnp.exp(x)), x0, constraints=AtLeast(jnp.sum, 1.5))
        assert result.success, first
        assert_allclose([*result.x, np.log(result.multipliers[0])], 0.5, atol=5e-3)


def test_a_steep_start_on_a_sphere_takes_few_iterations():
    on_sphere = Equal(lambda x: x @ x, 3)
    result = minimize(lambda x: jnp.sum(jnp.exp(x)), [40.0, -3, 1], constraints=on_sphere)
    assert result.success and result.nit < 1000
    assert_allclose(result.x, -1, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_linear_programmes_end_as_scipys_do(dtype):
    def cost(x, units, matrix, limits, prices):
        return prices @ x

    endings, seen = {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}, []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        matrix, limits, prices = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=3)
        matrix[2] = matrix[2] if seed % 3 else -matrix[0]
        exact = so.linprog(prices, matrix, limits, bounds=(None, None), options={"presolve": False})
        args = jax.tree.map(dtype, (np.ones(7), matrix, limits, prices))
        with jax.enable_x64(dtype == np.float64):
            result = minimize(cost, dtype(START), args, constraints=AtMost(rows_in_units))
        seen.append(int(result.status))
        # Far out, rounding may stop it first.
        assert seen[-1] in (endings[exact.status], exact.status and Status.PRECISION_LIMIT), seed
        assert exact.status or abs(float(result.fun) - exact.fun) < 1e-3
    assert set(seen) >= set(endings.values()) and seen.count(Status.PRECISION_LIMIT) <= 3


def test_a_far_start_loosens_no_constraint(float32):
    for far in 1e2, 1e5, 1e7:
        result = minimize(lambda x: x[0], far * START, constraints=Equal(lambda x: x @ x, 1))
        assert result.success and result.violation < 1e-5 and abs(result.fun + 1) < 1e-4, far
    apart = [AtMost(lambda x: x[0] - x[1], 0), AtLeast(lambda x: x[0] - x[1], 0.01)]
    assert not minimize(lambda x: x @ x, 1e4 * START, constraints=apart).success


def test_trades_in_dollars_from_a_start_of_zero(float32):
    returns = np.array([0.03, 0.05, 0.08])
    for total in 1, 1e5, 1e7, 1e9:
        held = total * np.array([0.5, 0.3, 0.2])
        result = minimize(
            lambda trades: -returns @ trades,
            np.zeros(3),
            bounds=Box(-held),
            constraints=Equal(jnp.sum),
        )
        assert result.success, total
        assert_allclose([result.fun / total, *result.multipliers], [-0.034, -0.08], rtol=3e-3)


def test_many_tiny_unknowns_of_which_most_end_on_a_bound(float32):
    """Water filling in watts, which is too large for SQP."""
    noise, total = 10 ** np.random.default_rng(0).uniform(-13, -9, 400), 1e-10
    level = np.min((total + np.cumsum(np.sort(noise))) / np.arange(1, 401))
    for start in 0.0, 1.0:
        result = minimize(
            lambda watts: -15e3 * jnp.sum(jnp.log1p(watts / noise)),
            np.full(400, start),
            bounds=Box(0),
            constraints=AtMost(jnp.sum, total),
        )
        assert result.success and np.array_equal(result.x > 0, noise < level)
        assert_allclose(result.x, np.maximum(level - noise, 0), atol=1e-3 * level)


def test_what_is_infeasible_is_not_unbounded(float32):
    apart = [AtMost(lambda x: x[0] - x[1], 0), AtLeast(lambda x: x[0] - x[1], 1)]
    assert minimize(lambda x: -x[0], START, constraints=apart).status == Status.INFEASIBLE


def test_the_lagrangian_says_which_of_two_equal_bounds_holds():
    def fun(x):
        return x[0] + x[1] ** 2 + x[2] ** 2

    bounds = Box(0, np.array([0, 9, 9]))
    assert minimize(fun, START, bounds=bounds, constraints=Equal(jnp.sum, 4)).active[0] == 1


def test_bounds_are_never_left_and_scipys_kinds_are_taken():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x[0] * x[3] * jnp.sum(x[:3]) + x[2]

    constraints = [
        {"type": "ineq", "fun": lambda x, least: jnp.prod(x) - least, "args": (25.0,)},
        so.NonlinearConstraint(lambda x: x @ x, 40, 40),
        so.LinearConstraint(np.ones(4), 0, 100),
        so.LinearConstraint(scipy.sparse.eye_array(2, 4), ub=[9, 9]),
    ]
    result = minimize(fun, [0, 5, 5, 1], bounds=Box(1, 5), constraints=constraints)
    assert result.success and np.min(seen) >= 1 and np.max(seen) <= 5
    assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    assert result.active.tolist() == [-1, 0, 0, 0]


def test_a_gradient_of_ones_own_serves_where_jax_has_none():
    def on_host(x):
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct((3,), x.dtype)
        return jax.pure_callback(lambda x: (np.sum(x**2), 2 * np.asarray(x)), shapes, x)

    result = minimize(on_host, START, jac=True, constraints=Equal(lambda x: x[0] + 2 * x[1], 5))
    assert result.success
    assert_allclose(result.x, [1, 2, 0], atol=1e-7)


def test_gtol_bounds_the_gradient_of_the_lagrangian_at_a_feasible_point():
    exact = on_a_ring()
    for gtol in 1e-2, 1e-10:
        result = on_a_ring(gtol=gtol)
        x, _, _, ring, height = flat(result)
        assert result.success and result.violation < 1e-12
        assert np.abs(result.jac - np.append(2 * ring * x[:2], height)).max() <= gtol
    assert on_a_ring(gtol=1e-2).nfev <= exact.nfev
    # By chance the gradient can be exactly zero.
    beyond = [on_a_ring(TARGET + shift, gtol=1e-30) for shift in (0.1, 0.2, 0.3, 0.4)]
    assert all(result.at_minimum for result in beyond)
    assert Status.PRECISION_LIMIT in [result.status for result in beyond]


def test_limits_end_it_at_a_point_whose_figures_are_its_own():
    for limit, status in [({"maxiter": 6}, 1), ({"maxfev": 9}, 9), ({"maxiter": 0}, 1)]:
        result = on_a_ring(**limit)
        assert result.status == status and not result.at_minimum
        assert result.nit <= limit.get("maxiter", 99) and result.nfev <= limit.get("maxfev", 99)
        x = np.array(result.x)
        assert_allclose(result.fun, np.sum((x - TARGET) ** 2) / 2)
        assert_allclose(result.jac, x - TARGET)
        assert_allclose(result.violation, max(x[0] ** 2 + x[1] ** 2 - 1, abs(x[2] - 0.2)))
    assert on_a_ring(x0=START * np.nan).status == Status.NOT_FINITE


def test_history_callback_and_bar_show_the_violation(capsys):
    shown = []
    result = on_a_ring(history="iterates", callback=shown.append, progress=True)
    history = result.history
    assert len(history.fun) == result.nit + 1 == len(shown) + 1
    rings, heights = np.sum(history.x[:, :2] ** 2, 1) - 1, np.abs(history.x[:, 2] - 0.2)
    assert_allclose(history.violation, np.maximum(rings, heights), atol=1e-15)
    assert_allclose(history.fun, np.sum((history.x - TARGET) ** 2, 1) / 2)
    assert_allclose([r.violation for r in shown], history.violation[1:])
    assert_allclose([r.jac for r in shown], history.x[1:] - TARGET)
    assert "violation=" in capsys.readouterr().err
    stopped = on_a_ring(callback=lambda r: r.nit == 3)
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 3)


def test_many_equalities_among_many_unknowns():
    """The least effort that takes a mass a metre in a second is 12."""
    n = 80

    def defects(z):
        rates = (z[1:, 1:] + z[:-1, 1:]) / 2
        return jnp.diff(z[:, :2], axis=0) - rates / (n - 1), z[0, :2], z[-1, :2]

    ends = Equal(defects, (0, 0, [1, 0]))
    result = minimize(
        lambda z: jnp.trapezoid(z[:, 2] ** 2, dx=1 / (n - 1)), np.zeros((n, 3)), constraints=ends
    )
    assert result.success and result.nit < 100
    assert_allclose([result.fun, result.multipliers[0][2][0]], [12, 24], rtol=2e-3)


@pytest.mark.parametrize(
    ("given", "error", "text"),
    [
        (jnp.sum, TypeError, r"`constraints\[0\]` is a bare function.*Equal"),
        ([Equal(jnp.sum), 3], TypeError, r"`constraints\[1\]` is a int"),
        (Equal(1, jnp.sum), TypeError, "for its function"),
        (AtMost(lambda x: x > 1), TypeError, "comparison.*AtMost"),
        (AtMost(lambda x: None), TypeError, "returned None"),
        (AtMost(lambda x: x.astype(complex)), TypeError, "real"),
        (AtLeast(jnp.sin, [1, 2]), ValueError, r"limit of `constraints\[0\]`.*\(3,\)"),
        (Equal(lambda x: {"a": x}, {"b": 0}), ValueError, "same keys"),
        (Equal(jnp.sum, np.inf), ValueError, "nothing meets"),
        (Equal(jnp.sum, np.nan), ValueError, "NaN"),
        ({"type": "le", "fun": jnp.sum}, ValueError, '"ineq"'),
        (so.LinearConstraint(np.ones(2), 0, 1), ValueError, "2 columns"),
        (so.LinearConstraint(np.ones(3), 1, 0), ValueError, "lb ≤ ub"),
        (so.LinearConstraint(np.ones(3), 0, keep_feasible=True), ValueError, "keep_feasible"),
        (Equal(lambda x: float(x[0])), TypeError, "cannot trace `constraints`"),
    ],
)
def test_bad_constraints_are_named(given, error, text):
    with pytest.raises(error, match=text):
        minimize(jnp.sum, START, constraints=given)


@pytest.mark.parametrize("option", ["constraints", "l1"])
def test_whoever_takes_no_such_option_says_who_does(option):
    for call in [
        lambda **o: jaxcg.Solver(jnp.sum, **o),
        lambda **o: jaxcg.least_squares(jnp.sin, START, **o),
        jaxcg.as_optax,
    ]:
        with pytest.raises(TypeError, match=f"`{option}`.*jaxcg.multistart"):
            call(**{option: 1})


def test_minimize_says_who_takes_hops():
    with pytest.raises(TypeError, match=r"`hops`.*jaxcg\.multistart"):
        minimize(jnp.sum, START, hops=3)
