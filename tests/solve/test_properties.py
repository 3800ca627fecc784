"""What must hold on any problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from tests.common import KINDS, flat

N = 18
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@jax.jit
def landscape(x, matrix, centre, ripple, scale):
    """Convex without the ripple."""
    residual = matrix @ (x - centre)
    return scale * jnp.sum(jnp.sqrt(1 + residual**2) + 0.1 * residual**2 + ripple * jnp.cos(3 * x))


def nested(tree, *args):
    return landscape(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]), *args)


value_and_grad = jax.jit(jax.value_and_grad(landscape))


@st.composite
def problems(draw, dtype):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    columns = np.logspace(0, draw(st.floats(0, 2)), N)
    scale = 10.0 ** draw(st.integers(-12, 12))
    ripple, reach = draw(st.sampled_from([0, 0.3, 5])), 10.0 ** draw(st.integers(-3, 3))
    args = rng.normal(size=(N, N)) * columns, rng.normal(size=N), ripple, scale
    return np.asarray(reach * rng.normal(size=N), dtype), tuple(np.asarray(a, dtype) for a in args)


@pytest.mark.parametrize(
    ("method", "dtype"), [*((m, np.float32) for m in KINDS[:3]), ("auto", np.float64)]
)
@seeded
@given(data=st.data(), digits=st.integers(1, 14), maxiter=st.sampled_from([2, 30, 2000]))
def test_a_result_never_lies(method, dtype, data, digits, maxiter):
    x0, args = data.draw(problems(dtype))
    gtol, eps = float(args[-1]) * 10.0**-digits, np.finfo(dtype).eps
    result = jaxcg.minimize(landscape, x0, args, method=method, gtol=gtol, maxiter=maxiter)
    (value, grad), (first, _) = value_and_grad(result.x, *args), value_and_grad(x0, *args)
    size = N * float(args[-1]) * (1 + float(args[2]))
    assert np.isfinite(flat((result.x, result.fun, result.jac))).all()
    assert result.status not in (jaxcg.Status.UNBOUNDED, jaxcg.Status.NOT_FINITE)
    assert bool(result.success) == (np.abs(result.jac).max() <= dtype(gtol))
    np.testing.assert_allclose(result.jac, grad, rtol=1e3 * eps, atol=1e3 * eps * size)
    np.testing.assert_allclose(result.fun, value, rtol=100 * eps, atol=100 * eps * size)
    assert result.fun <= first + 100 * eps * (abs(first) + size)


@pytest.mark.parametrize(
    ("method", "cuts"),
    [
        ("lbfgs", (1, 7)),
        ("dai-liao", range(1, N)),
    ],
)
@seeded
@given(problem=problems(np.float64))
def test_flat_and_nested_parameters_agree(method, cuts, problem):
    x0, args = problem
    first, second, *rest = np.split(x0, list(cuts))
    tree = {"a": first.reshape(()), "b": (None, second.reshape(-1, 1)), "c": rest}
    options = {"method": method, "maxiter": 3, "gtol": 0.0}
    expected = jaxcg.minimize(landscape, x0, args, **options)
    result = jaxcg.minimize(nested, tree, args, **options)
    assert jax.tree.map(np.shape, result.x) == jax.tree.map(np.shape, tree)
    np.testing.assert_allclose(flat(result.x), expected.x, rtol=1e-3, atol=1e-3)
