"""The Kronecker scaling, against NumPy and at every door."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg._arrays.layout import Layout
from jaxcg._methods import auto
from jaxcg._methods.directions import sides
from jaxcg._methods.directions.matrices import Matrices
from jaxcg._methods.directions.scaling import Scaling
from tests.common import flat
from tests.methods import reference
from tests.optax.test_optax import stepper


def exact_root(sums, damping):
    values, turns = np.linalg.eigh(sums / np.diag(sums).mean())
    return turns * ((values + damping) / (1 + damping)) ** -0.5 @ turns.T


def plain_scaling(pairs, shapes, longest, grams):
    """The whole matrix, over the leaves laid end to end. `grams` carries over to the next call."""
    weights, k = reference.pair_weights(pairs), len(pairs)
    squares = np.tensordot(weights, np.square(pairs), 1)
    squares /= squares.mean(1, keepdims=True)
    floor, matrix, start = (12 / (k + 6)) ** 4, np.zeros((squares.shape[1],) * 2), 0
    for leaf, shape in enumerate(shapes):
        span = slice(start, start := start + int(np.prod(shape)))
        own, sides = squares[:, span].reshape(2, *shape), [np.eye(d) for d in shape]
        last_diagonal, last_sides = grams.get(leaf, (np.ones(shape), list(sides)))
        part = pairs[-1][1][span].reshape(shape) * last_diagonal / last_diagonal.mean()
        for axis in (a for a, d in enumerate(shape) if len(shape) == 2 and d <= longest):
            own = np.broadcast_to(own.mean(axis + 1, keepdims=True), own.shape)
            scaled = np.moveaxis(part, axis, 0) @ last_sides[1 - axis]
            grams.setdefault((leaf, axis), []).append(scaled @ scaled.T)
            sums = np.tensordot(weights, grams[leaf, axis], 1)
            sides[axis] = exact_root(sums, 2e-3 + (1.5 / k) ** 3)
        diagonal = (own[0] + floor) ** 0.25 / (own[1] + floor) ** 0.5
        grams[leaf] = diagonal, sides
        matrix[span, span] = diagonal.reshape(-1, 1) * functools.reduce(np.kron, sides)
    return matrix


@pytest.mark.parametrize("copies", [1, 4], ids=["apart", "joined"])
def test_the_scaling_is_the_kronecker_product_of_inverse_roots(copies, monkeypatch):
    monkeypatch.setattr(sides, "_ROOT_ACCURACY", 1 - 1e-12)
    shapes, rng = [(3,), (4, 3), (9, 2), (4, 3), (5,)] * copies, np.random.default_rng(0)
    tree = [jnp.zeros(shape) for shape in shapes]
    layout, n = Layout.of(tree), flat(tree).size
    part = Scaling(Matrices.of(layout, layout.pack(tree), longest=4), share=1e-6)

    def packed(vector):
        leaves = jnp.split(vector, np.cumsum([leaf.size for leaf in tree])[:-1])
        return layout.pack(list(map(jnp.reshape, leaves, shapes)))

    @jax.jit
    def learn(state, s, y, restart):
        return part.learn(state, packed(s), packed(y), restart, False)

    @jax.jit
    def matrix(state):
        columns = jax.vmap(lambda v: layout.unpack(part.map(state)(packed(v))))(jnp.eye(n))
        return jnp.hstack([column.reshape(n, -1) for column in columns])

    root, state, pairs = (
        rng.normal(size=(n, n)) * rng.lognormal(size=n),
        part.init(packed(np.zeros(n))),
        [],
    )
    grams = {}
    assert_array_equal(matrix(state), np.eye(n))
    for s in rng.normal(size=(20, n)):
        pairs.append((s, y := root.T @ root @ s))
        state = learn(state, s / np.sqrt(s @ y), y / np.sqrt(s @ y), False)
        assert_allclose(matrix(state), plain_scaling(pairs, shapes, 4, grams), rtol=1e-7, atol=1e-9)
    spoilt = learn(state, s, np.nan * y, False)
    for emptied in (spoilt, learn(spoilt, s, y, True)):
        assert_allclose(matrix(emptied), np.eye(n), atol=1e-9)
    assert np.isfinite(flat(emptied)).all()


def test_roots_in_float32_are_near_the_true_ones_and_positive_definite():
    rng, root = np.random.default_rng(0), jax.jit(sides.inverse_root)
    for rank in (1, 5, 60, 300):
        factor = rng.normal(size=(150, rank)) * rng.lognormal(0, 2, rank) * 10 ** rng.uniform(-9, 9)
        found = root(np.float32(factor @ factor.T)[None], np.float32(2e-3))[0]
        ratios = np.linalg.eigvals(np.linalg.solve(exact_root(factor @ factor.T, 2e-3), found))
        assert 0.65 < ratios.real.min() <= ratios.real.max() < 1.05


def test_roots_are_taken_ever_more_rarely():
    part = Scaling(held=True, share=0.3)
    state = part.init((jnp.zeros(2),))
    fresh = jax.vmap(lambda k: part.is_fresh(state._replace(squares=state.squares._replace(age=k))))
    ages = np.flatnonzero(fresh(jnp.arange(1.0, 200))) + 1
    assert_array_equal(ages, np.ceil(16 * 1.3 ** np.arange(1, 10) - 16))


def chosen(shapes, dearness=1000, memory=None):
    tree = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    layout, size = Layout.of(tree), sum(leaf.size for leaf in tree)
    found = []
    jax.eval_shape(
        lambda t: found.append(auto.choose(layout, layout.pack(t), dearness * size, memory)), tree
    )
    direction = found[0].direction
    return direction.pairs, direction.kronecker and direction.kronecker.matrices.longest


def test_auto_takes_it_for_dear_functions_of_several_matrices():
    network = [(64, 256), (256,), (256, 10), (10,)]
    assert chosen(network) == (5, 64)  # the long sides would take too much memory
    assert chosen([(256, 256)] * 2) == (5, 256)
    assert chosen([(256, 256), (256, 16), (20_000, 16)], 40) == (5, 16)
    assert chosen([(3, 3, 16, 32), (32, 16, 3, 3)]) == (5, 144)
    assert (
        chosen(network, 10)[1]
        is chosen(network[:2])[1]
        is chosen([(9000,), *[(9, 9)] * 2])[1]
        is None
    )


RNG = np.random.default_rng(0)
MIXERS = [np.linalg.qr(RNG.normal(size=(12, 12)))[0] * np.geomspace(1, 0.1, 12) for _ in range(2)]
START = {"a": np.zeros((12, 12)), "b": np.zeros((12, 12))}
FACTORIES = [
    jaxcg.lbfgs,
    jaxcg.dai_liao,
    jaxcg.modified_prp,
    jaxcg.modified_fr,
    functools.partial(jaxcg.conjugate_gradient, "polak-ribiere"),
]


def mixed(p, target=1.0):
    """Its Hessian is a Kronecker product in each leaf, with a condition number of 10,000."""
    return sum(jnp.sum((MIXERS[0].T @ (w - target) @ MIXERS[1]) ** 2) for w in p.values())


@pytest.mark.parametrize("factory", FACTORIES)
def test_every_method_is_far_quicker_with_it_and_always_goes_downhill(factory):
    options = {"gtol": 1e-8, "history": True, "maxiter": 2000}
    result = jaxcg.minimize(mixed, START, method=factory(preconditioner="kronecker"), **options)
    assert result.success and np.all(np.diff(result.history.fun) <= 0)
    assert_allclose(flat(result.x), 1, atol=1e-3)
    assert int(result.nit) < unscaled_iterations() / 2


@functools.cache
def unscaled_iterations():
    return int(jaxcg.minimize(mixed, START, method=jaxcg.lbfgs(rescale=False), gtol=1e-8).nit)


@pytest.mark.parametrize("factory", FACTORIES[:2])
def test_bounds_and_a_restart(factory):
    target = np.linspace(-1, 2, 144).reshape(12, 12)
    solver = jaxcg.Solver(
        mixed, factory(preconditioner="kronecker"), bounds=jaxcg.Box(0, 1), gtol=1e-9
    )
    state = solver.run(solver.init(START, target), target)
    result = solver.result(state, target)
    x, slope = flat(result.x).real, flat(result.jac).real
    assert result.success and 0 < np.count_nonzero(flat(result.active)) < x.size
    assert_allclose(np.clip(x - slope, 0, 1), x, atol=1e-9)
    again = solver.restart(state, 0.9 * target)
    chex.assert_trees_all_equal(again.memory, state.memory)
    assert solver.run(again, 0.9 * target).status == jaxcg.Status.CONVERGED


def test_lanes_of_a_multistart_forget_the_last_start():
    starts = jax.tree.map(lambda a: np.stack([a + np.nan, a + 3, a, a]), START)
    method = jaxcg.lbfgs(preconditioner="kronecker")
    runs = jaxcg.multistart(mixed, starts, method=method, batch_size=2, gtol=1e-6).runs
    assert_array_equal(runs.success, [False, True, True, True])
    assert runs.nit[2] == runs.nit[3]


def test_optax_with_frozen_entries():
    frozen = {"a": np.tri(12, dtype=bool), "b": np.zeros((12, 12), bool)}
    mask = optax.stateless(lambda u, _: jax.tree.map(lambda f, g: jnp.where(f, 0, g), frozen, u))
    opt = optax.chain(mask, jaxcg.as_optax())
    params, state, step = START, opt.init(START), jax.jit(stepper(opt, mixed))
    assert optax.tree.size(state) <= 28 * optax.tree.size(params)
    for _ in range(250):
        params, state = step(params, state)
    assert not np.any(params["a"][frozen["a"]])
    assert_allclose(params["b"], 1, atol=1e-3)


def test_hundreds_of_leaves_of_every_kind():
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("a",)), jax.P("a"))
    tree = [np.zeros([(3, 4), (4,), (2, 2, 3), ()][index % 4], np.float32) for index in range(200)]
    tree += [np.zeros((3, 3), np.complex64), jnp.zeros((4, 3), jnp.bfloat16)]
    tree += [jax.device_put(np.zeros((8, 3), np.float32), sharding), np.zeros((0, 3), np.float32)]
    layout = Layout.of(tree := list(map(jnp.asarray, tree)))

    @jax.jit
    def scaled(tree):
        like = layout.pack_gradient(tree)
        part = Scaling(share=1e-3).fitted(layout, like, 1e30)
        assert len(part.matrices.entries) == 101
        state = part.init(like)
        before = layout.unpack_gradient(part.map(state)(like))
        state = part.learn(state, like, like, jnp.array(False), True)
        return before, layout.unpack_gradient(part.map(state)(like))

    given = [leaf + (index + 1) for index, leaf in enumerate(tree)]
    before, after = scaled(given)
    chex.assert_trees_all_equal(before, given)
    assert np.all(flat(after).real > 0) and not np.allclose(flat(after), flat(given))
    assert after[-2].sharding.is_equivalent_to(sharding, 2)


def test_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="Did you mean 'kronecker'"):
        jaxcg.lbfgs(preconditioner="kroneker")
    with pytest.raises(ValueError, match="as_optax"):
        jaxcg.scale_by_cg(jaxcg.dai_liao(preconditioner="kronecker"))
