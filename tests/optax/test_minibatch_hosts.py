"""`minibatch` inside other libraries' loops and wrappers, on a mesh, and on disk."""

import functools
import pathlib
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from jax.sharding import AxisType

import jaxcg
from benchmarks.training import minibatches
from tests.optax.test_minibatch import BATCHES, PARAMS, at, regression, train, trainer

pytestmark = pytest.mark.usefixtures("lenient")
BATCH = at(0, BATCHES)
RATED = jaxcg.minibatch(200, learning_rate=0.2)
ACCUMULATING = optax.MultiSteps(jaxcg.minibatch(100), 2)
SAVED = pathlib.Path(__file__).parents[1] / "data" / "minibatch-format-2.npz"


@pytest.mark.parametrize(
    "opt",
    [
        RATED,
        optax.masked(RATED, {"w": True, "b": True, "unused": False}),
        optax.partition(
            {"ours": RATED, "idle": RATED, "adam": optax.adam(0.01)},
            {"w": "ours", "b": "adam", "unused": "adam"},
        ),
        optax.MultiSteps(jaxcg.minibatch(100, learning_rate=0.3), 2),
        optax.inject_hyperparams(jaxcg.minibatch)(200, learning_rate=0.2, weight_decay=1e-4),
        optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(1.0), RATED), 3),
    ],
    ids=["plain", "masked", "partition", "MultiSteps", "inject_hyperparams", "clipped"],
)
def test_with_a_rate_it_stands_where_adamw_does(opt):
    def advance(state, batch):
        return state.apply_gradients(grads=jax.grad(regression)(state.params, batch)), None

    first = TrainState.create(apply_fn=None, params=jax.device_put(PARAMS), tx=opt)
    assert regression(jax.lax.scan(advance, first, BATCHES)[0].params, BATCH) < 0.03


@pytest.mark.parametrize(
    "opt",
    [
        optax.GradientTransformationExtraArgs(ACCUMULATING.init, ACCUMULATING.update),
        optax.inject_hyperparams(jaxcg.minibatch)(200, weight_decay=1e-4),
        optax.chain(optax.clip_by_global_norm(1e-3), jaxcg.minibatch(200)),
    ],
    ids=["MultiSteps", "inject_hyperparams", "clipped"],
)
def test_with_none_it_can_be_wrapped_too(opt):
    assert regression(at(-1, train(opt, regression, jax.device_put(PARAMS))[0]), BATCH) < 0.03


def test_tree_map_params_finds_the_copies_of_the_parameters():
    opt = jaxcg.minibatch(9, weight_decay=0.1)
    marked = optax.tree_map_params(opt, lambda _: "copy", opt.init(PARAMS))
    assert sum(isinstance(leaf, str) for leaf in jax.tree.leaves(marked)) == 2 * len(PARAMS)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_nnx_with_a_dropout_mask_that_value_fn_does_not_share(rate, float32):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(5, 32, rngs=rngs), nnx.Dropout(0.1, rngs=rngs), nnx.Linear(32, 3, rngs=rngs)
    )
    optimizer = nnx.Optimizer(model, jaxcg.minibatch(200, learning_rate=rate), wrt=nnx.Param)

    def loss(model, batch):
        return jnp.mean((model(batch[0]) - batch[1]) ** 2)

    @nnx.jit
    def step(model, optimizer, batch):
        value, grad = nnx.value_and_grad(loss)(model, batch)
        graph, _, rest = nnx.split(model, nnx.Param, ...)

        def value_fn(params):
            return loss(nnx.merge(graph, params, rest, copy=True), batch)

        optimizer.update(model, grad, value=value, value_fn=value_fn)
        return value

    values = [step(model, optimizer, at(k, BATCHES)) for k in range(200)]
    model.eval()
    assert loss(model, BATCH) < 0.01 * np.mean(values[:5])


def test_an_equinox_module_with_aux_and_extra_arguments():
    def loss(model, batch):
        return jnp.mean((jax.vmap(model)(batch[0]) - batch[1]) ** 2), 0

    @eqx.filter_jit
    def step(model, state, batch):
        value, grad = eqx.filter_value_and_grad(loss, has_aux=True)(model, batch)
        updates, state = opt.update(grad, state, model, value=value, value_fn=loss, batch=batch)
        return eqx.apply_updates(model, updates), state

    opt, model = jaxcg.minibatch(200), eqx.nn.MLP(5, 3, 16, 1, key=jax.random.key(0))
    state, first = opt.init(eqx.filter(model, eqx.is_array)), loss(model, BATCH)[0]
    for k in range(200):
        model, state = step(model, state, at(k, BATCHES))
    assert loss(model, BATCH)[0] < 0.01 * first


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_parameters_take_the_same_steps_and_stay_sharded(kind):
    opt, expected = jaxcg.minibatch(200), at(9, trainer()(BATCHES, 1.0, 0.0)[0])
    step = jax.jit(functools.partial(minibatches.step, opt, regression), donate_argnums=1)
    with jax.set_mesh(jax.make_mesh((3,), ("a",), (kind,))):
        params = jax.device_put(PARAMS, {"w": jax.P(None, "a"), "b": jax.P("a"), "unused": jax.P()})
        state, sharding = opt.init(params), params["w"].sharding
        for k in range(10):
            params, state = step(params, state, at(k, BATCHES))
    chex.assert_trees_all_close(*jax.device_get((params, expected)), atol=1e-6)
    assert all(a["w"].sharding.is_equivalent_to(sharding, 2) for a in (params, state[0].momentum))


def test_a_step_lowers_for_a_gpu_with_no_host_call():
    opt = jaxcg.minibatch(9)
    step = jax.jit(functools.partial(minibatches.step, opt, regression))
    text = step.trace(PARAMS, opt.init(PARAMS), BATCH).lower(lowering_platforms=("cuda",)).as_text()
    assert "dot_general" in text and "custom_call" not in text


def test_a_saved_state_goes_on_as_the_unbroken_run_does(tmp_path):
    opt, path = jaxcg.minibatch(200), trainer()(BATCHES, 1.0, 0.0)
    saved = at(99, path)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", saved)
    for form in (tmp_path / "state", pickle.dumps(saved), jax.tree.leaves(saved)):
        chex.assert_trees_all_equal(jaxcg.restore(form, (PARAMS, opt.init(PARAMS))), saved)
    params, state = jaxcg.restore(SAVED, (PARAMS, opt.init(PARAMS)))
    ended = train(opt, regression, params, at(slice(100, None), BATCHES), state)[0]
    chex.assert_trees_all_close(at(-1, ended), at(-1, path[0]), atol=1e-3)
