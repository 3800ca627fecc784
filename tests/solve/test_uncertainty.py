"""Standard errors, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg


def regression(x, columns, seen, poisson):
    rates = columns @ x
    return jnp.sum(jnp.where(poisson, jnp.exp(rates), jnp.logaddexp(0, rates)) - seen * rates)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-2), (np.float64, 1e-6)])
def test_logistic_and_poisson_regressions_in_raw_units(dtype, rtol):
    """Age, income and year: the unknowns span seven orders, and the columns are nearly parallel."""
    rng = np.random.default_rng(0)
    for rows, poisson in [(20_000, False), (20_000, True)] * 3:
        centres, spreads = np.array([45, 5e4, 2010]), np.array([12, 2e4, rng.uniform(2, 9)])
        raw = np.round(rng.normal(centres, spreads, (rows, 3)))
        rates, columns = (raw - centres) / spreads @ [0.3, -0.2, 0.1], np.c_[np.ones(rows), raw]
        seen = rng.poisson(np.exp(rates)) if poisson else rng.logistic(size=rows) < rates
        x = np.zeros(4)
        for _ in range(12):
            mean = np.exp(columns @ x) if poisson else 1 / (1 + np.exp(-columns @ x))
            root = np.sqrt(mean if poisson else mean * (1 - mean))
            factor = np.linalg.inv(np.linalg.qr(root[:, None] * columns, mode="r"))
            x -= factor @ factor.T @ columns.T @ (mean - seen)
        args = columns.astype(dtype), seen.astype(dtype), np.array(poisson)
        found = jaxcg.uncertainty(regression, x.astype(dtype), args)
        errors = np.linalg.norm(factor, axis=1)
        assert_allclose(found.standard_errors, errors, rtol=rtol)
        scales = np.outer(errors, errors)
        assert_allclose(
            np.asarray(found.covariance) / scales, factor @ factor.T / scales, atol=rtol
        )


CASES = {
    "sum": (lambda a, b, c: (a + 1e4 * b - 1) ** 2, [0.5, 5e-5]),
    "unread": (lambda a, b, c: 0 * a, [1, 1]),
    "flat bottom": (lambda a, b, c: a**4 + b**4, [1e-4, -1e-3]),
    "saddle": (lambda a, b, c: a * b, [0, 0]),
    "product, from above": (lambda a, b, c: (a * b - 6) ** 2, [2, 3.00001]),
    "product, from below": (lambda a, b, c: (a * b - 6) ** 2, [2, 2.99999]),
    "product": (lambda a, b, c: (a * b - 0.7) ** 2 + (a * b - 0.9) ** 2, [0.3, 0.8 / 0.3]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_the_unknowns_affected_get_nan(dtype):
    def fun(x, row):
        return jax.lax.switch(row, [f for f, _ in CASES.values()], *x) + (x[2] / 7e5) ** 2 / 2

    points = np.array([[*x, 0] for _, x in CASES.values()], dtype)
    found = jax.jit(jax.vmap(lambda *a: jaxcg.uncertainty(fun, *a)))(points, np.arange(len(CASES)))
    assert_allclose(found.standard_errors, [[np.nan, np.nan, 7e5]] * len(CASES), rtol=1e-4)
    assert np.isfinite(np.asarray(found.covariance)).sum() == len(CASES)


def test_bounds_leave_out_what_they_hold_and_leaves_keep_their_order():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(300, 30))
    tree = [np.ones(1, np.float32 if index == 3 else float) for index in range(30)]
    tree[5][0] = 0

    def fun(leaves):
        return jnp.sum((root @ jnp.concatenate([leaf.astype(float) for leaf in leaves])) ** 2) / 2

    found = jaxcg.uncertainty(fun, tree, bounds=jaxcg.Box(0))
    free, expected = np.delete(root, 5, 1), np.zeros((30, 30))
    expected[np.ix_(*[np.arange(30) != 5] * 2)] = np.linalg.inv(free.T @ free)
    assert_allclose(found.covariance, expected, atol=1e-9)
    assert_array_equal(found.standard_errors[5], 0)
    assert_allclose(np.hstack(found.standard_errors), np.sqrt(np.diag(expected)), rtol=1e-5)


def with_no_hessian(fun, noise):
    """Its gradient comes out of a `while_loop`, as that of diffrax's default adjoint does."""

    def backward(x, weight):
        def turn(carry):
            return carry[0] + 1, jax.grad(fun)(x + noise * x * jnp.sin(x / noise**2 / 1e-3))

        return (weight * jax.lax.while_loop(lambda c: c[0] < 1, turn, (0, x))[1],)

    hidden = jax.custom_vjp(fun)
    hidden.defvjp(lambda x: (fun(x), x), backward)
    return hidden


@pytest.mark.parametrize(
    ("dtype", "noise", "most"),
    [(np.float64, 1e-20, 1e-7), (np.float64, 1e-7, 1e-2), (np.float32, 1e-12, 1e-2)],
)
def test_differences_stand_in_for_second_derivatives_and_say_how_well(dtype, noise, most):
    times = np.linspace(0, 1e6, 40, dtype=dtype)

    def model(x):
        return x[0] * jnp.exp(-x[1] * times) + x[2]

    def fun(x):
        return jnp.sum((model(x) - model(best)) ** 2) / 2e4 + 20

    best = np.array([5e3, 3e-6, 1e-9], dtype)
    jacobian = np.float64(jax.jacfwd(model)(best)) / 100
    errors = np.linalg.norm(np.linalg.inv(np.linalg.qr(jacobian, mode="r")), axis=1)
    _, found = both = jaxcg.uncertainty(with_no_hessian(fun, noise), best)
    assert 0 < both.relative_error < most
    assert_allclose(found, errors, rtol=3 * float(both.relative_error))
    assert jaxcg.uncertainty(fun, best).relative_error is None


def test_an_objective_with_forward_derivatives_only_is_told_what_to_write():
    def fun(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]

    with jax.check_tracer_leaks(False), pytest.raises(TypeError, match=r"jac=jax.jacfwd\(fun\)"):
        jaxcg.minimize(fun, 1.0)
    assert_allclose(jaxcg.uncertainty(fun, 0.0, jac=jax.jacfwd(fun)).standard_errors, 0.5**0.5)


def test_errors_are_differentiable():
    def error(sigma):
        return jaxcg.uncertainty(lambda x: jnp.sum(x**2) * 2 / sigma**2, [0, 0]).standard_errors[0]

    assert_allclose(jax.jit(jax.grad(error))(3.0), 0.5)


@pytest.mark.parametrize(("x", "message"), [(1j, "`x` is complex"), (np.zeros(10**6), "GiB")])
def test_what_is_refused(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.uncertainty(jnp.sum, x)
