"""The inverse of a Hessian, as accurate as its products allow, and NaN where it has none.

Along the axes, rounding in a Hessian grows by its condition number on inversion. Measured again
along directions that nearly whiten it, the rounding grows only by the root of that.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._arrays.vectors import matmul

# The Hessian at a point, times each column.
Products = Callable[[Array, Array], Array]

_ROUNDS = 3
# Curvatures are relative to the diagonal. Below eps to this power, one is zero.
_ZERO_POWER = 1.5
# The curvature must not change by more than this share when x is polished. One that is within so
# many ulps of zero could pass by chance, so it has to do better.
_STEADY, _WEAK_ULPS, _STEADY_IF_WEAK = 0.25, 100, 0.02
_MOST_POLISH = 1e-3  # of x, or of its standard error
_JITTER_ULPS = 2
# Of a unit direction that has no inverse: a smaller part in an unknown is rounding.
_PART_POWER, _CLEAR_PART = 0.4, 1e-2


def inverse(products: Products, x: Array, gradient: Array, eps: float) -> Array:
    """At x, where f has this gradient."""
    fixed, gradient = jax.lax.stop_gradient((x, gradient))
    basis, scales, sound = _whiten(lambda v: jax.lax.stop_gradient(products(fixed, v)), fixed, eps)
    both, identity = sound[:, None] & sound[None, :], jnp.eye(x.size, dtype=x.dtype)

    def whitened(point: Array) -> Array:
        matrix = matmul(basis.T, products(point, basis))
        return jnp.where(both, (matrix + matrix.T) / 2, identity)

    polished = _polished(fixed, gradient, jnp.where(sound[None, :], basis, 0), scales, eps)
    here, there = jax.vmap(whitened)(jnp.stack([x, polished]))
    # Redundant unknowns leave a curvature as large as the gradient is, which a polish changes.
    changes, turns = jnp.linalg.eigh(jax.lax.stop_gradient(there) - identity)
    turned = scales[:, None] * matmul(basis, turns)
    weak = jnp.sum(turned**2, 0) * (_WEAK_ULPS * eps) > 1
    unsteady = ~(jnp.abs(changes) <= jnp.where(weak, _STEADY_IF_WEAK, _STEADY))

    good = jnp.where(sound[None, :], basis, 0)
    matrix = matmul(good, jnp.linalg.solve(here, good.T))
    spread = jnp.sum(jnp.where(unsteady[None, :], 0, scales[:, None] * matmul(good, turns)) ** 2, 1)
    least = jnp.minimum(eps**_PART_POWER * jnp.sqrt(jnp.maximum(spread, 1)), _CLEAR_PART)
    parts = jnp.maximum(_parts(scales[:, None] * basis, ~sound), _parts(turned, unsteady))
    clear = parts <= least
    return jnp.where(clear[:, None] & clear[None, :], (matrix + matrix.T) / 2, jnp.nan)


def _whiten(products: Callable[[Array], Array], x: Array, eps: float) -> tuple[Array, Array, Array]:
    """B with BᵀHB diagonal, the roots of H's diagonal, and the columns in which it is 1."""

    def refine(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, scales, _ = carry
        matrix = matmul(basis.T, products(basis))
        diagonal = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
        units = jnp.where((turn == 0) & (diagonal > 0), diagonal, 1)
        scales = scales * units
        values, turns = jnp.linalg.eigh(matrix / units[:, None] / units[None, :])
        basis = matmul(basis / units[None, :], turns)
        zero = eps**_ZERO_POWER * jnp.sum((scales[:, None] * basis) ** 2, 0)
        sizes = jnp.maximum(jnp.abs(values), jnp.maximum(zero, eps))
        return basis * jax.lax.rsqrt(sizes)[None, :], scales, values > jnp.maximum(zero, eps)

    first = jnp.eye(x.size, dtype=x.dtype), jnp.ones_like(x), jnp.zeros(x.size, bool)
    return jax.lax.fori_loop(0, _ROUNDS, refine, first)


def _polished(x: Array, gradient: Array, basis: Array, scales: Array, eps: float) -> Array:
    """x after a short Newton step, and a change of its last bits."""
    step = -matmul(basis, matmul(gradient, basis))
    length, most = jnp.linalg.norm(scales * step), _MOST_POLISH * (1 + jnp.linalg.norm(scales * x))
    step *= jnp.where(length > most, most / length, 1)
    return (x + step) * (1 + _JITTER_ULPS * eps)


def _parts(columns: Array, chosen: Array) -> Array:
    """The part that each unknown has in the chosen columns."""
    shares = jnp.abs(columns) / jnp.linalg.norm(columns, axis=0)[None, :]
    return jnp.sqrt(jnp.sum(jnp.where(chosen[None, :], shares, 0) ** 2, 1))
