"""`as_optax`, alone and with the libraries that call it."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxcg
from benchmarks.training import minibatches, parts
from jaxcg import Status
from jaxcg._objective.tracing import Functions, trace
from jaxcg._optax.fingerprint import fingerprint
from tests.common import START, rosenbrock

INPUTS, TARGETS = [[0.0], [1.0], [2.0]], [[1.0], [3.0], [5.0]]


def stepper(opt, loss):
    """The loop body of optax's own L-BFGS example."""
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(params, state, **extra):
        value, grad = value_and_grad(params, state=state, **extra)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return optax.apply_updates(params, updates), state

    return step


def train(opt, loss, params, steps):
    step, state = jax.jit(stepper(opt, loss)), opt.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


@pytest.mark.parametrize(
    ("method", "copies"),
    [("dai-liao", 1), ("newton-spectral", 1), ("auto", 50)],
)
def test_it_takes_the_solvers_steps_and_compiles_once(method, copies):
    opt, solver = jaxcg.as_optax(method), jaxcg.Solver(rosenbrock, method)
    step, x = jax.jit(stepper(opt, rosenbrock)), jnp.asarray(np.tile(START, copies))
    # `init` sees no loss, so "auto" takes 20 pairs, and a solver keeps those of its state.
    sized = jaxcg.Solver(rosenbrock, jaxcg.lbfgs(memory=20)) if method == "auto" else solver
    first, expected = opt.init(x), sized.init(x)
    state = first
    for _ in range(12):
        (x, state), expected = step(x, state), solver.step(expected)
        assert_allclose(x, expected.x, rtol=1e-7)
    assert (state.nit, state.nfev, state.njev) == (12, expected.nfev, expected.njev)
    assert_allclose(state.value, rosenbrock(x))
    assert_allclose(state.grad, jax.grad(rosenbrock)(x), atol=1e-11)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    assert step._cache_size() == 1


def test_logistic_regression_matches_scikit_learn_and_stays_there(lenient):
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)

    def loss(p):
        logits = features @ p["w"] + p["b"]
        return optax.sigmoid_binary_cross_entropy(logits, labels).sum() + p["w"] @ p["w"] / 2

    params, state = train(jaxcg.as_optax(), loss, {"w": jnp.zeros(30), "b": jnp.zeros(())}, 500)
    assert_allclose(params["w"], expected.coef_[0], atol=1e-6)
    assert_allclose(params["b"], expected.intercept_[0], atol=1e-6)
    assert state.status == Status.CONVERGED
    assert state.nit < 200


@pytest.mark.parametrize(
    ("how", "steps_before"), [("argument", 1), ("closure", 30), ("constant", 30)]
)
def test_a_changed_loss_is_noticed(how, steps_before):
    def loss(x, c):
        return jnp.sum(jnp.cosh(x - c))

    def closing(x, state, c):
        return stepper(opt, lambda x: loss(x, c))(x, state)

    opt = jaxcg.as_optax()
    step = {
        "argument": jax.jit(stepper(opt, loss)),
        "closure": jax.jit(closing),
        "constant": jax.jit(closing, static_argnames="c"),
    }[how]
    x, state = jnp.zeros(2), opt.init(jnp.zeros(2))
    for c, steps in [(4.0, steps_before), (-1.0, 30), (4.0, 30)]:
        for _ in range(steps):
            x, state = step(x, state, c=c)
            assert state.value == np.inf or np.isclose(state.value, loss(x, c))
        assert steps == 1 or np.allclose(x, c)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda w: (w.sum(0)[0] - 1) ** 2, lambda w: (w.sum(1)[0] - 1) ** 2),
        (
            lambda w: (lambda a, b: (a - 1) ** 2 + b**2)(*w[0]),
            lambda w: (lambda b, a: (a - 1) ** 2 + b**2)(*w[0]),
        ),
    ],
)
def test_losses_that_differ_only_in_wiring_have_different_fingerprints(before, after):
    def of(loss):
        return fingerprint(*trace(Functions(loss, None, False, None), jnp.zeros((2, 2)), ()))

    assert of(before) == of(lambda w: before(w)) != of(after)


def test_integer_leaves_stay_as_they_are():
    def loss(p):
        return (p["w"] - p["n"].astype(float)) ** 2

    opt, params = jaxcg.as_optax(), {"w": jnp.zeros(()), "n": jnp.int32(3)}
    value, grad = jax.value_and_grad(loss, allow_int=True)(params)
    updates, _ = opt.update(grad, opt.init(params), params, value=value, grad=grad, value_fn=loss)
    assert_allclose(jax.tree.leaves(optax.apply_updates(params, updates)), [3, 3])


def test_parameters_moved_by_someone_else_are_noticed():
    opt = jaxcg.as_optax()
    step = jax.jit(stepper(opt, rosenbrock))
    x, state = step(START, opt.init(START))
    x, state = step(3 * START, state)
    assert_allclose(state.value, rosenbrock(x))
    assert state.value < rosenbrock(3 * START)


@pytest.mark.parametrize(
    ("loss", "status"),
    [
        (lambda x: jnp.sum(jnp.sqrt(x - 5)), Status.NOT_FINITE),
        (lambda x: jnp.sum(2 * jax.lax.stop_gradient(x) - x), Status.LINE_SEARCH_FAILED),
    ],
)
def test_a_failure_is_a_zero_update(loss, status):
    x, state = train(jaxcg.as_optax(), loss, jnp.ones(2), 3)
    assert_array_equal(x, 1)
    assert state.status == status


def test_complex_parameters():
    target = np.array([1 + 2j, -1j])
    z, _ = train(
        jaxcg.as_optax(),
        lambda z: jnp.sum(jnp.cosh(jnp.abs(z - target))),
        jnp.zeros(2, complex),
        15,
    )
    assert_allclose(z, target, atol=1e-7)


def test_aux_and_extra_arguments_in_a_chain():
    def loss(x, batch):
        return jnp.sum((x - batch["y"]) ** 2), {"x": x}

    opt, x = optax.chain(jaxcg.as_optax(), optax.identity()), jnp.zeros(2)
    batch = {"y": jnp.arange(2.0)}
    value, grad = jax.value_and_grad(loss, has_aux=True)(x, batch)
    call = {"value": value, "grad": grad, "value_fn": loss, "batch": batch}
    assert_allclose(opt.update(grad, opt.init(x), x, **call)[0], batch["y"])
    with pytest.raises(TypeError, match=r"`value_fn` is missing(.|\n)*value_fn=loss"):
        opt.update(grad, opt.init(x), x)


def test_batch_noise_stays_out_of_the_curvature_and_steps_are_restrained():
    """The batches differ by a linear term, so every same-batch pair has y = H·s."""
    curvature = np.arange(1.0, 7)

    def loss(x, noise):
        return jnp.sum(curvature * x**2 / 2 + noise * x)

    opt = jaxcg.as_optax(jaxcg.lbfgs(memory=4), batch_fraction=0.25, preconditioner=None)
    step, x = jax.jit(stepper(opt, loss)), jnp.full(6, 10.0)
    state = opt.init(x)
    for number, noise in enumerate(np.random.default_rng(0).normal(size=(9, 6))):
        before, (x, state) = x, step(x, state, noise=noise)
        part = np.asarray((x - before) / (state.solver.x[0] - before))
        assert_allclose(part, part[0])
        assert part[0] <= 0.25 + 1e-9 if number else np.isclose(part[0], 1)
    memory = state.solver.memory
    assert np.all(memory.steps[0] != 0)
    assert_allclose(memory.changes[0], curvature * np.asarray(memory.steps[0]), rtol=1e-8)
    assert state.value == np.inf


def test_on_minibatches_auto_is_dai_liao():
    def loss(x, centre):
        return jnp.sum(np.arange(1.0, 7) * jnp.cosh(x - centre))

    def path(method):
        opt, x = jaxcg.as_optax(method), jnp.full(6, 2.0)
        step, state = jax.jit(stepper(opt, loss)), opt.init(x)
        # The first loss counts as a fixed one, so it is given nothing to do.
        for centre in [np.full(6, 2.0), *0.1 * np.random.default_rng(0).normal(size=(8, 6))]:
            x, state = step(x, state, centre=centre)
            yield x

    named = jaxcg.dai_liao(line_search=jaxcg.weak_wolfe())
    assert_allclose(list(path("auto")), list(path(named)), rtol=1e-7)


def test_auto_keeps_mixed_dtypes_and_matrices_under_vmap(lenient):
    def loss(p):
        return sum(
            jnp.sum(jnp.cosh(jnp.abs(leaf - 0.5).astype("float32"))) for leaf in jax.tree.leaves(p)
        )

    def fit(start):
        dtypes = ["bfloat16", "float32", "complex64"]
        params = [jnp.full((9, 8), start, dtype) for dtype in dtypes]
        opt = jaxcg.as_optax()
        step = stepper(opt, loss)
        return jax.lax.fori_loop(0, 12, lambda _, pair: step(*pair), (params, opt.init(params)))[0]

    for leaf in jax.vmap(fit)(jnp.array([-1.0, 2.0])):
        assert_allclose(leaf.astype(complex), 0.5, atol=0.02)


def test_the_rms_preconditioner_evens_out_scales():
    def loss(x):
        return jnp.sum(np.logspace(0, 2, 40) * x**2)

    ends = [
        train(jaxcg.as_optax("dai-liao", preconditioner=p), loss, jnp.ones(40), 3)[0]
        for p in ("rms", None)
    ]
    assert loss(ends[0]) < 0.01 * loss(ends[1])


def test_minibatches_need_no_learning_rate(float32, lenient):
    def loss(params, batch):
        return parts.cross_entropy(parts.network(params, batch[0], jax.nn.relu), batch[1])

    def classifier(rng):
        return parts.Model(loss, parts.layers(rng, 64, 128, 10), *parts.digits(rng), 0, 128)

    def accuracy(make):
        logits = parts.network(task.train(make, 330, 1e-3), images, jax.nn.relu)
        return np.mean(logits.argmax(1) == labels)

    task = minibatches.Task(classifier, 1)
    images, labels = task.models[0].test
    assert accuracy(minibatches.searching) > max(accuracy(minibatches.plain_adam), 0.95)


def test_flax_nnx(float32, lenient):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxcg.as_optax(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(jnp.array(INPUTS)) - jnp.array(TARGETS)) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda s: loss(nnx.merge(graph, s))
        )

    for _ in range(10):
        step(model, optimizer)
    assert_allclose([model.kernel[0, 0], model.bias[0]], [2, 1], atol=1e-4)
    with pytest.raises(TypeError, match=r"optimizer\.update\(model"):
        optimizer.update(model, nnx.grad(loss)(model))


def test_an_equinox_module_that_holds_a_function(lenient):
    class Line(eqx.Module):
        w: jax.Array
        b: jax.Array
        link: object
        rate: float = 0.1

    def loss(model):
        return jnp.mean(
            (model.link(model.w * jnp.array(INPUTS) + model.b) - jnp.array(TARGETS)) ** 2
        )

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(loss)(model)
        updates, state = opt.update(grad, state, model, value=value, grad=grad, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    opt, model = jaxcg.as_optax(), Line(jnp.zeros(()), jnp.zeros(()), lambda v: v)
    state = opt.init(eqx.filter(model, eqx.is_array))
    for _ in range(10):
        model, state = step(model, state)
    assert_allclose([model.w, model.b], [2, 1])


def test_an_orbax_round_trip_and_donation(tmp_path):
    opt = jaxcg.as_optax("lbfgs")
    step = jax.jit(stepper(opt, rosenbrock), donate_argnums=1)
    x, state = step(*step(START, opt.init(START)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", opt.init(START))
    chex.assert_trees_all_equal(step(x, restored), step(x, state))
