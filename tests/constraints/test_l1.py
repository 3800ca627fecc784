"""L1 penalties, against soft thresholding and scikit-learn."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jaxcg
from jaxcg import Box, Equal, minimize
from jaxcg._solve import l1

TARGET = np.array([3.0, -2, 0.5])


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def thresholded(target, weights):
    return np.sign(target) * np.maximum(np.abs(target) - weights, 0)


def test_it_thresholds_softly_within_any_bounds():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        target, x0 = 2 * rng.normal(size=(2, 3))
        weights = rng.choice([0, 0.5, 2], 3)
        lower, upper = np.sort(rng.choice([-np.inf, -1, -0.2, 0, 0.3, 1, 9], (3, 2)), 1).T
        upper = np.where(np.isinf(upper), np.inf, upper)
        result = minimize(distance, x0, (target,), l1=weights, bounds=Box(lower, upper))
        exact = np.clip(thresholded(target, weights), lower, upper)
        assert result.success
        assert_allclose(result.x, exact, rtol=1e-7)
        assert_allclose(result.fun, distance(exact, target) + weights @ np.abs(exact))
        assert_allclose(result.jac, exact - target, atol=1e-7)
        assert_array_equal(result.active != 0, (exact == lower) | (exact == upper))


def test_a_lasso_in_float32_has_the_zeros_of_scikit_learn(float32):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 20))
    seen = 40 + rows[:, :4] @ [3, -2, 1, 0.5] + rng.normal(size=60)

    def loss(p):
        return jnp.mean((rows @ p["w"] + p["b"] - seen) ** 2) / 2

    result = minimize(loss, {"w": np.zeros(20), "b": 0.0}, l1={"w": 0.15, "b": None})
    theirs = Lasso(0.15, tol=1e-12).fit(rows, seen)
    assert result.success and 4 < np.sum(theirs.coef_ == 0) < 18
    assert_array_equal(result.x["w"] == 0, theirs.coef_ == 0)
    assert_allclose(result.x["w"], theirs.coef_, atol=1e-3)


def test_watchers_see_x_and_a_failed_solve_has_the_true_penalty():
    shown, options = [], {"jac": lambda x: x - TARGET, "l1": 1.0, "bounds": Box(-9, 9)}
    result = minimize(distance, -TARGET, history="iterates", callback=shown.append, **options)
    assert_allclose(result.x, [2, -1, 0])
    assert_allclose([r.x for r in shown], result.history.x[1:])
    early = minimize(distance, -TARGET, maxiter=1, **options)
    assert_allclose(early.fun, distance(early.x) + np.abs(early.x).sum())


def test_derivatives_in_the_weights_of_the_best_of_many_starts():
    def best(weights):
        found = jaxcg.multistart(distance, np.array([TARGET, -TARGET]), l1=weights).best
        return found.x, found.fun

    of_x, of_fun = jax.jit(jax.jacrev(best))(np.array([1.0, 0, 1]))
    assert_allclose(of_x, np.diag([-1, 1, 0]), atol=1e-9)
    assert_allclose(of_fun, [2, 2, 0], atol=1e-9)


def test_both_parts_above_zero_are_moved_to_where_the_derivative_is_defined():
    found = minimize(distance, TARGET, maxiter=0)
    parts = l1.Parts(p=[jnp.array([3.0, 0, 2])], q=[jnp.array([1.0, 4, 5])])
    sides = l1.Parts(p=[jnp.array([1, -1, 0])], q=[jnp.array([0, 0, 0])])
    found = dataclasses.replace(found, x=parts, active=sides, fun=jnp.float64(10))
    moved = l1._without_overlap(found, [jnp.float64(0.5)])
    assert_array_equal(np.concatenate([*moved.x.p, *moved.x.q]), [2, 0, 0, 0, 4, 3])
    assert_array_equal(np.concatenate([*moved.active.p, *moved.active.q]), [0, -1, -1, -1, 0, 0])
    assert moved.fun == 7


def test_under_a_constraint():
    result = minimize(distance, np.zeros(3), l1=1.0, constraints=Equal(jnp.sum, 0.4))
    assert result.success and result.x[2] == 0
    assert_allclose([*result.x, *result.multipliers], [1.7, -1.3, 0, -0.3], rtol=1e-6)


@pytest.mark.parametrize(
    ("x0", "weights", "error", "text"),
    [
        (TARGET, -1, ValueError, "`l1` holds -1.*0 or more"),
        (TARGET, np.nan, ValueError, "finite"),
        (TARGET, [1, 2], ValueError, r"`l1` does not fit.*\(3,\)"),
        ({"a": TARGET}, {"b": 1}, ValueError, "same keys"),
        (TARGET * 1j, 1, TypeError, "complex.*`l1`"),
    ],
)
def test_bad_weights_are_named(x0, weights, error, text):
    with pytest.raises(error, match=text):
        minimize(lambda x: jnp.sum(jnp.abs(jax.tree.leaves(x)[0]) ** 2), x0, l1=weights)
