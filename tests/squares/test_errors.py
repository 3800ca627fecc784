"""Standard errors of a fit beside those of `curve_fit`, and robust fits with fill values."""

import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from tests.squares.decay import NOISE, SEEN, START, TIMES, by_scipy, decay

PAGE = (pathlib.Path(__file__).parents[2] / "docs" / "least-squares.md").read_text()
LINES = re.findall(r"^\| `(curve_fit\(.*?)` \| `(.*?)` \| `(.*?)` \|", PAGE, re.MULTILINE)


def test_the_manual_has_lines_for_curve_fit():
    assert len(LINES) == 5


@pytest.mark.parametrize(("theirs", "residuals", "options"), LINES)
def test_each_line_of_the_manual_gives_what_curve_fit_does(theirs, residuals, options, lenient):
    names = {
        "model": lambda t, a, b, c: a * jnp.exp(-b * t) + c,
        "t": TIMES,
        "y": SEEN,
        "p0": START,
    }
    names |= {"s": 0.1 + TIMES / 9, "C": 0.01 * np.exp(-np.abs(TIMES[:, None] - TIMES))}
    names |= {
        "curve_fit": scipy.optimize.curve_fit,
        "jaxcg": jaxcg,
        "jnp": jnp,
        "low": -1,
        "high": 9,
    }
    x, covariance = eval(theirs, names)
    f, options = eval(f"lambda p: {residuals}", names), eval(f"dict({options.strip('-')})", names)
    found = jaxcg.least_squares(f, START, bounds=options.get("bounds")).x
    assert_allclose(found, x, rtol=1e-5)
    assert_allclose(jaxcg.uncertainty(f, found, **options).covariance, covariance, rtol=1e-3)


def test_rows_that_are_masked_out_are_no_data():
    x, is_seen = by_scipy(decay, START).x, np.arange(40) % 4 == 0
    masked = jaxcg.uncertainty(lambda p: jnp.where(is_seen, decay(p), 0), x)
    assert_allclose(masked.covariance, jaxcg.uncertainty(lambda p: decay(p)[::4], x).covariance)


def test_the_errors_under_a_robust_loss_are_the_scatter_of_its_fits():
    def fit(seen):
        x = jaxcg.least_squares(decay, np.array([3, 1.3, 0.5]), seen, **options).x
        return x, jaxcg.uncertainty(decay, x, seen, **options).standard_errors

    rng, options = np.random.default_rng(0), {"loss": "huber", "f_scale": 0.02}
    noise = (
        0.02 * rng.normal(size=(1000, 40)) * np.where(rng.uniform(size=(1000, 40)) < 0.05, 50, 1)
    )
    x, errors = jax.vmap(fit)(SEEN - 0.02 * NOISE + noise)
    scatter = np.subtract(*np.percentile(x, [84.13, 15.87], axis=0)) / 2
    assert_allclose(np.median(errors, axis=0), scatter, rtol=0.15)


def test_with_known_noise_an_outlier_has_the_weight_that_its_loss_gives():
    x, seen = by_scipy(decay, START).x, SEEN + 5 * (np.arange(40) == 3)
    found = jaxcg.uncertainty(decay, x, seen, absolute_sigma=True, loss="cauchy", f_scale=0.1)
    weights, jacobian = 1 / (1 + (decay(x, seen) / 0.1) ** 2), np.asarray(jax.jacfwd(decay)(x))
    assert_allclose(found.covariance, np.linalg.inv(jacobian.T @ np.diag(weights) @ jacobian))
    with pytest.raises(TypeError, match="`loss` is for residuals"):
        jaxcg.uncertainty(lambda p: p @ p, x, loss="huber")


def test_errors_have_a_derivative_for_any_number_of_rows():
    def error(scale):
        design = np.random.default_rng(0).normal(size=(3 * 128 + 1, 3))
        return jaxcg.uncertainty(
            lambda p, s: s * design @ p - 1, np.zeros(3), scale
        ).standard_errors[0]

    value, slope = jax.value_and_grad(error)(2.0)
    assert_allclose(slope, -value / 2)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_fill_value_counts_as_any_outlier(loss):
    options, start = {"loss": loss, "f_scale": 0.03}, np.float32([2.5, 1, 0.4])
    expected = by_scipy(
        lambda p: decay(p, np.where(TIMES[7] == TIMES, 1e3, SEEN)), start, **options
    )
    for fill in 1e5, 1e9, 1e20, 1e36:
        seen = np.float32(np.where(TIMES[7] == TIMES, fill, SEEN))
        result = jaxcg.least_squares(decay, start, seen, **options)
        assert result.success, fill
        assert_allclose(result.x, expected.x, rtol=2e-4, err_msg=str(fill))


def test_many_fill_values_make_no_root_and_no_false_gain():
    exact, is_fill = SEEN - 0.02 * NOISE, np.arange(40) % 5 == 2
    options, start = {"loss": "soft_l1", "f_scale": 0.03}, np.float32([2.5, 1, 0.4])
    for seen in SEEN, exact:
        expected = by_scipy(lambda p, y=seen: decay(p, np.where(is_fill, 1e3, y)), start, **options)
        result = jaxcg.least_squares(
            decay, start, np.float32(np.where(is_fill, 1e20, seen)), **options
        )
        assert result.success and not result.is_root and result.nit < 60
        assert_allclose(result.x, expected.x, rtol=2e-4)
