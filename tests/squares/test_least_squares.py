"""`least_squares`: its answers beside SciPy's and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Box, Status, least_squares
from tests.common import compilations, flat
from tests.squares.decay import BOTH, NOISE, SEEN, START, TIMES, by_scipy, decay


@BOTH
def test_a_fit_ends_where_scipys_does_in_any_units(dtype, either_way):
    expected, rng = by_scipy(decay, START), np.random.default_rng(0)
    for units in np.array([np.ones(4), *10 ** rng.uniform(-9, 9, (8, 4))], dtype):
        result = either_way(
            lambda p, u: u[3] * decay(p / u[:3]), dtype(START + 0.1) * units[:3], units
        )
        assert result.success and not result.is_root and result.nit < 20
        assert result.x.dtype == dtype and "root" not in result.message
        assert_allclose(
            result.x / units[:3], expected.x, rtol=1e-5 if dtype == np.float32 else 1e-8
        )
        assert_allclose(result.fun, np.sum(flat(result.residuals).real ** 2) / 2, rtol=1e-5)


@BOTH
def test_a_start_of_zero_needs_no_size_from_the_other_unknowns(dtype):
    expected = by_scipy(decay, START)
    for units in np.array([[1e-9, 1e9, 1e9, 1], [1e-9, 1, 1e9, 1e-6], [1e9, 1e-9, 1e-9, 1]], dtype):
        start = dtype([1, 0, 0]) * units[:3]
        result = least_squares(lambda p, u: u[3] * decay(p / u[:3]), start, units)
        assert result.success and result.nit < 40
        assert_allclose(result.x / units[:3], expected.x, rtol=1e-5)


def test_the_path_falls_and_each_point_has_its_own_value_and_gradient(capsys):
    shown = []
    result = least_squares(decay, START, history="iterates", callback=shown.append, progress=True)
    values, slopes = jax.vmap(jax.value_and_grad(lambda p: jnp.sum(decay(p) ** 2) / 2))(
        result.history.x
    )
    assert_allclose(result.history.fun, values)
    assert_allclose(result.history.gradient_norm, np.abs(slopes).max(1), atol=1e-12)
    assert np.all(np.diff(values) < 1e-15) and len(values) == result.nit + 1 == len(shown) + 1
    assert_allclose(shown[1].residuals, decay(result.history.x[2]))
    assert_allclose(shown[1].jac, slopes[2])
    assert "jaxcg" in capsys.readouterr().err


def test_limits_and_bad_starts_give_a_status():
    for most in (0, 2):
        result = least_squares(decay, START, maxiter=most)
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, most)
        assert_allclose(result.residuals, decay(result.x))
    assert least_squares(decay, START * np.nan).status == Status.NOT_FINITE
    assert least_squares(decay, START, callback=lambda r: r.nit == 2).status == Status.STOPPED
    empty = jax.jit(lambda low: least_squares(decay, START, bounds=Box(low, 1.0)))(2.0)
    assert empty.status == Status.INVALID_BOUNDS


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    seen = SEEN + 3 * (np.arange(40) % 9 == 4)
    options, start = {"loss": loss, "f_scale": 0.03}, np.array([3.0, 1.2, 0.5])
    expected = by_scipy(lambda p: decay(p, seen), start, **options)
    result = least_squares(
        decay, start, seen, jac=jax.jacfwd(decay) if loss == "huber" else None, **options
    )
    assert result.success
    assert_allclose([result.fun, *result.x], [expected.cost, *expected.x], rtol=1e-6)
    assert_allclose(result.residuals, expected.fun, atol=1e-6)


def test_bounds_give_scipys_point_and_are_never_left(either_way):
    def noted(p):
        jax.debug.callback(lambda p: visited.append(np.array(p)), p)
        return decay(p)

    rng, visited = np.random.default_rng(0), []
    for _ in range(12):
        lower = rng.uniform([1, 0.5, 0], [3.5, 1.5, 0.7])
        upper = lower + rng.uniform(0.05, 2, 3)
        result = either_way(noted, START, bounds=Box(lower, upper))
        expected = by_scipy(decay, (lower + upper) / 2, bounds=(lower, upper))
        jax.effects_barrier()
        assert result.success and visited and np.all((lower <= visited) & (visited <= upper))
        assert_allclose(result.x, expected.x, rtol=1e-6)
        assert_array_equal(
            result.active, np.int32(np.isclose(expected.x, upper)) - np.isclose(expected.x, lower)
        )
        visited.clear()


def test_a_root_of_an_unknown_beside_its_bound():
    def residuals(x, level):
        return jnp.stack([jnp.sqrt(x[0]) - level, x[1] - 2])

    for start, level in [(4.0, -1.0), (0.0, -1.0), (0.0, 3.0)]:
        result = least_squares(residuals, np.array([start, 1.0]), level, bounds=Box(0))
        assert result.success and result.nit < 100
        assert_allclose(result.x, [max(level, 0) ** 2, 2], atol=1e-9)


def test_pytrees_with_many_leaves_and_a_jacobian_in_either_form(lenient):
    def residuals(p):
        joined = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in p])
        return {"a": matrix @ joined - wanted}, joined[0]

    rng = np.random.default_rng(0)
    start = [jnp.zeros(1 + k % 2, np.float32 if k == 3 else float) for k in range(18)]
    matrix, wanted = rng.normal(size=(40, 27)), rng.normal(size=40)
    expected, (squares,) = np.linalg.lstsq(matrix, wanted)[:2]
    for jac in (
        None,
        lambda p: matrix,
        lambda p: list(matrix),
        lambda p: jax.jacfwd(residuals)(p)[0],
    ):
        result = least_squares(residuals, start, jac=jac, has_aux=True)
        assert result.success and result.aux == result.x[0][0]
        assert_allclose(flat(result.x), expected, atol=1e-5)
    found = jaxcg.uncertainty(residuals, result.x, has_aux=True)
    assert_allclose(found.covariance, np.linalg.inv(matrix.T @ matrix) * squares / 13, atol=1e-6)


def test_complex_unknowns_and_residuals(lenient):
    waves = np.exp(1j * np.outer(TIMES, [1, 2]))
    result = least_squares(lambda z: waves @ z - SEEN, np.zeros(2, complex))
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(waves, SEEN)[0])
    assert_allclose(least_squares(lambda z: z**2 + 4, 1 + 1j).x, 2j, atol=1e-12)


def test_a_batch_takes_the_steps_of_single_fits_and_new_data_compile_nothing():
    batch = SEEN + 0.1 * np.random.default_rng(1).normal(size=(5, 40))
    together = jax.jit(jax.vmap(lambda seen: least_squares(decay, START, seen)))(batch)
    least_squares(decay, START, SEEN)
    with compilations() as compiled:
        alone = [least_squares(decay, START, seen) for seen in batch]
    assert not compiled and together.success.all() and "5 of 5" in together.message
    assert_allclose(together.x, [result.x for result in alone], rtol=1e-8)


@BOTH
def test_derivatives_and_errors_of_a_line_in_raw_units(dtype):
    def line(p, seen):
        return p[0] + p[1] * years.astype(dtype) - seen

    def slope_and_first(seen):
        result = least_squares(line, np.zeros(2, dtype), seen)
        return result.x[1], result.residuals[0]

    years, rtol = np.arange(1980.0, 2020), 1e-2 if dtype == np.float32 else 1e-6
    seen, columns = dtype(4e4 + 900 * (years - 1980) + 2e3 * NOISE), np.stack([years**0, years], 1)
    inverse = np.linalg.pinv(columns)
    found = jax.jacrev(slope_and_first)(seen)
    assert_allclose(found[0], inverse[1], rtol=rtol)
    assert_allclose(found[1], (columns @ inverse - np.eye(40))[0], atol=rtol / 10)
    variance = np.sum((columns @ inverse @ seen - seen) ** 2) / 38
    errors = jaxcg.uncertainty(line, least_squares(line, np.zeros(2, dtype), seen).x, seen)
    assert_allclose(errors.covariance, inverse @ inverse.T * variance, rtol=rtol)


def test_uncertainty_is_that_of_curve_fit_or_else_nan_or_zero():
    x, expected = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * np.exp(-b * t) + c, TIMES, SEEN, START
    )
    assert_allclose(jaxcg.uncertainty(decay, x).covariance, expected, rtol=1e-4)
    twice = jaxcg.uncertainty(
        lambda p: decay(p[:3].at[0].mul(p[3])), np.append(x, 1)
    ).standard_errors
    assert_allclose(twice, [np.nan, *np.diag(expected)[1:] ** 0.5, np.nan], rtol=1e-4)
    held = jaxcg.uncertainty(decay, x, bounds=Box(np.array([0, 0, x[2]]))).standard_errors
    assert held[2] == 0 and np.all(held[:2] > 0)


def test_an_ode_with_the_default_adjoint(lenient):
    @jax.jit
    def residuals(p):
        flow, saved = diffrax.ODETerm(lambda t, y, p: -p[1] * y), diffrax.SaveAt(ts=TIMES)
        options = {"saveat": saved, "stepsize_controller": diffrax.PIDController(1e-4, 1e-6)}
        solution = diffrax.diffeqsolve(
            flow, diffrax.Bosh3(), 0, 4, 0.1, p[0], p, throw=False, **options
        )
        return solution.ys + p[2] - SEEN

    with jax.check_tracer_leaks(False):  # diffrax does not pass it
        result = least_squares(residuals, START)
    assert result.success
    assert_allclose(result.x, by_scipy(decay, START).x, rtol=2e-3)


def test_a_loop_that_has_only_forward_derivatives_and_a_rule_that_captures_an_argument():
    def looped(x):
        return [
            jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1].sum()
            - 3
        ]

    def captured(x, wanted):
        shift = jax.custom_jvp(lambda x: x * wanted)
        shift.defjvp(lambda x, dx: (x[0] * wanted, dx[0] * wanted))
        return shift(x) - 1

    assert least_squares(looped, np.arange(5.0)).is_root
    assert_allclose(least_squares(captured, np.ones(2), np.array([2.0, 4])).x, [0.5, 0.25])


def test_many_unknowns_take_products_and_lower_for_a_gpu():
    def smoother(x):
        return jnp.tanh(x) - seen, 3 * jnp.diff(x)

    seen = 0.8 * np.sin(np.arange(5000) / 50) + 0.1 * np.random.default_rng(0).normal(size=5000)
    solve = jax.jit(lambda x: least_squares(smoother, x))
    result = solve(np.zeros(5000))
    assert result.success and result.nhev > 0
    assert np.abs(jax.grad(lambda x: sum(r @ r for r in smoother(x)))(result.x)).max() < 1e-6
    assert "callback" not in solve.trace(seen).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"residuals": lambda p: jnp.sum(decay(p) ** 2)},
            r"`residuals` returned a scalar.*minimize",
        ),
        ({"residuals": lambda p: p > 0}, "`residuals` returned something of type bool"),
        ({"residuals": lambda p: None}, "`residuals` returned nothing"),
        ({"residuals": SEEN}, "`residuals` is a ndarray"),
        ({"loss": "hubert"}, "`loss`.*'huber'"),
        ({"f_scale": 0}, "`f_scale`"),
        ({"f_scale": np.ones(40)}, "`f_scale`"),
        ({"residuals": np.exp}, "cannot trace `residuals`.*pure_callback"),
        ({"jac": "2-point"}, "`jac` is a str"),
        ({"jac": lambda p: jax.jacfwd(decay)(p).T}, r"`jac` returned.*\(40, 3\)"),
        ({"x0": [1.0, 1.0], "bounds": ((0, 0), (2, 2))}, r"`bounds`.*Box\(lower, upper\)"),
        ({"has_aux": True}, "`has_aux=True`"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(**{"residuals": decay, "x0": START} | change)
