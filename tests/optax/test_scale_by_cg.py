"""The direction alone, in optax's combinators."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxcg
from tests.methods.reference import BETA, Step


@pytest.mark.parametrize("name", ["fletcher-reeves", "polak-ribiere", "dai-kou", "modified-fr"])
def test_it_follows_the_rule_and_stays_bounded_under_noise(name):
    rng, tx = np.random.default_rng(0), jaxcg.scale_by_cg(name, max_momentum=2)
    update, state, last = jax.jit(tx.update), tx.init(np.zeros(8)), None
    for g in rng.normal(size=(200, 8)) * 10 ** rng.uniform(-1, 1, (200, 1)):
        output, state = update(g, state)
        expected = -g
        if last is not None:
            k = Step(0, *last, 1.0, 0, g)
            most = 2 * norm(g) / norm(k.d)
            turned = -g + np.clip(BETA[name](k), -most, most) * k.d
            expected = turned if turned @ g < 0 else -g
        assert_allclose(-output, expected, rtol=1e-6, atol=1e-9)
        assert norm(output) <= 3.000001 * norm(g)
        last = g, -np.asarray(output)


def test_it_recovers_from_zero_and_nan_gradients():
    tx = jaxcg.scale_by_cg()
    state = tx.init(jnp.zeros(2, jnp.bfloat16))
    for entry in (1.0, 0.0, 0.0, 2.0, np.nan, 3.0):
        output, state = jax.jit(tx.update)(jnp.full(2, entry, jnp.bfloat16), state)
        assert output.dtype == jnp.bfloat16
        assert_allclose(np.asarray(output, float), entry)


def descent(rate=0.05, max_momentum=5.0):
    return optax.chain(
        jaxcg.scale_by_cg(max_momentum=max_momentum), optax.scale_by_learning_rate(rate)
    )


@pytest.mark.parametrize(
    "tx",
    [
        optax.chain(
            optax.clip_by_global_norm(5.0),
            jaxcg.scale_by_cg("polak-ribiere"),
            optax.add_decayed_weights(1e-4),
            optax.scale_by_learning_rate(optax.cosine_decay_schedule(0.1, 600)),
        ),
        optax.chain(
            optax.masked(jaxcg.scale_by_cg(), {"kernel": True, "bias": False}), optax.sgd(0.05)
        ),
        optax.partition(
            {"a": descent(), "b": optax.sgd(0.1), "unused": descent()}, {"kernel": "a", "bias": "b"}
        ),
        optax.MultiSteps(descent(), 2).gradient_transformation(),
        optax.inject_hyperparams(descent)(),
    ],
    ids=["chain", "masked", "partition", "MultiSteps", "inject_hyperparams"],
)
def test_it_trains_in_a_train_state(tx, float32, lenient):
    u, model = np.array([[0.0], [1], [2]]), nn.Dense(1)
    params = model.init(jax.random.key(0), u)["params"]
    first = state = TrainState.create(apply_fn=model.apply, params=params, tx=tx)

    @jax.jit
    def step(state):
        grads = jax.grad(lambda p: jnp.mean((model.apply({"params": p}, u) - 2 * u - 1) ** 2))
        return state.apply_gradients(grads=grads(state.params))

    for _ in range(600):
        state = step(state)
    assert_allclose([state.params["kernel"][0, 0], state.params["bias"][0]], [2, 1], atol=1e-2)
    chex.assert_trees_all_equal_shapes_and_dtypes(state.opt_state, first.opt_state)
