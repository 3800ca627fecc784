"""NaN in place of a derivative that cannot be trusted."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def spoilt(trusted: Array, changes: Any, tangents: Iterable[Array]) -> Any:
    """The changes in some outputs, as they are if `trusted` and else NaN.

    The NaN is linear in every tangent, so that in reverse mode it reaches each input, even one
    whose effect on the gradient is structurally zero.
    """
    terms = [jnp.sum(_nan_unless(trusted, jnp.real(t).astype(jnp.float32))) for t in tangents]
    if not terms:
        return changes
    doubt = sum(terms[1:], terms[0])

    def spoil(change: Array) -> Array:
        spread = jnp.zeros_like(change, jnp.float32) + doubt
        return change + _nan_unless(trusted, spread).astype(change.dtype)

    return jax.tree.map(spoil, changes)


def _nan_unless(trusted: Array, tangent: Array) -> Array:
    """Zero or NaN, and its own transpose. Zeros stay, since `scan` makes them of what is unused."""

    def solve(_: Any, b: Array) -> Array:
        return jnp.where(trusted | (b == 0), 0, jnp.full_like(b, jnp.nan))

    return jax.lax.custom_linear_solve(lambda v: v, tangent, solve, symmetric=True)
