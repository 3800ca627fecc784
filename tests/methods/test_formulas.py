"""Each β, t and direction against plain NumPy, and each condition along real runs."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import jaxcg
from jaxcg import published
from jaxcg._methods.directions import diagonal as learned
from jaxcg._methods.directions.scaling import Scaling
from jaxcg._methods.factories import look_up
from tests.common import START, rosenbrock
from tests.methods import reference
from tests.methods.reference import BETA, Step


def scaled(x, scale):
    return scale * rosenbrock(x)


@functools.cache
def walk(method, scale=1.0):
    """The iterations of a real solve, rebuilt from its iterates with SciPy's Rosenbrock."""
    options = {"gtol": 1e-2 * scale, "maxiter": 80, "history": "iterates"}
    history = jaxcg.minimize(scaled, START, (scale,), method=method, **options).history
    assert len(history.x) > 10
    return [
        Step(
            scale * rosen(a),
            scale * rosen_der(a),
            (b - a) / alpha,
            alpha,
            scale * rosen(b),
            scale * rosen_der(b),
        )
        for (a, b), alpha in zip(itertools.pairwise(history.x), history.step[1:], strict=True)
    ], history.x


def assert_parallel(actual, expected):
    assert norm(actual - expected) <= 1e-6 * norm(expected)


def random_step(rng):
    scale = 10 ** rng.uniform(-3, 1)
    g0, g, d = scale * rng.normal(size=(3, 6)) * 10 ** rng.uniform(-1, 1, (3, 1))
    d, alpha = d * np.sign(d @ (g - g0)), 10 ** rng.uniform(-1, 3)
    return Step(0.0, g0, d, alpha, alpha * (g @ d - rng.uniform(0, 2) * d @ (g - g0)), g)


def products(k, previous_theta):
    pairs = (k.g, k.g), (k.g, k.y), (k.y, k.y), (k.g, k.d), (k.d, k.y), (k.d, k.d), (k.g0, k.g0)
    inner = [a @ b for a, b in (*pairs, (k.g0, k.d))]
    return jaxcg.Products(*map(float, inner), k.alpha, float(k.theta), previous_theta)


@pytest.mark.parametrize("name", BETA)
def test_beta_on_random_vectors(name):
    rng, rule = np.random.default_rng(0), look_up(name).direction.rule
    for k in (random_step(rng) for _ in range(100)):
        assert_allclose(rule(products(k, 0.0)), BETA[name](k), rtol=1e-9, atol=1e-12)


def test_the_options_of_the_rules_reach_their_formulas():
    rng = np.random.default_rng(1)
    for method, expected in [
        (jaxcg.dai_liao(t=0.3, truncation=0.2), lambda k: reference.dai_liao(k, 0.3, 0.2)),
        (jaxcg.modified_prp(damping=0.5), lambda k: reference.modified_prp(k, 0.5)),
        (jaxcg.modified_fr(threshold=0.25), lambda k: reference.modified_fr(k, 0.25)),
    ]:
        for k in (random_step(rng) for _ in range(50)):
            assert_allclose(method.direction.rule(products(k, 0.0)), expected(k), atol=1e-12)


@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 1.08), (0.5, 0.1)])
def test_regularised_t_in_every_regime(c1, c2):
    rng, seen = np.random.default_rng(2), set()
    rule = jaxcg.dai_liao(quadratic_tol=c1, repeated_tol=c2).direction.rule
    for k in (random_step(rng) for _ in range(400)):
        previous = rng.uniform(0, 2)
        t = reference.regularised_t(k, previous, c1, c2)
        assert_allclose(rule.parameter(products(k, previous)), t, rtol=1e-9)
        assert_allclose(rule(products(k, previous)), reference.dai_liao(k, t), rtol=1e-8)
        ratio = t * (k.s @ k.y) / (k.y @ k.y)
        seen.add("L" if ratio < 1.000001 else "2L" if ratio > 1.999999 else "between")
    assert seen == {"L", "2L", "between"}


def restarts(path):
    """Whether Dai and Kou's schedule restarts after each step."""
    since = quadratic = 0
    for k in path:
        since += 1
        ratio = 2 * (k.f - k.f0) / (k.g @ k.s + k.g0 @ k.s)
        quadratic = quadratic + 1 if abs(ratio - 1) <= 1e-3 else 0
        due = since == 6 * len(k.g) or quadratic == 3 != since
        yield due
        since, quadratic = (0, 0) if due else (since, quadratic)


@pytest.mark.parametrize("name", BETA)
def test_conjugate_directions_along_a_run(name):
    path, _ = walk(name)
    scheduled = restarts(path) if name in ("hager-zhang", "dai-kou") else itertools.repeat(False)
    assert_parallel(path[0].d, -path[0].g0)
    for (k, following), restart in zip(itertools.pairwise(path), scheduled, strict=False):
        expected = -k.g + BETA[name](k) * k.d
        assert_parallel(following.d, -k.g if restart or expected @ k.g >= 0 else expected)


@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_published_dai_liao_along_a_run(scale):
    path, _ = walk(published.dai_liao(), scale)
    previous, scheduled = np.inf, list(restarts(path))
    assert any(scheduled)
    for (k, following), restart in zip(itertools.pairwise(path), scheduled, strict=False):
        beta = reference.dai_liao(k, reference.regularised_t(k, previous))
        assert_parallel(following.d, -k.g if restart else -k.g + beta * k.d)
        previous = k.theta


@pytest.mark.parametrize("length", ["short", "long"])
def test_published_newton_spectral_along_a_run(length):
    path, points = walk(published.newton_spectral(spectral_step=length))
    factor = 1.0
    for index, k in enumerate(path):
        newton = np.linalg.solve(rosen_hess(points[index]), -k.g0)
        mixed = 0.618 * newton - 0.382 * factor * k.g0
        assert_parallel(k.d, mixed if newton @ k.g0 < 0 else -factor * k.g0)

        highest = max(earlier.f0 for earlier in path[max(index - 10, 0) : index + 1])
        for alpha in (0.55**m for m in itertools.count()):
            if rosen(points[index] + alpha * k.d) <= highest + 0.4 * alpha * k.g0 @ k.d:
                break
        assert_allclose(k.alpha, alpha)

        factor = k.s @ k.y / (k.y @ k.y) if length == "short" else k.s @ k.s / (k.s @ k.y)
        if not 1e-10 <= factor <= 1e10:
            factor = 1 / np.clip(norm(k.g), 1e-5, 1)


def test_spectral_direction_along_a_run():
    for k, following in itertools.pairwise(walk("spectral")[0]):
        if k.s @ k.y > 0:
            assert_parallel(following.d, -k.g * (k.s @ k.y) / (k.y @ k.y))


@pytest.mark.parametrize(("memory", "rescale"), [(3, False), (10, False), (1, True), (10, True)])
def test_lbfgs_is_the_two_loop_recursion(memory, rescale):
    path, _ = walk(jaxcg.lbfgs(memory=memory, rescale=rescale))
    pairs = [(k.s, k.y) for k in path]
    for index, k in enumerate(path[1:], 1):
        diagonal = reference.learned_diagonal(pairs[:index]) if rescale else 1
        assert_parallel(k.d, reference.two_loop(k.g0, pairs[:index][-memory:], diagonal))


def test_pairs_too_large_for_the_cache_give_the_same_direction():
    weights = np.linspace(1, 30, 90_000).reshape(300, 300)
    method = jaxcg.lbfgs(memory=3, rescale=False)
    result = jaxcg.minimize(
        lambda x: jnp.sum(weights * x**2) / 2,
        np.ones((300, 300)),
        method=method,
        maxiter=6,
        history="iterates",
    )
    points = result.history.x.reshape(7, -1)
    gradients = weights.ravel() * points
    pairs = list(zip(np.diff(points, axis=0), np.diff(gradients, axis=0), strict=True))
    assert_parallel(pairs[5][0], reference.two_loop(gradients[5], pairs[2:5]))


@pytest.mark.parametrize("n", [6, 300])
def test_the_learned_diagonal_after_many_pairs(n):
    """Its span grows only after 67 pairs, which the runs above do not reach."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(200, n))
    pairs = list(
        zip(steps, steps * rng.uniform(1, 100, steps.shape) * np.geomspace(1, 300, n), strict=True)
    )
    state, update = Scaling().init((jnp.zeros(n),)), jax.jit(Scaling().learn, static_argnums=4)
    for s, y in pairs:
        state = update(state, (s / np.sqrt(s @ y),), (y / np.sqrt(s @ y),), False, False)
    (diagonal,) = Scaling().map(state)((jnp.ones(n),))
    assert_allclose(diagonal, reference.learned_diagonal(pairs), rtol=1e-10)


def test_unknowns_that_bounds_kept_still_count_as_typical():
    filled = learned.filled((jnp.array([3.0, 0, -4]),), (jnp.array([1.0, 0, 7]),))
    assert_allclose(np.squeeze(filled), [[3, 12.5**0.5, -4], [1, 5, 7]])


def test_bfgs_is_the_textbook_update():
    path, _ = walk("bfgs")
    pairs = [(k.s, k.y) for k in path]
    for index, k in enumerate(path[1:], 1):
        assert_parallel(k.d, -reference.self_scaling_bfgs(pairs[:index]) @ k.g0)


@pytest.mark.parametrize(
    ("method", "kind", "delta", "sigma"),
    [
        (published.modified_fr(), "strong", 0.01, 0.1),
        (published.modified_prp(), "weak", 0.01, 0.1),
        (published.dai_liao(), "improved", 0.1, 0.9),
        ("modified-fr", "strong", 0.01, 0.1),
        ("bfgs", "weak", 0.01, 0.9),
        (
            jaxcg.bfgs(line_search=jaxcg.strong_wolfe(slope_rtol=1e-4, curv_rtol=1e-3)),
            "strong",
            1e-4,
            1e-3,
        ),
        (jaxcg.bfgs(line_search=jaxcg.weak_wolfe(slope_rtol=0.7)), "weak", 0.7, 0.9),
    ],
)
def test_accepted_steps_meet_their_conditions(method, kind, delta, sigma):
    for number, k in enumerate(walk(method)[0], 1):
        slope, allowed = k.g0 @ k.d, delta * k.g0 @ k.s
        if kind == "improved":
            allowed = min(1e-6 * abs(slope), allowed + 1 / number**2)
        assert slope < 0
        assert k.f <= k.f0 + allowed
        assert sigma * slope <= k.g @ k.d <= (-sigma * slope if kind == "strong" else np.inf)


@pytest.mark.parametrize(
    ("method", "least", "most"),
    [
        (published.dai_liao(), 0.5, np.inf),
        ("dai-liao", 0.5, np.inf),
        (jaxcg.dai_liao(truncation=0.1), 0.75, np.inf),
        (published.modified_fr(), 0.8 / 0.9, 1 / 0.9),
        ("modified-fr", 0.8 / 0.9, 1 / 0.9),
    ],
)
def test_proved_descent_bounds(method, least, most):
    for k in walk(method)[0]:
        assert least - 1e-6 <= -k.g0 @ k.d / (k.g0 @ k.g0) <= most


def test_a_rule_of_ones_own_and_its_safety_net():
    halved = jaxcg.conjugate_gradient(lambda p: 0.5 * p.gg / p.previous_gg)
    for k, following in itertools.pairwise(walk(halved)[0]):
        assert_parallel(following.d, -k.g + 0.5 * BETA["fletcher-reeves"](k) * k.d)
    for k in walk(jaxcg.conjugate_gradient(lambda p: jnp.nan))[0]:
        assert_parallel(k.d, -k.g0)


@pytest.mark.parametrize(
    ("method", "given"),
    [("dai-liao", None), ("lbfgs", "function"), ("spectral", None), ("modified-fr", "paired")],
)
def test_counts_are_the_true_counts(method, given):
    calls = {"fun": 0, "jac": 0}

    def tick(name):
        jax.debug.callback(lambda: calls.update({name: calls[name] + 1}))

    def gradient(x):
        tick("jac")
        return jax.grad(rosenbrock)(x)

    @jax.custom_vjp
    def fun(x):
        tick("fun")
        return rosenbrock(x)

    fun.defvjp(lambda x: (fun(x), x), lambda x, weight: (weight * gradient(x),))
    objective = (lambda x: (fun(x), gradient(x))) if given == "paired" else fun
    jac = {None: None, "function": gradient, "paired": True}[given]
    result = jaxcg.minimize(objective, START, method=method, jac=jac, maxiter=40, history=True)
    jax.effects_barrier()
    assert (result.nfev, result.njev, result.nhev) == (calls["fun"], calls["jac"], 0)
    assert (result.history.nfev[-1], result.history.njev[-1]) == (calls["fun"], calls["jac"])
