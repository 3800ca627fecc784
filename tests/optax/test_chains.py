"""The contracts of optax's own loops, chains and wrappers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from tests.common import START, rosenbrock
from tests.optax.test_optax import stepper, train

ZEROS = {"a": np.zeros(()), "b": np.zeros(())}


def coupled(p, weight=3.0):
    return (p["a"] - 1) ** 2 + weight * (p["b"] - 2) ** 2 + (p["a"] - p["b"]) ** 2


def test_a_frozen_leaf_stays_and_the_rest_reaches_its_own_minimum():
    opt = optax.chain(optax.freeze({"a": False, "b": True}), jaxcg.as_optax())
    params, state = train(opt, coupled, ZEROS, 8)
    assert_allclose(params["a"], 0.5)
    assert params["b"] == 0 and state[1].status == jaxcg.Status.CONVERGED


def test_entries_can_be_frozen_and_thawed():
    opt = jaxcg.as_optax()

    @jax.jit
    def step(x, state, free):
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        call = {"value": value, "grad": grad, "value_fn": rosenbrock}
        updates, state = opt.update(0.5 * grad * free, state, x, **call)
        return x + updates, state

    x, state = jnp.asarray(np.abs(START)), opt.init(START)
    for free in np.array([[1.0, 0, 1, 0, 1], [1, 1, 1, 1, 1]]):
        before = x
        for _ in range(60):
            x, state = step(x, state, free)
        assert_array_equal(x[free == 0], before[free == 0])
        assert_allclose(jax.grad(rosenbrock)(x) * free, 0, atol=1e-7)


def test_chains_that_cannot_be_honoured_say_so():
    call = {"value": rosenbrock(START), "grad": jax.grad(rosenbrock)(START), "value_fn": rosenbrock}
    decayed = optax.chain(optax.add_decayed_weights(100.0), jaxcg.as_optax())
    with pytest.warns(UserWarning, match="weight decay in the loss"):
        decayed.update(call["grad"], decayed.init(START), START, **call)

    masked = optax.masked(jaxcg.as_optax(), {"a": True, "b": False})
    with pytest.raises(ValueError, match=r"optax\.freeze"):
        masked.update(ZEROS, masked.init(ZEROS), ZEROS, value=1.0, grad=ZEROS, value_fn=coupled)


def test_the_usual_loop_of_lbfgs_ends_by_gradient_or_by_count():
    opt = jaxcg.as_optax()

    @jax.jit
    def run(tol):
        def goes_on(carry):
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < 200) & (optax.tree.norm(grad) >= tol))

        step = stepper(opt, rosenbrock)
        return jax.lax.while_loop(goes_on, lambda c: step(*c), (START, opt.init(START)))

    (_, early), (x, late) = run(1e-3), run(0.0)
    assert 10 < early.count < 100 and late.count == 200
    assert_allclose(optax.tree.get(late, "value"), rosenbrock(x), atol=1e-20)


def test_another_members_keyword_is_left_out_with_a_warning():
    def scaled(updates, state, params, *, factor, **_):
        return optax.tree.scale(factor, updates), state

    alone, (value, grad) = jaxcg.as_optax(), jax.value_and_grad(coupled)(ZEROS)
    chain = optax.chain(alone, optax.GradientTransformationExtraArgs(lambda _: (), scaled))
    given = {"value": value, "grad": grad, "value_fn": coupled}
    with pytest.warns(UserWarning, match="`factor`, which `value_fn` does not take"):
        half, _ = chain.update(grad, chain.init(ZEROS), ZEROS, factor=0.5, **given)
    whole, _ = alone.update(grad, alone.init(ZEROS), ZEROS, **given)
    assert_allclose(jax.tree.leaves(half)[0], jax.tree.leaves(whole)[0] / 2)


def test_injected_hyperparameters_take_effect():
    opt = optax.inject_hyperparams(jaxcg.as_optax)(gtol=1e-30)
    step, state = jax.jit(stepper(opt, coupled)), opt.init(ZEROS)
    assert step(ZEROS, state)[1].inner_state.status == jaxcg.Status.RUNNING
    state.hyperparams["gtol"] += 100
    assert step(ZEROS, state)[1].inner_state.status == jaxcg.Status.CONVERGED


@pytest.mark.parametrize("leaves", [2, 20])
@pytest.mark.parametrize(
    ("tx", "fields"),
    [(jaxcg.as_optax(), ["grad"]), (jaxcg.scale_by_cg(), ["gradient", "direction"])],
)
def test_tree_map_params_finds_the_copies_of_the_parameters(tx, fields, leaves):
    params = {f"w{index}": jnp.full(2, float(index)) for index in range(leaves)}

    @jax.jit
    def mapped(params):
        return optax.tree_map_params(tx, lambda old, new: old + new, tx.init(params), params)

    expected = tx.init(params)._replace(**dict.fromkeys(fields, params))
    chex.assert_trees_all_equal(mapped(params), expected)


def test_a_loss_that_cannot_be_traced_is_named():
    opt = jaxcg.as_optax()
    with pytest.raises(TypeError, match=r"cannot trace `value_fn`.*pure_callback"):
        opt.update(
            START, opt.init(START), START, value=1.0, grad=START, value_fn=lambda x: float(x[0])
        )
