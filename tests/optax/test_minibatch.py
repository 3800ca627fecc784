"""`minibatch`: its formulas, what cannot upset it, and how well it trains."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from benchmarks.training import minibatches, parts, tuning
from jaxcg._methods.directions import sides
from jaxcg._optax import losses
from jaxcg._optax.stochastic import direction, length
from tests.common import compilations, flat

RNG = np.random.default_rng(0)
PARAMS = {"w": RNG.normal(size=(5, 3)), "b": np.zeros(3), "unused": np.ones((3, 3))}
INPUTS = RNG.normal(size=(200, 8, 5)) @ RNG.normal(size=(5, 5))
BATCHES = INPUTS, INPUTS @ RNG.normal(size=(5, 3)) + 0.1 * RNG.normal(size=(200, 8, 3))


def regression(params, batch):
    return jnp.mean(jnp.abs(batch[0] @ params["w"] + params["b"][None] - batch[1]) ** 2)


def train(opt, loss, params, batches=BATCHES, state=None):
    """The parameters and the state after each step."""

    def advance(carry, batch):
        return (minibatches.step(opt, loss, *carry, batch),) * 2

    return jax.lax.scan(advance, (params, opt.init(params) if state is None else state), batches)[1]


def at(index, path):
    return jax.tree.map(lambda leaf: leaf[index], path)


@functools.cache
def trainer():
    def run(batches, factor=1.0, offset=0.0):
        return train(
            jaxcg.minibatch(200), lambda *a: factor * regression(*a) + offset, PARAMS, batches
        )

    return jax.jit(run)


def test_the_direction_follows_its_formulas(monkeypatch):
    def root(total, k):
        damping = 2e-3 + (1.5 / k) ** 3
        values, vectors = np.linalg.eigh(total / np.mean(np.diag(total)))
        return vectors * ((values + damping) / (1 + damping)) ** -0.5 @ vectors.T

    monkeypatch.setattr(sides, "_ROOT_ACCURACY", 1 - 1e-12)
    rng, tx = np.random.default_rng(1), direction.scale_by_kronecker()
    mixing, state = rng.normal(size=(7, 7)), tx.init([jnp.zeros((7, 6)), jnp.zeros(4)])
    mean, squares, rows, columns = [0, 0], [0, 0], 0, 0
    left, right = np.eye(7), np.eye(6)
    for k in range(1, 200):
        g = [mixing @ rng.normal(size=(7, 6)), rng.normal(size=4) + 1]
        mean = [0.9 * m + 0.1 * a for m, a in zip(mean, g, strict=True)]
        squares = [0.95 * v + 0.05 * a**2 for v, a in zip(squares, g, strict=True)]
        ahead, rms = (
            [0.9 * m + 0.1 * a for m, a in zip(mean, g, strict=True)],
            squares[0].mean() ** 0.5,
        )
        if k <= 48 or k % 8 == 0:
            rows = 0.9 * rows + g[0] @ right @ right @ g[0].T / rms**2
            columns = 0.9 * columns + g[0].T @ left @ left @ g[0] / rms**2
        if k in (4, 8, 16, 32, 64, 128, 192):
            left, right = root(rows, k), root(columns, k)
        found, state = tx.update(g, state)
        assert_allclose(found[0], np.clip(left @ ahead[0] @ right / rms, -1, 1), atol=1e-6)
        assert_allclose(found[1], np.clip(ahead[1] / squares[1] ** 0.5, -1, 1))


def lengths(values, curvature=50.0, wall=np.inf):
    """Along one line, whose slope is 3, while the caller reports these values."""
    tx, x = length.scale_by_curvature(), jnp.zeros(())

    def line(x):
        return jnp.where(jnp.abs(x) < wall, 3 * x + curvature * x**2 / 2, jnp.nan)

    def advance(state, value):
        loss = losses.traced(line, x, x, {})
        step, state = tx.update(x + 1, state, x, usable=np.True_, value=value, loss=loss)
        return state, -step

    return np.asarray(jax.lax.scan(advance, tx.init(x), values)[1])


@pytest.mark.parametrize(("curvature", "share"), [(50, 0.3), (-50, 0.3), (1e7, 0.3), (1e-4, 0.1)])
def test_the_length_creeps_to_a_share_of_the_way_to_the_minimum(curvature, share):
    """The share is smaller for a length that is not reached in the first steps."""
    found = lengths(np.zeros(200), curvature)
    assert_allclose(found[-1], share * 3 / abs(curvature), rtol=1e-6)
    assert np.all(np.abs(np.diff(np.log([1e-4, *found]))) <= np.log(1.5) + 1e-12)


def test_a_rise_in_the_loss_shortens_the_steps_and_noise_does_not():
    noise = np.random.default_rng(0).normal(size=600)
    noise[::50] = 1e3
    found = lengths(np.concatenate([noise[1:], 1e4 * 1.2 ** np.arange(40)]))
    assert_allclose(found[40:599], 0.018)
    assert found[-1] < 0.018 / 4


@pytest.mark.parametrize("fall", [0.0, 0.1])
def test_a_step_promises_no_more_than_a_share_of_the_fall_and_the_spread(fall):
    values = 0.01 * (-1) ** np.arange(400) - fall * (np.arange(400) > 9)
    room = 0.3 * fall + 0.75 * 0.01
    assert_allclose(3 * lengths(values, curvature=1.0)[-1], room, rtol=0.1)


def test_steps_keep_clear_of_where_the_loss_is_not_finite():
    assert 1e-4 < lengths(np.zeros(200), wall=2e-3).max() < 2e-3


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0.0), (1e12, 0.0), (1.0, -1e3)])
def test_the_units_of_the_loss_change_nothing(factor, offset):
    plain, other = trainer()(BATCHES, 1.0, 0.0)[0], trainer()(BATCHES, factor, offset)[0]
    assert regression(at(-1, plain), at(0, BATCHES)) < 0.02
    chex.assert_trees_all_close(other, plain, atol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_batch_is_skipped_and_an_unused_leaf_stays_put(bad):
    inputs = INPUTS.copy()
    inputs[[0, 7, 80], 0, 0] = bad
    params, states = trainer()((inputs, BATCHES[1]), 1.0, 0.0)
    for k in (7, 80):
        chex.assert_trees_all_equal(at(k, (params, states[:3])), at(k - 1, (params, states[:3])))
    chex.assert_trees_all_equal(at(0, params), PARAMS)
    assert regression(at(-1, params), at(0, BATCHES)) < 0.02
    assert np.all(params["unused"] == 1)
    assert np.all(trainer()(BATCHES, 1.0, bad)[0]["w"][-1] == PARAMS["w"])


def test_frozen_entries_stay_put_and_a_schedule_may_follow():
    mask = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), PARAMS)
    mask["w"][1, 1:] = True
    freeze = optax.stateless(
        lambda g, _: jax.tree.map(jnp.where, mask, optax.tree.zeros_like(g), g)
    )
    decay = optax.scale_by_schedule(lambda count: (200 - count).astype(float) / 200)
    chained, own = (
        train(optax.chain(freeze, *rest), regression, PARAMS)[0]["w"]
        for rest in ([jaxcg.minibatch(), decay], [jaxcg.minibatch(200)])
    )
    assert_array_equal(own[-1] == PARAMS["w"], mask["w"])
    assert_allclose(chained, own, atol=1e-4)


def test_a_rate_weight_decay_and_the_end_of_the_run():
    mask, x = {"w": True, "b": False, "unused": True}, jax.tree.map(jnp.asarray, PARAMS)
    opt = jaxcg.minibatch(4, learning_rate=lambda k: 0.1 * (k + 1.0), weight_decay=0.3, mask=mask)
    bare, grad = direction.scale_by_kronecker(), jax.grad(regression)(x, at(0, BATCHES))
    state, inner = opt.init(x), bare.init(x)
    for rate in (0.1, 0.2 * 0.75, 0.3 * 0.5, 0.4 * 0.25, 0, 0):
        with jax.numpy_dtype_promotion("standard"):
            (updates, state), (d, inner) = opt.update(grad, state, x), bare.update(grad, inner)
        for name, decays in mask.items():
            assert_allclose(updates[name], -rate * (d[name] + 0.3 * decays * x[name]), rtol=1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.complex64])
def test_leaves_of_other_types_keep_them(dtype):
    def loss(params, batch):
        wide = jnp.complex128 if dtype == jnp.complex64 else jnp.float64
        return regression(*optax.tree.cast((params, batch), wide))

    conjugate = optax.stateless(lambda g, _: optax.tree.conj(g))
    start = {"w": jnp.asarray(PARAMS["w"], dtype), "b": jnp.zeros(3)}
    end = at(-1, train(optax.chain(conjugate, jaxcg.minibatch(200)), loss, start)[0])
    chex.assert_trees_all_equal_dtypes(end, start)
    assert loss(end, at(0, BATCHES)) < 0.03


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_parameters_in_other_units(unit, float32):
    def loss(params, batch):
        return regression(optax.tree.scale(1 / unit, params), batch)

    longer = jax.tree.map(lambda a: np.tile(a, (3, 1, 1)), BATCHES)
    end = at(-1, train(jaxcg.minibatch(600), loss, optax.tree.scale(unit, PARAMS), longer)[0])
    assert loss(end, at(0, BATCHES)) < 0.02


def test_sides_are_dense_only_where_the_loss_pays_and_never_for_a_table():
    leaves = [jnp.zeros(shape) for shape in [(256, 256), (256, 16), (5000, 256), (256,)]]
    assert direction._dense_axes(leaves, 1e12) == ((1, 2), (1, 2), (), ())
    assert direction._dense_axes(leaves[:2], 0) == ((), (2,))
    params, opt = [jnp.ones((128, 128))], jaxcg.minibatch()
    for rows, learns in ((1, False), (512, True)):
        batches = np.random.default_rng(0).normal(size=(4, rows, 128))
        state = train(opt, lambda p, x: jnp.sum(jnp.sin(x @ p[0])), params, batches)[1]
        assert np.any(state[0].roots[0][0][-1, 0] != np.eye(128)) == learns


def test_the_state_is_never_above_eight_times_the_parameters():
    rng = np.random.default_rng(0)
    for _ in range(40):
        shapes = 2 ** rng.integers(3, 10, (rng.integers(1, 5), 2))
        params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes.tolist()]
        sizes = [
            leaf.size for leaf in jax.tree.leaves(jax.eval_shape(jaxcg.minibatch().init, params))
        ]
        assert sum(sizes) <= 8 * shapes.prod(1).sum()


def test_steps_outside_jit_match_and_soon_stop_compiling():
    opt, params = jaxcg.minibatch(200), jax.tree.map(jnp.asarray, PARAMS)
    state = opt.init(params)
    for k in range(10):
        with compilations() as compiled:
            params, state = minibatches.step(opt, regression, params, state, at(k, BATCHES))
        assert k < 2 or not compiled
    assert_allclose(flat(params), flat(at(9, trainer()(BATCHES, 1.0, 0.0)[0])), atol=1e-6)


def test_an_autoencoder_ends_below_every_adam(float32, lenient):
    def smaller(rng):
        return tuning.autoencoder(rng)._replace(params=parts.layers(rng, 64, 48, 16, 48, 64))

    task = minibatches.Task(smaller, 1)
    adams = [task.score(minibatches.adam, 300, rate)[0] for rate in minibatches.ADAM_RATES]
    assert task.score(minibatches.ours, 300)[0] < min(adams)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 1e-3}, "learning_rate=0.001"),
        ({"steps": 0}, "`steps`"),
        ({"steps": lambda k: 0.1}, "`steps`"),
        ({"learning_rate": -1}, "`learning_rate`"),
        ({"weight_decay": "0.1"}, "`weight_decay`"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.minibatch(**options)


def test_a_call_that_lacks_something_says_what():
    opt, x = jaxcg.minibatch(), jnp.ones(2)
    whole = {"params": x, "value": 1.0, "value_fn": jnp.sum}
    for name in whole:
        with pytest.raises(TypeError, match=rf"(?s)`{name}` is missing.*`learning_rate`"):
            opt.update(x, opt.init(x), **whole | {name: None})
    decaying = jaxcg.minibatch(learning_rate=0.1, weight_decay=0.1)
    with pytest.raises(TypeError, match="`params` is missing"):
        decaying.update(x, decaying.init(x))
    masked = optax.masked(opt, [True, False])
    with pytest.raises(ValueError, match=r"optax\.freeze"):
        masked.update([x, x], masked.init([x, x]), [x, x], value=1.0, value_fn=optax.tree.sum)
