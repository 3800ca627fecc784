"""Objectives of the kinds that break optimisers, for every method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from jaxcg._methods.factories import look_up
from tests.common import (
    EVERY,
    KINDS,
    LIKE_ANOTHER,
    NAMED,
    PUBLISHED,
    START,
    assert_truthful,
    rosenbrock,
    steps,
)


@jax.custom_jvp
def mislabelled(x, slope, offset):
    """x², with the derivative slope·x + offset."""
    return x**2


mislabelled.defjvp(lambda p, t: (mislabelled(*p), (p[1] * p[0] + p[2]) * t[0]))

LINES = {
    "exponential": lambda x: jnp.exp(x) - 2 * x,
    "huber": lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
    "kink": lambda x: jnp.abs(x - jnp.pi),
    "barrier": lambda x: x - 0.01 * jnp.log(x),
    "wall": lambda x: jnp.where(x > 0, x - 0.01 * jnp.log(x), jnp.inf),
    "hole": lambda x: jnp.where((x > 0.9) & (x < 1.1), jnp.nan, (x - 1) ** 2),
    "root": jnp.sqrt,
    "sixth": lambda x: (x - 2) ** 6,
    "slope": lambda x: -x,
    "dome": lambda x: -(x**2),
    "cliff": lambda x: -jnp.exp(x),
    "ripples": lambda x: x**2 + 0.1 * jnp.sin(1000 * x),
    "plateau": lambda x: -jnp.exp(-(x**2)),
    "jump": lambda x: x**2 + jnp.where(x < 1, 10.0, 0.0),
    "wrong sign": lambda x: mislabelled(x, -2.0, 0.0),
    "wrong offset": lambda x: mislabelled(x, 2.0, 3.0),
}
PLANES = {
    "bowl": lambda x, c: c * (x[0] ** 2 + 10 * x[1] ** 2) / 2,
    "round": lambda x, c: c * jnp.sum(x**2) / 2,
    "wells": lambda x, c: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    "trough": lambda x, c: x[0] ** 2 - x[1],
    "valley": lambda x, c: c * rosenbrock(x),
    "irrational": lambda x, c: jnp.sum(jnp.exp(x) - 3 * x) + c * (x[0] - 1.7 * x[1]) ** 2,
}


# One program serves a whole table, which spares a compilation for each row.
@jax.jit
def any_line(x, row):
    return jax.lax.switch(row, list(LINES.values()), x), x**3


@jax.jit
def any_plane(x, row, c):
    return jax.lax.switch(row, list(PLANES.values()), x, c)


def on_line(name, x0, method, gtol=1e-6):
    row = np.int32(list(LINES).index(name))
    return jaxcg.minimize(any_line, x0, row, method=EVERY[method], gtol=gtol, has_aux=True)


def on_plane(name, x0, method, c=1.0, gtol=1e-6, **options):
    args = np.int32(list(PLANES).index(name)), c
    return jaxcg.minimize(any_plane, x0, args, method=EVERY[method], gtol=gtol, **options)


@pytest.fixture(
    params=[
        name for name in EVERY if name not in {*LIKE_ANOTHER, "dai-kou", "published.modified_fr"}
    ],
    scope="module",
)
def method(request):
    return request.param


def test_a_convex_line_from_many_starts(method):
    for x0 in np.linspace(-3, 3, 100):
        result = on_line("exponential", x0, method)
        assert result.success
        assert abs(result.x - np.log(2)) < 1e-6


@pytest.mark.parametrize(
    ("name", "x0", "solution"),
    [("huber", 50, 0), ("barrier", 0.5, 0.01), ("wall", 0.5, 0.01), ("plateau", 3, 0)],
)
def test_awkward_lines_are_solved(method, name, x0, solution):
    result = on_line(name, x0, method)
    assert result.success
    assert abs(result.x - solution) <= 1e-6


@pytest.mark.parametrize(
    ("name", "x0", "ceiling", "endings"),
    [
        ("kink", 0, 1e-9, {Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED}),
        ("hole", 0, 0.011, {Status.LINE_SEARCH_FAILED}),
        ("jump", 3, 1.01, {Status.LINE_SEARCH_FAILED}),
        ("ripples", 3, 9, {Status.CONVERGED, Status.PRECISION_LIMIT}),
        ("wrong sign", 1, 1 + 1e-14, {Status.LINE_SEARCH_FAILED}),
        ("wrong offset", 2, 4, {Status.LINE_SEARCH_FAILED, Status.CONVERGED}),
        ("dome", 1, -1e30, {Status.UNBOUNDED}),
    ],
)
def test_a_solve_that_cannot_succeed_ends_soon_at_a_true_point(method, name, x0, ceiling, endings):
    result = on_line(name, x0, method)
    assert Status(int(result.status)) in endings
    assert result.fun <= ceiling
    assert result.nit < (400 if look_up(EVERY[method]).line_search.monotone else 4000)
    assert_truthful(result, LINES[name], 1e-6)
    assert_allclose(result.aux, result.x**3)


def test_no_lower_bound(method):
    # The published Newton method never lengthens a step, so it only walks down a slope.
    walks = method == "published.newton_spectral"
    for result in [on_line("slope", 0, method), on_line("cliff", 0, method)]:
        assert result.status == Status.UNBOUNDED or (walks and not result.success)
        assert np.isfinite([result.x, result.fun, result.jac]).all()
    trough = on_plane("trough", [1, 1], method)
    assert not trough.success
    assert -np.inf < trough.fun < -1000


@pytest.mark.parametrize(("name", "x0"), [("dome", np.nan), ("root", -1), ("plateau", np.inf)])
def test_a_start_that_is_not_finite(method, name, x0):
    result = on_line(name, x0, method)
    assert (result.status, result.nit, result.nfev) == (Status.NOT_FINITE, 0, 1)


def test_gtol_has_its_effect(method):
    loose, tight = (on_line("sixth", 0.3, method, gtol) for gtol in (1e-4, 1e-12))
    assert abs(loose.x - 2) <= 0.111
    assert abs(tight.x - 2) <= 0.0028


def test_the_scale_of_f_does_not_matter(method):
    scales = [1e-12, 1.0, 1e12] + [1e-200, 1e200] * (method in KINDS)
    results = [on_plane("bowl", [1, 1], method, c, gtol=0, grtol=1e-8) for c in scales]
    for result in results:
        assert result.success
        assert_allclose(result.x, 0, atol=1e-7)
    # These have an absolute scale in their published formulas.
    if "prp" not in method and method != "published.newton_spectral":
        assert np.ptp([result.nit for result in results]) <= 2


def test_the_search_lengthens_a_step(method):
    result = on_plane("round", [1, 1], method, 1e-4, gtol=1e-10)
    assert result.success
    assert result.nit <= (20 if method == "published.newton_spectral" else 3)


def test_a_saddle_is_avoided_and_a_solution_is_left_alone(method):
    assert_allclose(np.abs(on_plane("wells", [0.1, 0], method).x), [1, 0], atol=1e-6)
    result = on_plane("wells", [1, 0], method)
    assert (result.status, result.nit, result.nfev) == (Status.CONVERGED, 0, 1)


def test_a_stall_at_the_rounding_floor_is_noticed_soon(method):
    reachable = on_plane("irrational", [2, -1], method, 30.0, gtol=1e-13)
    result = on_plane("irrational", [2, -1], method, 30.0, gtol=0)
    assert result.status == Status.PRECISION_LIMIT
    assert "rounding" in result.message.lower() and "float64" not in result.message
    # The published safeguard λ = 1e5 throws that method off the floor again and again.
    assert result.nit <= reachable.nit + (400 if method == "published.newton_spectral" else 40)
    assert np.abs(result.jac).max() < (1e-6 if method in PUBLISHED else 1e-12)


def test_the_iteration_limit_returns_the_lowest_point(method):
    values = []
    for maxiter in range(25):
        result = on_plane("valley", [-1.2, 1], method, gtol=0, maxiter=maxiter)
        if result.status == Status.MAX_ITERATIONS:
            assert result.nit == maxiter
            assert_allclose(result.fun, rosenbrock(result.x), rtol=1e-9, atol=1e-20)
            values.append(float(result.fun))
    assert len(values) > 10
    assert np.all(np.diff(values) <= 0)


@jax.jit
def weighted(x, offset, centre):
    return offset + jnp.sum(steps(x) * (x - centre) ** 2) / 2


@pytest.mark.parametrize(
    "name",
    sorted(set(NAMED) - LIKE_ANOTHER - {"spectral", "modified-prp", "bfgs", "lbfgs", "ssbroyden"}),
)
def test_conjugacy_is_kept_on_a_quadratic(name):
    result = jaxcg.minimize(weighted, np.ones(10), (0.0, 0.0), method=name)
    assert result.success
    assert result.nit <= 11


@pytest.mark.parametrize("name", ["bfgs", "dai-liao"])
def test_float32(name, float32):
    hidden = jaxcg.minimize(weighted, np.zeros(10), (1e4, 1.0), method=name)
    assert hidden.x.dtype == np.float32
    assert hidden.success
    assert_allclose(hidden.x, 1, atol=1e-4)


@pytest.mark.parametrize("name", ["dai-liao", "newton-spectral", "bfgs"])
def test_float32_at_scales_whose_squares_overflow(name, float32):
    for c in (1e-25, 1e-12, 1.0, 1e12, 1e25):
        result = on_plane("valley", [-1.2, 1], name, c, gtol=1e-3 * c)
        assert result.success
        assert_allclose(result.x, 1, atol=1e-2)
        assert_allclose(result.jac / c, jax.grad(rosenbrock)(result.x), atol=1e-4)
    assert on_plane("irrational", [2, -1], name, 30.0, gtol=0).status == Status.PRECISION_LIMIT


@pytest.mark.parametrize("name", ["auto", "newton-spectral"])
def test_one_lane_cannot_spoil_a_batch(name, capfd):
    def solve(a):
        return jaxcg.minimize(lambda x, a: a * x**2 / 2 - x, 0.0, a, method=name)

    batch = jax.vmap(solve)(jnp.array([1.0, 2, -1, 4]))
    assert batch.status.tolist() == [0, 0, Status.UNBOUNDED, 0]
    assert_allclose(np.delete(np.asarray(batch.x), 2), [1, 0.5, 0.25], atol=1e-6)
    assert capfd.readouterr() == ("", "")


def test_a_nan_in_a_long_gradient_is_never_success():
    def solve(gradient):
        return jaxcg.minimize(
            lambda x, g: (jnp.sum(x**2), g),
            jnp.zeros(gradient.shape),
            (gradient,),
            jac=True,
            gtol=1e-6,
        )

    one = np.zeros(10_000)
    one[4321] = np.nan
    for gradient in (one, one * np.nan):
        assert solve(gradient).status == Status.NOT_FINITE
    lanes = np.zeros((1024, 10))
    lanes[77, 3] = np.nan
    statuses = jax.vmap(solve)(lanes).status
    assert statuses[77] == Status.NOT_FINITE
    assert np.count_nonzero(statuses) == 1


def test_a_wrong_jac_is_named_in_the_message():
    result = jaxcg.minimize(rosenbrock, START, jac=lambda x: jax.grad(rosenbrock)(x)[::-1])
    assert result.status == Status.LINE_SEARCH_FAILED
    assert "`jac`" in result.message
    assert result.fun <= rosenbrock(START)
    assert_allclose(result.fun, rosenbrock(result.x))


def test_a_value_lost_in_cancellation_is_followed_by_slopes():
    def fun(x):
        return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    assert jaxcg.minimize(fun, np.ones(5000), gtol=1e-9).success
