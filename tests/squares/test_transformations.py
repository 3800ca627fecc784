"""`least_squares` under JAX's transformations, and on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

from jaxcg import Box, least_squares, minimize
from jaxcg._arrays.scalar_packing import fuses_loops

LEVELS = np.arange(1.0, 5)
LOGS, SLOPES = np.minimum(np.log(LEVELS), 1.2), [1, 1 / 2, 1 / 3, 0]


def logarithm(level):
    return least_squares(lambda x: jnp.exp(x) - level, np.zeros(1), bounds=Box(upper=1.2)).x[0]


def test_derivatives_in_a_batch_are_zero_on_a_bound_and_raise_no_alarm():
    batched = jax.vmap(jax.value_and_grad(logarithm))
    error, found = checkify.checkify(batched, checkify.float_checks)(LEVELS)
    assert error.get() is None
    assert_allclose(found, [LOGS, SLOPES], atol=1e-9)


def test_inside_shard_map_each_device_solves_its_own_problems():
    mesh = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,))
    solve = jax.shard_map(jax.vmap(logarithm), mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))
    assert_allclose(jax.jit(solve)(LEVELS), LOGS, atol=1e-9)


def test_light_fits_of_a_batch_run_in_turn_where_a_loop_is_one_kernel():
    text = str(jax.make_jaxpr(jax.vmap(logarithm))(np.arange(1.0, 38)))
    assert ("length=37" in text) == fuses_loops()


def spread(kind):
    mesh = jax.make_mesh((4,), ("a",), (kind,))
    return jax.device_put(LEVELS, jax.NamedSharding(mesh, jax.P("a")))


def test_a_sharded_batch_stays_sharded():
    found = jax.jit(jax.vmap(logarithm))(spread(jax.sharding.AxisType.Auto))
    assert found.sharding.spec == jax.P("a")
    assert_allclose(found, LOGS, atol=1e-9)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_sharded_rows_make_one_fit(kind):
    levels = spread(kind)

    def residuals(x, levels):
        return jnp.exp(x) - levels

    def loss(x, levels):
        return jnp.sum(residuals(x, levels) ** 2), residuals(x, levels)

    with jax.set_mesh(levels.sharding.mesh):
        fit, other = (
            least_squares(residuals, 0.0, levels),
            minimize(loss, 0.0, levels, has_aux=True),
        )
    assert fit.success
    assert_allclose([fit.residuals, other.aux], 2 * [2.5 - LEVELS], atol=1e-6)


def test_an_export_serves_any_number_of_rows():
    def mean(rows):
        return least_squares(lambda x: rows - x[None], np.zeros(6)).x

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 6"), float)
    data = np.arange(18.0).reshape(3, 6)
    assert_allclose(jax.export.export(jax.jit(mean))(rows).call(data), data.mean(0))


def test_inside_shard_map_residuals_may_be_summed_over_the_devices():
    mesh = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P())
    def solve(levels):
        return least_squares(lambda x: jax.lax.psum(jnp.exp(x) - levels, "a"), 0.0).x

    assert_allclose(jax.jit(solve)(LEVELS), np.log(2.5))
