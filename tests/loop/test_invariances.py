"""No symmetry, constant or start changes an answer or its verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.lax import stop_gradient
from numpy.testing import assert_allclose

import jaxcg
from benchmarks.generated import changes, held_out, more_tuning, tuning
from benchmarks.generated.measure import measure
from jaxcg.problems import lennard_jones

pytestmark = pytest.mark.usefixtures("lenient", "whole_programs")


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


# These are faults of the solver, of the kinds that docs/statuses.md lists. No other draw may fail.
KNOWN_MISSES = {
    ("low_rank", 201, "float32", "violent start"),
    ("low_rank", 5, "float32", "product"),
}


@pytest.mark.parametrize("n", [5, 201])
@pytest.mark.parametrize("make", [tuning.poisson_regression, tuning.low_rank])
def test_generated_fits(make, n):
    for record in measure(make, n, 0, changes.CHANGES + changes.CONTROLS):
        is_true = record["right"] == record["success"]
        is_solved = record["right"] or record["change"] in changes.CONTROLS
        draw = record["model"], n, record["dtype"], record["change"]
        assert (is_true and is_solved) or draw in KNOWN_MISSES, record


def test_an_unknown_that_its_units_leave_near_zero_is_not_overlooked():
    for seed in (7, 10, 21):
        (record,) = measure(tuning.group_rates, 201, seed, ["several"], [np.float32])
        assert record["right"] and record["success"], record


@pytest.mark.parametrize(
    ("make", "n", "seed", "change"),
    [
        pytest.param(tuning.gamma_regression, 201, 200, "several", id="a huge constant"),
        pytest.param(tuning.robust_smoother, 201, 200, "constant", id="a constant and an offset"),
        pytest.param(tuning.geometry, 201, 200, "none", id="rounding in residuals"),
        pytest.param(tuning.gamma_regression, 201, 200, "product", id="drift that is no noise"),
        pytest.param(tuning.group_effects, 201, 200, "normalisation", id="a curve that is no tail"),
        pytest.param(tuning.lowest_mode, 50, 202, "normalisation", id="a chord that is no kink"),
        pytest.param(tuning.lowest_mode, 50, 203, "sum", id="unknowns near zero"),
        pytest.param(tuning.eigenvector, 50, 18, "none", id="a small difference of large terms"),
        pytest.param(tuning.eigenvector, 50, 6, "none", id="a pole that is no tail"),
        pytest.param(tuning.group_rates, 200, 310, "constant", id="probes that must stay short"),
        pytest.param(more_tuning.decays, 201, 400, "normalisation", id="a plateau beside a curve"),
        pytest.param(more_tuning.decays, 201, 405, "none", id="a plateau too faint to size"),
        pytest.param(more_tuning.decays, 201, 407, "sum", id="the wall of a plateau"),
        pytest.param(more_tuning.decays, 201, 406, "constant", id="a well that values hide"),
        pytest.param(more_tuning.negative_binomial, 200, 300, "violent start", id="far sizes"),
    ],
)
def test_hard_draws_in_float32(make, n, seed, change):
    (record,) = measure(make, n, seed, [change], [np.float32])
    assert record["right"] and record["success"], record


def test_a_wrong_gradient_is_no_noise_however_far_f_has_fallen(float32):
    def misfit(x):
        return 1e6 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2 / 2 + 10 * (x[1] - stop_gradient(x[1])) + 300

    for start in ([9.0, 0.0], [-30.0, 3.0], [100.0, -2.0]):
        assert not jaxcg.minimize(misfit, jnp.array(start)).success


def test_rounding_in_residuals_is_no_reason_to_give_up_on_a_long_slope():
    for seed in (600, 603, 604):
        (record,) = measure(held_out.levelling, 5, seed, ["units"], [np.float64])
        assert record["right"] and record["success"], record


def test_a_periodic_confirmation_that_finds_nothing_leaves_the_method_to_go_on():
    (record,) = measure(more_tuning.ratings, 201, 310, ["violent start"], [np.float64])
    assert record["right"] and record["success"], record


def test_the_methods_recent_steps_show_a_tail_that_a_symmetry_hides():
    (record,) = measure(tuning.group_effects, 201, 302, ["oblique separation"], [np.float64])
    assert record["status"] == "RUNNING_OFF", record


def test_a_factorisation_is_a_minimum_with_a_derivative(dtype):
    def misfit(factors, table):
        return jnp.sum((factors[0] @ factors[1] - table) ** 2)

    for seed in range(5):
        rng = np.random.default_rng(seed)
        table, start = (
            rng.normal(size=(40, 30)),
            [rng.normal(0, 0.1, s) for s in [(40, 4), (4, 30)]],
        )
        result = jaxcg.minimize(misfit, list(map(dtype, start)), (dtype(table),))
        assert result.success
        assert_allclose(result.fun, np.sum(np.linalg.svd(table)[1][4:] ** 2), rtol=1e-5)
    slopes = jax.grad(lambda table: jaxcg.minimize(misfit, result.x, (table,)).fun)(dtype(table))
    assert_allclose(slopes, 2 * (table - result.x[0] @ result.x[1]), atol=1e-2)


def test_a_ratio_that_no_scale_changes_is_not_running_off(dtype):
    def sharpe(weights, means, covariance):
        return -means @ weights / jnp.sqrt(weights @ covariance @ weights)

    for seed in range(10):
        rng = np.random.default_rng(seed)
        root, start = rng.normal(size=(50, 60)), np.full(50, 0.02, dtype)
        data = dtype(rng.normal(0.05, 0.05, 50)), dtype(root @ root.T / 1500)
        assert jaxcg.minimize(sharpe, start, data, bounds=jaxcg.Box(0, np.inf)).success, seed


@pytest.mark.parametrize("constant", [1e8, -4e8])
def test_a_constant_sends_no_probe_far_along_a_symmetry(constant, float32):
    def rayleigh(v, diagonal, constant):
        return 1000 * (v @ (diagonal * v)) / (v @ v) + constant

    lengths = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        start, diagonal = np.float32(rng.normal(size=5)), np.float32(rng.permutation(5) + 1)
        result = jaxcg.minimize(rayleigh, start, (diagonal, np.float32(constant)))
        lengths.append(np.linalg.norm(np.float64(result.x)))
        assert_allclose(np.abs(result.x) / lengths[-1], diagonal == 1, atol=1e-2)
    assert np.median(lengths) < 1e7  # its square overflows at 1e19


def test_rounding_along_a_scale_symmetry_is_seldom_taken_for_a_tail_or_a_fall(float32):
    def rayleigh(v, diagonal):
        return 1000 * (v @ (diagonal * v)) / (v @ v)

    rng = np.random.default_rng(0)
    draws = (np.float32([rng.normal(size=30), rng.permutation(30) + 1]) for _ in range(200))
    assert sum(bool(jaxcg.minimize(rayleigh, v, (d,)).success) for v, d in draws) >= 186


def test_the_constant_in_a_poisson_loss_hides_no_rate(dtype):
    rng = np.random.default_rng(0)
    counts = dtype(rng.poisson(np.exp(rng.normal(7, 1, 201))))
    result = jaxcg.minimize(lambda a: jnp.sum(jnp.exp(a) - counts * a), np.zeros(201, dtype))
    assert result.success
    assert_allclose(np.exp(result.x), counts, rtol=1e-3 if dtype == np.float32 else 1e-7)


SEPARATED = {
    "cancels": (lambda z, y: jax.nn.softplus(z) - (y > 0) * z, jaxcg.Status.RUNNING_OFF),
    "underflows": (lambda z, y: jax.nn.softplus(-y * z), jaxcg.Status.RUNNING_OFF),
    "rounds to zero": (lambda z, y: jnp.log(1 + jnp.exp(-y * z)), jaxcg.Status.RUNNING_OFF),
    "hinge": (lambda z, y: jnp.maximum(1 - y * z, 0) ** 2, jaxcg.Status.CONVERGED),
}


@pytest.mark.parametrize("name", SEPARATED)
def test_complete_separation_is_running_off_unless_the_loss_is_a_hinge(name, dtype):
    loss, status = SEPARATED[name]

    def total(w, rows, labels):
        return jnp.sum(loss(rows @ w, labels))

    for seed in range(10):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(200, 6))
        data = dtype(rows), dtype(np.sign(rows @ rng.normal(size=6)))
        assert jaxcg.minimize(total, np.zeros(6, dtype), data).status == status, seed


def test_a_softmax_whose_value_and_gradient_are_both_rounded_to_zero_seldom_passes(float32):
    def cross_entropy(w, rows, labels):
        return jnp.mean(jax.nn.logsumexp(rows @ w, 1) - jnp.sum(labels * (rows @ w), 1))

    successes = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(200, 4))
        labels = np.eye(3)[np.argmax(rows @ rng.normal(size=(4, 3)), 1)]
        successes += bool(jaxcg.minimize(cross_entropy, jnp.zeros((4, 3)), (rows, labels)).success)
    assert successes <= 1  # in one draw its first rise is as abrupt as a hinge's


def test_atoms_that_start_on_top_of_one_another_stay_together():
    for seed in range(4):
        start = np.random.default_rng(seed).uniform(0, 3.4, 114)
        start[:3] = start[3:6] + 0.015
        assert lennard_jones(start) > 1e18
        result = jaxcg.minimize(lennard_jones, start)
        assert result.success and result.fun < -150 and np.ptp(result.x) < 10


def test_the_error_of_an_adjoint_in_one_unknown_is_noise():
    def misfit(rate):
        times = jnp.linspace(0, 4, 9)
        levels = odeint(lambda u, t, rate: -rate * u, 1.0, times, rate, rtol=1e-5, atol=1e-5)
        return jnp.sum((levels - jnp.exp(-0.7 * times) - 0.02 * jnp.cos(9 * times)) ** 2)

    for start in (1.0, 0.3, 2.0):
        result = jaxcg.minimize(misfit, start)
        assert result.success and abs(result.x - 0.7016) < 1e-4


def test_two_components_that_start_alike_come_apart(dtype):
    def mixture(p, draws):
        means, log_widths, logits = p.reshape(3, 2)
        scores = (draws[:, None] - means) * jnp.exp(-log_widths)
        return -jnp.sum(
            jax.nn.logsumexp(jax.nn.log_softmax(logits) - log_widths - scores**2 / 2, 1)
        )

    for seed in range(10):
        rng = np.random.default_rng(seed)
        draws = dtype(np.append(rng.normal(-2, 1, 150), rng.normal(2, 0.7, 100)))
        result = jaxcg.minimize(mixture, np.zeros(6, dtype), (draws,))
        assert result.success and abs(result.x[0] - result.x[1]) > 3.5
