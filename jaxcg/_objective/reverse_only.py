"""Forward derivatives of a function that JAX can differentiate only in reverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays import control, vectors
from jaxcg._objective.signature import signature


def pushforward(function: Callable[[Any], Any], point: Any) -> Callable[[Any], Any]:
    """The derivative as a linear map that JAX can also transpose."""
    output, pullback = jax.vjp(function, point)
    calls = signature(jax.make_jaxpr(pullback)(output)).custom_calls
    if any(primitive == "custom_vjp_call" for primitive, _ in calls):
        # A backward rule calls another `custom_vjp`, as `odeint`'s does, and that has no transpose.
        return _by_rows(pullback, output)
    # The pullback is linear, so its own pullback is the forward derivative.
    _, twice_pulled_back = jax.vjp(pullback, output)
    return lambda tangent: twice_pulled_back((tangent,))[0]


def _by_rows(pullback: Callable[[Any], Any], output: Any) -> Callable[[Any], Any]:
    """The product with the whole Jacobian, from a pullback for each number in the output."""
    leaves, structure = jax.tree.flatten(output)
    like, dtype = tuple(leaves), vectors.scalar_dtype(leaves)

    def row(unit: Array) -> Any:
        unit = control.varying(control.varying_axes(output), unit)
        return pullback(jax.tree.unflatten(structure, map(jnp.conj, vectors.unravel(unit, like))))

    rows = jax.tree.leaves(jax.vmap(row)(jnp.eye(vectors.size(like), dtype=dtype)))

    def apply(tangent: Any) -> Any:
        pairs = zip(rows, jax.tree.leaves(tangent), strict=True)
        terms = (jnp.tensordot(r, t, t.ndim, precision="highest").real for r, t in pairs)
        return jax.tree.unflatten(structure, vectors.unravel(vectors.total(like, terms), like))

    return apply
